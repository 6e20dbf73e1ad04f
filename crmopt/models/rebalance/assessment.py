"""Judging solutions: choosing between methods, validating on fresh draws, and building the result."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.core as pyo

from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.models.rebalance.clt import CltQuantile, CltShortfall
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.diagnosis import binding
from crmopt.models.rebalance.engine import Clock, Solved
from crmopt.models.rebalance.objectives import ES, EVaR, Goal, Return, SecondMoment, VaR, Variance, WorstES
from crmopt.models.rebalance.result import RebalanceResult, Seconds
from crmopt.scenarios.measure import DEFAULT_ALPHA, entropic_var, measure_together
from crmopt.scenarios.measurement import Measurement
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.weighted import WeightedLosses
from crmopt.solvers.solution import Status
from crmopt.summary import amount

_MISFIT = 0.02  # of the validated figure
_OVERRUN = 0.005  # of a limit

Estimate = tuple[float, float | None]


class Validation:
    """Several holdings measured on common, fresh draws, under every model that the goal names."""

    def __init__(
        self, decision: Decision, goal: Goal, holdings: list[Floats], seed: Seed, alpha: float | None = None
    ) -> None:
        self._goal, self._seed = goal, seed
        levels = [risk.alpha for _, risk in decision.terms if isinstance(risk, ES | VaR | EVaR | WorstES)]
        self.alphas = tuple(dict.fromkeys([*levels, *([alpha] if alpha else [])])) or (DEFAULT_ALPHA,)
        models = [decision.book, *(goal.models if isinstance(goal, WorstES) else [])]
        self._books = [[_holding(book, decision.exposure(x)) for x in holdings] for book in models]
        alphas = self.alphas if levels or alpha or isinstance(decision.book.losses, CreditModel) else ()
        self.by_model = [measure_together(books, alphas, seed) for books in self._books]

    @property
    def measurements(self) -> list[Measurement]:
        return self.by_model[0]

    def figure(self, holding: int) -> Estimate | None:
        """The goal's own risk figure."""
        goal, result = self._goal, self.measurements[holding]
        if isinstance(goal, Variance | SecondMoment):
            square = result.std**2 + isinstance(goal, SecondMoment) * result.expected_loss**2
            return square, result.std_error and 2 * result.std * result.std_error
        if isinstance(goal, EVaR):
            return entropic_var(self._books[0][holding], goal.alpha, self._seed)
        if isinstance(goal, VaR):
            return result.risk[0].var, result.risk[0].var_error
        if isinstance(goal, Return):
            return None
        worst = max((results[holding].risk[0] for results in self.by_model), key=lambda risk: risk.es)
        return worst.es, worst.es_error


def _holding(book: Book, exposure: Floats) -> Book:
    return replace(book, exposure=exposure, notes=())


def in_currency(decision: Decision, goal: Goal, objective: float) -> tuple[float, float]:
    """The solver's objective in the user's units, and the latter's slope in the former."""
    if isinstance(goal, Variance | SecondMoment):
        return (objective * decision.gross) ** 2, 2 * objective * decision.gross**2
    factor = -decision.gross if isinstance(goal, Return) else decision.gross
    return objective * factor, factor


