"""One optimisation: a source of scenarios for each risk term, and the solver that suits them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from crmopt import progress
from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.errors import InputError
from crmopt.models.rebalance.approximation import Approximation, Plan, own_shortfall
from crmopt.models.rebalance.clt import CltQuantile, CltShortfall
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.evar import EntropicSource
from crmopt.models.rebalance.objectives import ES, Concentration, EVaR, Goal, Risk, SecondMoment, VaR, Variance, WorstES
from crmopt.models.rebalance.variance import concentration_norm, loss_norm
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.solvers.nonlinear import solve_nonlinear
from crmopt.solvers.norm import Norm
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.pyomo_model import Compiled, compile_model
from crmopt.solvers.quadratic import solve_quadratic
from crmopt.solvers.quantile import least_quantile, lower_quantile
from crmopt.solvers.row_generation import solve_by_row_generation
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.tail_average import TailAverage
from crmopt.solvers.working_set import descend, solve_roughly, solve_with_smooth_terms

_MOST_AIMS = 4


class Source(Protocol):
    """Gives a risk term as a function of the variables, on scenarios that follow the holdings' tail."""

    description: str

    def aim(self, x: Floats) -> None: ...

    def covers(self, x: Floats) -> bool: ...

    def function(self) -> Any: ...


@dataclass
class _Fixed:
    _function: Any
    description: str

    def aim(self, x: Floats) -> None:
        pass

    def covers(self, x: Floats) -> bool:
        return True

    def function(self) -> Any:
        return self._function


