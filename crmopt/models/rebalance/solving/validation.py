"""Measuring solutions on fresh draws, and where that contradicts what held in sample."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.errors import InputError
from crmopt.measuring.holdings import measure_together
from crmopt.measuring.measurement import Measurement
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.solving.engine import Solved
from crmopt.models.rebalance.terms.holdout import split
from crmopt.models.rebalance.terms.plan import Plan
from crmopt.result import Estimate
from crmopt.scenarios.figures import TailRisk
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.targets import DEFAULT_ALPHA
from crmopt.summary import amount

if TYPE_CHECKING:
    from crmopt.models.rebalance.objectives.protocol import Objective, Risk

FRESH, HELD_OUT, IN_SAMPLE = "fresh draws", "held-out scenarios", "the same scenarios"
_MISFIT = 0.02  # of the validated figure


class Validation:
    """Several holdings measured on common draws, under every model that the goal names.

    The draws are fresh for a credit model. A user's own scenarios are those held out, or else those optimised on.
    """

    def __init__(
        self, decision: Decision, holdings: list[Floats], seed: Seed, alpha: float | None = None,
        plan: Plan | None = None,
    ) -> None:  # fmt: skip
        self.holdings = holdings
        self.decision, self.seed, self._figures = decision, seed, dict[tuple[int, int], Estimate | None]()
        levels = [risk.level for _, risk in decision.terms if risk.level]
        self.alphas = tuple(dict.fromkeys([*levels, *([alpha] if alpha else [])])) or (DEFAULT_ALPHA,)
        self._models = models = [decision.book, *decision.goal.other_books]
        self.is_fresh = isinstance(decision.book.losses, CreditModel)
        self.source = FRESH if all(isinstance(book.losses, CreditModel) for book in models) else IN_SAMPLE
        if plan and plan.holdout:
            models, self.source = [split(book, plan.holdout, plan.holdout_seed)[1] for book in models], HELD_OUT
        self._books = [[_holding(book, decision.exposure(x)) for x in holdings] for book in models]
        alphas = self.alphas if levels or alpha or self.is_fresh else ()
        self._by_model = [measure_together(books, alphas, seed) for books in self._books]

    @property
    def measurements(self) -> list[Measurement]:
        return self._by_model[0]

    def book(self, holding: int) -> Book:
        return self._books[0][holding]

    def risks(self, risk: Risk, holding: int) -> list[TailRisk]:
        """VaR and ES at the risk's level: under the book's own model, and under each of the risk's others."""
        models = [0, *(self._models.index(book) for book in risk.other_books)]
        return [found for k in models for found in self._by_model[k][holding].risk if found.alpha == risk.level]

    def figure(self, holding: int) -> Estimate | None:
        """The objective's own, if scenarios play a part in it."""
        return self._figure(self.decision.goal, holding) if self.decision.goal.risk_name else None

    def misfit(self, risk: Risk, solved: Solved, holding: int) -> list[str]:
        """A warning if the validated risk contradicts the in-sample one."""
        decision, figure = self.decision, self._figure(risk, holding)
        in_sample = risk.in_sample(decision, solved.functions, solved.x)
        rounding = risk.reported(1e-9, decision.gross)[0]
        if not figure or abs(in_sample - figure[0]) <= _MISFIT * abs(figure[0]) + 3 * (figure[1] or 0) + rounding:
            return []
        remedy = "more scenarios" + (
            ", tail sampling or the method mc" if self.source == FRESH else " or fewer variables"
        )
        return [
            f"The in-sample {risk}, {amount(in_sample)}, is far from the validated one, {amount(*figure)}. Trust the "
            f"latter. Better holdings may exist: try {remedy}."
        ]

    def of(self, risk: Risk, holding: int) -> Estimate:
        if (figure := self._figure(risk, holding)) is None:
            raise InputError(f"{risk} cannot be measured on fresh draws. Give it a method `validated`.")
        return figure

    def _figure(self, objective: Objective, holding: int) -> Estimate | None:
        if (key := (id(objective), holding)) not in self._figures:
            self._figures[key] = objective.validated(self, holding)
        return self._figures[key]


def _holding(book: Book, exposure: Floats) -> Book:
    return replace(book, exposure=exposure, notes=(), warnings=())
