"""Measuring solutions on fresh draws, and where that contradicts what held in sample."""

from dataclasses import replace

from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.objectives import ES, EVaR, Goal, Return, SecondMoment, VaR, Variance, WorstES
from crmopt.result import Estimate
from crmopt.scenarios.measure import DEFAULT_ALPHA, entropic_var, measure_together
from crmopt.scenarios.measurement import Measurement
from crmopt.scenarios.seeds import Seed
from crmopt.summary import amount

_MISFIT = 0.02  # of the validated figure
_OVERRUN = 0.005  # of a limit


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
