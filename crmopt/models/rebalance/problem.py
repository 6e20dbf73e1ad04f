"""The rebalancing problem."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from crmopt import progress
from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.errors import InputError, SolveError
from crmopt.models.rebalance.approximation import Approximation, Plan, Shortfall, own_shortfall
from crmopt.models.rebalance.constraints import Budget, Constraint, Limits, MinReturn
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.objectives import ES
from crmopt.models.rebalance.result import RebalanceResult, Seconds
from crmopt.models.rebalance.textbook import add_shortfall
from crmopt.scenarios.measure import measure_together
from crmopt.scenarios.seeds import Rng, Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.solvers.program import LinearProgram, Term, compile_model
from crmopt.solvers.row_generation import TailAverage, solve_with_tail_averages
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.working_set import solve_with_smooth_terms
from crmopt.summary import percent
from crmopt.threads import serial_blas

_MOST_AIMS = 4
_MISFIT = 0.02  # of the validated figure


class Rebalance:
    """The problem of choosing new holdings.

    Parameters
    ----------
    minimize
        The risk to cut, by default ``ES(0.999)``.
    subject_to
        The constraints, by default ``[Budget(), MinReturn(), Limits(0, 2)]``.
    by
        A label. Positions that share it keep their proportions, and move by one multiple.

    Attributes
    ----------
    model
        The Pyomo model, which states the feasible set. ``model.multiple[name]`` is the new holding of
        a position or group over its initial one. Constraints and variables added to it are honoured.

    Examples
    --------
    >>> import pandas as pd
    >>> from crmopt import read_book
    >>> book = read_book(pd.DataFrame({"exposure": 1.0, "pd": [0.001, 0.1] * 100}))
    >>> Rebalance(book, minimize=ES(0.99)).solve(validate=False).holdings["multiple"].head(2).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        book: Book,
        *,
        minimize: ES | None = None,
        subject_to: Iterable[Constraint] | None = None,
        by: str | None = None,
    ) -> None:
        self.book, self._goal = book, minimize or ES()
        if not isinstance(self._goal, ES):
            raise InputError(f"minimize is {minimize!r}. Give a risk measure such as crmopt.ES(0.999).")
        self._decision = decision = Decision(book, by)
        constraints = [Budget(), MinReturn(), Limits()] if subject_to is None else list(subject_to)
        if not any(isinstance(constraint, Limits) for constraint in constraints):
            decision.notes.append("No limits given: each holding stays between 0 and 2 times its initial size.")
            constraints.insert(0, Limits())

        self.model: Any = pyo.ConcreteModel("rebalance")
        self.model.names = pyo.Set(initialize=decision.names)
        self.model.multiple = pyo.Var(self.model.names, initialize=1.0)
        self.model.risk = pyo.Var()
        self.model.objective = pyo.Objective(expr=self.model.risk)
        for constraint in constraints:
            if not isinstance(constraint, Constraint) or isinstance(constraint, type):
                raise InputError(f"{constraint!r} is not a constraint. Give objects such as crmopt.Budget().")
            constraint.add_to(self.model, decision)

    def solve(
        self,
        *,
        method: str = "auto",
        scenarios: int | None = None,
        specific: int | None = None,
        sampling: str = "tail",
        validate: bool = True,
        time_limit: float | None = None,
        rng: Rng = None,
    ) -> RebalanceResult:
        """Draw scenarios, optimise on them, and validate the answer on fresh ones.

        Parameters
        ----------
        method
            How the loss is treated given a systemic scenario: as normal (``"clt"``), by sampling
            (``"mc"``), or by its mean (``"mean"``). ``"auto"`` chooses.
        scenarios, specific
            How many systemic scenarios, and for ``"mc"`` how many draws of the losses given each.
        sampling
            ``"tail"`` shifts the scenarios into the tail and weights them; ``"plain"`` does not.
        time_limit
            Seconds for the solver. The best holdings so far come back, with their status and gap.
        rng
            A seed or a NumPy generator. The default seed is fixed.

        Raises
        ------
        SolveError
            If there are no holdings to return. Its `status` tells infeasible from unbounded and failed.
        """
        plan = Plan(method=method, sampling=sampling, scenarios=scenarios, specific=specific)
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"time_limit is {time_limit}. Give a positive number of seconds.")
        seed, decision, clock = Seed.of(rng), self._decision, _Clock()
        notes = [*self.book.notes, *decision.notes]
        warnings: list[str] = []
        with serial_blas():
            with clock.timing("solve"):
                program, variables = compile_model(self.model, [*self.model.multiple.values(), self.model.risk])
            plan = self._settle(plan)
            solution = self._optimise(program, plan, seed, time_limit, clock, notes, warnings)
            assert solution.values is not None
            assert solution.objective is not None
            for variable, value in zip(variables, solution.values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            x = solution.values[: len(decision.start)]
            new_book = replace(self.book, exposure=decision.exposure(x) + 0.0, notes=())
            before = after = None
            if validate:
                with clock.timing("validate", "Validating on fresh draws"):
                    books = [replace(self.book, notes=()), new_book]
                    before, after = measure_together(books, (self._goal.alpha,), seed.child("validate"))
        objective = solution.objective * decision.gross
        if solution.status is not Status.OPTIMAL:
            warnings.append(f"The holdings are feasible, but not proven optimal: {solution.status}. {solution.message}")
        if before and after:
            warnings += [*before.warnings, *after.warnings]
            risk = after.risk[0]
            if abs(objective - risk.es) > _MISFIT * abs(risk.es) + 3 * (risk.es_error or 0) + 1e-9 * decision.gross:
                warnings.append(
                    f"The in-sample ES, {objective:,.6g}, is far from the validated one, {risk.es:,.6g}. Trust the "
                    "latter. Better holdings may exist: try more scenarios, tail sampling or the method mc."
                )
        returns = self.book.returns
        return RebalanceResult(
            status=solution.status,
            method=plan.method,
            goal=f"ES {percent(self._goal.alpha)}",
            objective=objective,
            gap=solution.gap,
            before=before,
            after=after,
            turnover=float(np.abs(new_book.exposure - self.book.exposure).sum() / decision.gross),
            expected_return=None
            if returns is None
            else (float(returns @ self.book.exposure), float(returns @ new_book.exposure)),
            seconds=Seconds(*(clock.seconds[step] for step in ("scenarios", "solve", "validate"))),
            warnings=tuple(dict.fromkeys(warnings)),
            notes=tuple(notes),
            holdings=pd.DataFrame(
                {
                    "exposure": self.book.exposure,
                    "multiple": x[decision.columns.of_position] + 0.0,
                    "new_exposure": new_book.exposure,
                },
                index=self.book.index,
            ),
        )

    def full_model(
        self,
        *,
        method: str = "mc",
        scenarios: int | None = None,
        specific: int | None = None,
        sampling: str = "tail",
        rng: Rng = None,
    ) -> Any:
        """A copy of `model` with every scenario written out, for any Pyomo solver or for export."""
        plan = self._settle(Plan(method=method, sampling=sampling, scenarios=scenarios, specific=specific))
        if plan.method == "clt":
            raise InputError("The full model is the linear one. Use the method mc or mean.")
        with serial_blas():
            shortfall, _ = self._first_scenarios(plan, Seed.of(rng))
        model = self.model.clone()
        model.tail = pyo.Block()
        add_shortfall(model.tail, list(model.multiple.values()), model.risk, shortfall)
        return model

    def _settle(self, plan: Plan) -> Plan:
        if plan.method != "auto":
            return plan
        is_sampled = plan.specific is not None or not isinstance(self.book.losses, CreditModel)
        return replace(plan, method="mc" if is_sampled else "clt")

    def _first_scenarios(self, plan: Plan, seed: Seed) -> tuple[Shortfall, Approximation | None]:
        losses, decision = self.book.losses, self._decision
        if not isinstance(losses, CreditModel):
            return own_shortfall(losses, decision.columns, self._goal.alpha, plan), None
        approximation = Approximation(Systemic(losses), decision.columns, self._goal.alpha, plan, seed)
        approximation.aim(decision.start)
        return approximation.shortfall(), approximation

    def _optimise(
        self, program: LinearProgram, plan: Plan, seed: Seed, time_limit: float | None, clock: "_Clock",
        notes: list[str], warnings: list[str],
    ) -> Solution:  # fmt: skip
        start = self._decision.start
        with clock.timing("scenarios", "Drawing scenarios"):
            shortfall, approximation = self._first_scenarios(plan, seed)
        for aims in range(1, _MOST_AIMS + 1):
            with clock.timing("solve", "Solving"):
                seconds = None if time_limit is None else time_limit - clock.seconds["solve"]
                solution = _solve(program, shortfall, start, seconds)
            if solution.values is None:
                raise SolveError(_explain(solution), solution.status)
            x = solution.values[: len(start)]
            with clock.timing("scenarios"):
                if approximation is None or solution.status is Status.TIME_LIMIT or approximation.covers(x):
                    break
                if aims == _MOST_AIMS:
                    warnings.append("The optimiser keeps moving the tail away from the scenarios. Use more of them.")
                    break
                progress.begin("Aiming the scenarios at the new holdings' tail")
                approximation.aim(x)
                shortfall = approximation.shortfall()
        if approximation is not None:
            notes.append(f"Optimised on {approximation.description}.")
        return solution


def _solve(program: LinearProgram, shortfall: Shortfall, start: Floats, seconds: float | None) -> Solution:
    if isinstance(shortfall, TailAverage):
        return solve_with_tail_averages(program, [Term(shortfall, len(start))], start, seconds)
    return solve_with_smooth_terms(program, [Term(shortfall, len(start))], start, seconds)


def _explain(solution: Solution) -> str:
    if solution.status is Status.INFEASIBLE:
        return "The problem is infeasible: no holdings meet all the constraints. Relax the limits or the return floor."
    if solution.status is Status.UNBOUNDED:
        return "The problem is unbounded: the risk can be lowered for ever. Give finite limits."
    return f"The solver ended ({solution.status}) with no feasible holdings. {solution.message}"


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = Counter()  # type: ignore[assignment]

    @contextmanager
    def timing(self, step: str, announcement: str | None = None) -> Iterator[None]:
        if announcement:
            progress.begin(announcement)
        started = time.perf_counter()
        yield
        self.seconds[step] += time.perf_counter() - started