def load(decision: Decision, solved: Solved) -> Floats:
    """Put the solution into the Pyomo model, and return the multiples, with untraded ones exactly so."""
    values, x = solved.solution.values, solved.x
    assert values is not None
    program, count = solved.compiled.program, len(x)
    x[:] = np.clip(
        np.where(np.abs(x - decision.start) < 2e-8, decision.start, x), program.lower[:count], program.upper[:count]
    )
    for variable, value in zip(solved.compiled.variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    model = decision.model
    if model.component("increase") is not None:  # where trades are not scarce, a solver may pad both sides
        for name, change in zip(decision.names, (x - decision.start).tolist(), strict=True):
            model.increase[name].set_value(max(change, 0.0))
            model.decrease[name].set_value(max(-change, 0.0))
    return x


def build_result(
    decision: Decision, goal: Goal, solved: Solved, validation: Validation | None, clock: Clock
) -> RebalanceResult:
    book, solution, x = decision.book, solved.solution, load(decision, solved)
    assert solution.objective is not None
    objective, slope = in_currency(decision, goal, solution.objective)
    exposure, cost = decision.exposure(x), float(pyo.value(decision.model.trading_cost)) * decision.gross
    notes, warnings = [*book.notes, *decision.notes, *solved.notes], list(solved.warnings)
    if solution.status in (Status.LOCAL_OPTIMUM, Status.FEASIBLE):
        notes.append(f"The status is {solution.status}: the problem is not convex, and better holdings may exist.")
    elif solution.status is not Status.OPTIMAL:
        warnings.append(
            f"The holdings are feasible, but not proven optimal: {solution.status}. {solution.message}".strip()
        )
    before = after = validated = None
    if validation is not None:
        (before, after), old, new = validation.measurements, validation.figure(0), validation.figure(1)
        validated = None if old is None or new is None else (old, new)
        warnings += [*before.warnings, *doubts(decision, goal, after, new, objective, cost)]
        if isinstance(goal, WorstES):
            figures = ", ".join(amount(results[1].risk[0].es) for results in validation.by_model)
            notes.append(f"The new ES under each model, the book's own first: {figures}.")
    returns = (
        None if book.returns is None else (float(book.returns @ book.exposure), float(book.returns @ exposure) - cost)
    )
    multiples = np.where(decision.is_candidate, np.nan, x[decision.columns.of_position] + 0.0)
    return RebalanceResult(
        status=solution.status,
        method=solved.method,
        goal=str(goal),
        objective=objective,
        gap=solution.gap and solution.gap * (2 if isinstance(goal, Variance | SecondMoment) else 1),
        before=before,
        after=after,
        validated=validated,
        turnover=float(np.abs(exposure - book.exposure).sum() / decision.gross),
        trading_cost=cost,
        expected_return=returns,
        seconds=Seconds(*(clock.seconds[step] for step in ("scenarios", "solve", "validate"))),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(notes),
        holdings=pd.DataFrame({"exposure": book.exposure, "multiple": multiples, "new_exposure": exposure}, book.index),
        trades=_trades(decision, goal, solved),
        binding=binding(decision, solved.compiled, solution, slope),
        _book=book,
    )


def doubts(
    decision: Decision, goal: Goal, measured: Measurement, figure: Estimate | None, objective: float, cost: float
) -> list[str]:
    """Where the validation of some holdings contradicts what held in sample."""
    warnings = [*measured.warnings, *_overruns(decision, measured)]
    in_sample = objective - cost * isinstance(goal, ES | VaR | EVaR | WorstES)
    if figure and abs(in_sample - figure[0]) > _MISFIT * abs(figure[0]) + 3 * (figure[1] or 0) + 1e-9 * decision.gross:
        warnings.append(
            f"The in-sample {goal}, {amount(in_sample)}, is far from the validated one, {amount(*figure)}. Trust the "
            "latter. Better holdings may exist: try more scenarios, tail sampling or the method mc."
        )
    return warnings


def _overruns(decision: Decision, after: Measurement) -> list[str]:
    limits = {s.name: s.limit or 0.0 for s in decision.stated.values() if s.name.startswith("max_es")}
    return [
        f"The validated ES, {amount(risk.es, risk.es_error)}, is above the limit {name} of {amount(limit)}, which "
        "holds in sample only. Use more scenarios or a tighter limit."
        for risk in after.risk
        for name, limit in limits.items()
        if name.endswith(f"[{risk.alpha:.10g}]") and risk.es > limit + _OVERRUN * abs(limit) + 3 * (risk.es_error or 0)
    ]


def _trades(decision: Decision, goal: Goal, solved: Solved) -> pd.DataFrame:
    old, new = decision.total(decision.book.exposure), decision.total(decision.exposure(solved.x))
    columns = {"exposure": old, "new_exposure": new, "trade": new - old}
    for when, x in [("before", decision.start), ("after", solved.x)]:
        columns[f"contribution_{when}"] = _contributions(decision, goal, solved, x) + 0.0
    return pd.DataFrame(columns, pd.Index(decision.names, name="name"))


def _contributions(decision: Decision, goal: Goal, solved: Solved, x: Floats) -> Floats:
    """Euler's, in sample: to the minimised risk, or to the first limited one."""
    functions = [term.function for term in solved.terms if term.column == solved.terms[0].column]
    if not functions:
        return np.full(len(x), np.nan)
    function = functions[0]
    if isinstance(goal, VaR) and isinstance(function, CltShortfall):
        functions = [CltQuantile(function.moments, function.weights, goal.alpha)]
    elif isinstance(goal, VaR):
        losses = function.values(x)
        weights = WeightedLosses(losses, function.weights).weights_at(function.quantile(x), 1e-9 * np.abs(losses).max())
        return np.asarray(decision.gross * x * function.weighted_sum(np.arange(len(losses)), weights))
    value, gradient = max((function.evaluate(x) for function in functions), key=lambda found: found[0])
    return np.asarray(
        x * gradient * decision.gross * (value * decision.gross if isinstance(goal, Variance | SecondMoment) else 1)
    )
