"""What every evaluator is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from crmopt.arrays import Floats
from crmopt.scenarios.measurement import Risk, Tail, Tranche
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Level, Quantile, Target, describe


@dataclass(frozen=True)
class Query:
    seed: Seed
    alphas: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    tranches: tuple[tuple[float, float], ...] = ()
    allocate: Target | None = None  # one of `targets`: where contributions are wanted
    tolerance: float | None = None
    level_tolerance: float | None = None  # if figures at a given loss are held to another
    effort: float = 1.0  # scales the work at which a tolerance is given up
    integration: str = "auto"
    points: int | None = None

    @property
    def targets(self) -> list[Target]:
        levels = [*self.thresholds, *(attachment for attachment, _ in self.tranches)]
        return list(dict.fromkeys([*map(Quantile, self.alphas), *map(Level, levels)]))

    def growth(self, target: Target, error: float, room: float) -> int:
        """By what power of two to draw more, to meet the tolerance: 1 if it is met or there is no room."""
        room *= self.effort
        if error <= self._tolerance(target) or room < 2:
            return 1
        wanted = np.ceil(2 * np.log2(min(error / self._tolerance(target), 4.0)))
        return int(2 ** min(wanted, np.floor(np.log2(room))))

    def shortfall(self, target: Target, error: float, draws: int) -> list[str]:
        """A warning if the tolerance is missed."""
        if error <= self._tolerance(target):
            return []
        return [
            f"At {describe(target)} the relative error is still {error:.2g} after {draws:,} draws, "
            f"the most that are made. The tolerance {self._tolerance(target):g} is not met."
        ]

    def _tolerance(self, target: Target) -> float:
        return (self.level_tolerance if isinstance(target, Level) else None) or self.tolerance or np.inf


@dataclass(frozen=True)
class Contributions:
    """Each position's part of the loss at the target, and of the tail's mean from there on.

    The spreads hold one row for each independent replicate; they give any sum its standard error.
    """

    at: Floats
    beyond: Floats
    at_spread: Floats | None = None
    beyond_spread: Floats | None = None


@dataclass
class Answer:
    risk: dict[float, Risk] = field(default_factory=dict)
    tail: dict[float, Tail] = field(default_factory=dict)
    tranches: dict[tuple[float, float], Tranche] = field(default_factory=dict)
    contributions: Contributions | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def relative_error(self, target: Target) -> float:
        """The worst relative standard error among the target's figures."""
        if isinstance(target, Quantile):
            risk = self.risk[target.alpha]
            figures = [(risk.es, risk.es_error), (risk.var, risk.var_error)]
        else:
            figures = [(t.expected_loss, t.error) for t in self.tranches.values() if t.attachment == target.loss]
            figures += [(t.probability, t.error) for t in self.tail.values() if t.threshold == target.loss]
        return max((error / abs(value) if value else np.inf for value, error in figures if error), default=0.0)


@runtime_checkable
class Evaluator(Protocol):
    name: ClassVar[str]

    def evaluate(self, systemic: Systemic, exposure: Floats, query: Query) -> Answer:
        """Answer the whole query, or raise an InputError that says what the method cannot do."""


def tie_of(state_loss: Floats) -> float:
    """Losses closer than this differ only by rounding."""
    return 1e-12 * (float(np.abs(state_loss).max(axis=1).sum()) or 1.0)


def quantile_error(quantile: Callable[[float], float], alpha: float, tail_error: float) -> float:
    """Woodruff's standard error: how far the quantile moves with the error of its tail probability.

    The farther side counts, so that an interval of 1.96 errors reaches a neighbouring atom.
    """
    var = quantile(alpha)
    return max(quantile(alpha + 1.96 * tail_error) - var, var - quantile(alpha - 1.96 * tail_error)) / 1.96