class Clock:
    def __init__(self, time_limit: float | None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._limit = time_limit

    @property
    def left(self) -> float | None:
        """Of the solver's time."""
        return None if self._limit is None else self._limit - self.seconds["solve"]

    @contextmanager
    def portion(self, parts: int) -> Iterator[None]:
        """Allow one of so many equal parts of the time that is left."""
        whole = self._limit
        if (left := self.left) is not None:
            self._limit = self.seconds["solve"] + left / parts
        try:
            yield
        finally:
            self._limit = whole

    @contextmanager
    def timing(self, step: str, announcement: str | None = None) -> Iterator[None]:
        if announcement:
            progress.begin(announcement)
        started = time.perf_counter()
        yield
        self.seconds[step] += time.perf_counter() - started


@dataclass(frozen=True)
class Solved:
    method: str
    solution: Solution
    compiled: Compiled
    terms: list[Term[Any]]
    notes: list[str]
    warnings: list[str]

    @property
    def x(self) -> Floats:
        assert self.solution.values is not None
        return self.solution.values[: self.compiled.leading]


def compile_problem(decision: Decision) -> Compiled:
    model, suspects = decision.model, decision.added_rows()
    for v in model.multiple.values():
        if v.fixed and ((v.has_lb() and v.value < v.lb) or (v.has_ub() and v.value > v.ub)):
            raise InputError(f"{v.name} is fixed at {v.value:g}, outside its limits {v.bounds}. Change one of them.")
    return compile_model(model, list(model.multiple.values()), [variable for variable, _ in decision.terms], suspects)


def _check_uses_of_risk(decision: Decision, goal: Goal, compiled: Compiled) -> None:
    """The variable only bounds the risk from above, and for VaR it first stands for ES."""
    if (risk := decision.model.component("risk")) is None:
        return
    program, column = compiled.program, compiled.column(risk)
    slopes = program.matrix[:, [column]].toarray().ravel()
    if isinstance(goal, VaR) and (slopes.any() or np.isfinite(program.upper[column])):
        raise InputError(
            "The search for the least VaR takes no constraint on model.risk. Remove it, and compare after."
        )
    if np.isfinite(np.append(program.row_lower[slopes > 0], program.row_upper[slopes < 0])).any():
        raise InputError("A floor under model.risk, or an equation for it, is not convex. Bound it from above only.")


class Engine:
    """Keeps its scenarios from one solve to the next."""

    def __init__(
        self, decision: Decision, goal: Goal, plan: Plan, seed: Seed, clock: Clock, aims: list[Floats]
    ) -> None:
        self.decision, self.goal, self.plan, self._clock = decision, goal, plan, clock
        with clock.timing("scenarios", "Drawing scenarios"):
            self._sources = [
                (variable, source)
                for number, (variable, risk) in enumerate(decision.terms)
                for source in self._sources_of(risk, seed.child(number))
            ]
            for _, source in self._sources:
                for x in aims:
                    source.aim(x)
            self.functions = [(variable, source.function()) for variable, source in self._sources]

    @property
    def notes(self) -> list[str]:
        descriptions = dict.fromkeys(source.description for _, source in self._sources if source.description)
        return [f"Optimised on {description}." for description in descriptions]

    def terms(self, compiled: Compiled) -> list[Term[Any]]:
        return [Term(function, compiled.column(variable)) for variable, function in self.functions]

    def solve(self, compiled: Compiled, start: Floats) -> Solved:
        """Solve, and aim again wherever the solution has moved its tail away from the scenarios."""
        clock, warnings = self._clock, []
        _check_uses_of_risk(self.decision, self.goal, compiled)
        for aims in range(1, _MOST_AIMS + 1):
            terms = self.terms(compiled)
            with clock.timing("solve", "Solving"):
                solution = self._solve_once(compiled, terms, start, clock.left)
            if solution.values is None or solution.status is Status.TIME_LIMIT:
                break
            start = solution.values[: len(start)]
            with clock.timing("scenarios"):
                stale = [number for number, (_, source) in enumerate(self._sources) if not source.covers(start)]
                if not stale:
                    break
                if aims == _MOST_AIMS:
                    warnings.append("The optimiser keeps moving the tail away from the scenarios. Use more of them.")
                    break
                progress.begin("Aiming the scenarios at the new holdings' tail")
                for number in stale:
                    variable, source = self._sources[number]
                    source.aim(start)
                    self.functions[number] = variable, source.function()
        return Solved(self.method, solution, compiled, terms, self.notes, warnings)

    @property
    def method(self) -> str:
        if isinstance(self.goal, EVaR):
            return "chernoff"
        return "moments" if isinstance(self.goal, Variance | SecondMoment) else self.plan.method

    def _sources_of(self, risk: Risk | Concentration, seed: Seed) -> list[Source]:
        decision = self.decision
        if isinstance(risk, Concentration):
            return [_Fixed(concentration_norm(decision), "")]
        if isinstance(risk, Variance | SecondMoment):
            return [_Fixed(*loss_norm(decision, isinstance(risk, SecondMoment), seed))]
        if isinstance(risk, EVaR):
            return [EntropicSource(decision, risk.alpha, self.plan.scenarios, seed)]
        books = [decision.book, *risk.models] if isinstance(risk, WorstES) else [decision.book]
        return [self._shortfall(book, risk, seed.child(number)) for number, book in enumerate(books)]

    def _shortfall(self, book: Book, risk: ES | VaR | WorstES, seed: Seed) -> Source:
        columns = self.decision.columns
        if isinstance(book.losses, CreditModel):
            return Approximation(Systemic(book.losses), columns, risk.alpha, self.plan, seed)
        return _Fixed(own_shortfall(book.losses, columns, risk.alpha, self.plan), "")

    def _solve_once(self, compiled: Compiled, terms: list[Term[Any]], start: Floats, seconds: float | None) -> Solution:
        if not isinstance(self.goal, VaR):
            return (
                solve_nonlinear(compiled, terms, start, seconds)
                if compiled.nonlinear
                else solve_convex(compiled.program, terms, start, seconds)
            )
        program, (goal, *limits), began = compiled.program, terms, time.monotonic()
        is_clt = isinstance(goal.function, CltShortfall)
        if is_clt:
            quantile = [
                Term(CltQuantile(goal.function.moments, goal.function.weights, self.goal.alpha), goal.column),
                *limits,
            ]
        if compiled.nonlinear and not is_clt:
            raise InputError(
                f"{compiled.nonlinear[0].name} is nonlinear, which the least VaR allows only with the method clt."
            )
        if compiled.nonlinear:
            return solve_nonlinear(compiled, quantile, start, seconds)

        def left() -> float:
            return np.inf if seconds is None else seconds - (time.monotonic() - began)

        first = (solve_roughly if is_clt and _is_smooth(program, terms) else solve_convex)(
            program, terms, start, seconds
        )
        if first.values is None:
            return first
        if is_clt:
            return descend(program, quantile, len(start), first.values, left())
        found = lower_quantile(program, goal, limits, first, left())
        if not self.goal.exact:
            return found
        if not all(isinstance(term.function, TailAverage) for term in limits):
            raise InputError("The exact VaR problem is linear, and cannot hold an HHI cap. Use the heuristic.")
        return least_quantile(program, goal, limits, found, left())


def solve_convex(program: LinearProgram, terms: list[Term[Any]], start: Floats, seconds: float | None) -> Solution:
    functions, has_integers = [term.function for term in terms], bool(program.integer.any())
    is_square = bool(terms) and program.cost[terms[0].column] > 0 and np.count_nonzero(program.cost) == 1
    if is_square and not has_integers and all(isinstance(function, Norm) for function in functions):
        solution = solve_quadratic(program, terms, start, seconds)
        if solution.status is not Status.FAILED:  # else cuts do it: slower, but they need no interior
            return solution
    if all(isinstance(function, TailAverage | Norm) for function in functions):
        return solve_by_row_generation(program, terms, start, seconds)
    if not _is_smooth(program, terms):
        raise InputError(
            "The method clt and the objective evar go to IPOPT, which takes neither integer variables (as for "
            "min_trade and max_trades) nor sampled ES limits. Use the method mc or mean, with another objective."
        )
    return solve_with_smooth_terms(program, terms, start, seconds)


def _is_smooth(program: LinearProgram, terms: list[Term[Any]]) -> bool:
    return not program.integer.any() and not any(isinstance(term.function, TailAverage) for term in terms)
