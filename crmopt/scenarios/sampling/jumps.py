"""Jumps: one obligor's move to a state in which it alone loses much of what the tail does.

Shifting the factors does not make a nearly safe name default, so a sample can miss it, and so can the standard
error. A share of the scenarios therefore forces each jump, and every draw's weight allows for that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from crmopt.arrays import Floats, Ints, Mask
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.kernels import INV_SQRT_2PI, kernel, normal_tail
from crmopt.scenarios.sampling.states import States
from crmopt.scenarios.systemic import Systemic

_SHOCK_SCORES = np.linspace(-9, 9, 73)


@dataclass(frozen=True)
class Jumps:
    """Jump k takes ``obligor[k]`` to ``state[k]``."""

    obligor: Ints
    state: Ints

    def __len__(self) -> int:
        return len(self.obligor)

    def __getitem__(self, which: Ints | Mask | slice) -> "Jumps":
        return Jumps(self.obligor[which], self.state[which])

    @classmethod
    def join(cls, parts: list["Jumps"]) -> "Jumps":
        return cls(*(np.concatenate([np.zeros(0, np.intp), *(p.cells[k] for p in parts)]) for k in range(2)))

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """An index into a table of obligors by states."""
        return self.obligor, self.state

    def among(self, obligors: Ints) -> "Jumps":
        """With each obligor numbered by its place among these sorted ones."""
        return Jumps(np.searchsorted(obligors, self.obligor), self.state)

    def centres(self, systemic: Systemic) -> Floats:
        """Jumps by coordinates: the mean systemic point, given the jump."""
        scores = np.zeros((1 if systemic.model.shock is None else len(_SHOCK_SCORES), systemic.dimension))
        if systemic.model.shock is not None:
            scores[:, systemic.factor_count] = _SHOCK_SCORES
        slopes = systemic.strength[self.obligor, None] * systemic.driver_slopes[systemic.driver_of[self.obligor]]
        spread = np.sqrt(1 + (slopes**2).sum(axis=1))
        middle = systemic.shifts(np.zeros((1, systemic.dimension)), self.obligor)
        low, high = (
            np.clip((edge / systemic.shocks(scores)[:, None] - middle) / spread, -38, 38)
            for edge in self._edges(systemic)
        )
        weights = np.exp(-0.5 * (scores**2).sum(axis=1))[:, None]
        masses = np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))
        total = (weights * masses).sum(axis=0) + 1e-300
        index = INV_SQRT_2PI * (weights * (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2))).sum(axis=0) / total
        centres = (weights * masses / total).T @ scores
        centres[:, : systemic.factor_count] = slopes * (index / spread)[:, None]
        return np.asarray(centres)

    def odds(self, systemic: Systemic, points: Floats, shares: Floats, states: States) -> Floats:
        """Draws by jumps: where the jump happened, its share of the scenario over its chance there; else 0."""
        shifts = systemic.shifts(points, self.obligor)
        return _odds(self.obligor, self.state, *self._edges(systemic), shifts, systemic.shocks(points), shares, states)

    def _edges(self, systemic: Systemic) -> tuple[Floats, Floats]:
        """The cutoffs below and above each jump's state."""
        edges = np.pad(systemic.cutoffs[self.obligor], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        rows = np.arange(len(self))
        return edges[rows, self.state], edges[rows, self.state + 1]


@dataclass(frozen=True)
class Forcing:
    """Which jump each scenario forces, and how likely each would be to do so, given only its point."""

    jumps: Jumps
    forced: Ints  # -1 for none
    shares: Floats  # scenarios by jumps
    unforced: Floats  # the rest of each scenario's shares

    def __getitem__(self, scenarios: slice) -> "Forcing":
        return Forcing(self.jumps, self.forced[scenarios], self.shares[scenarios], self.unforced[scenarios])

    def cells(self) -> tuple[Ints, Ints]:
        """For each scenario, the forced obligor (-1 for none) and its state."""
        return np.append(self.jumps.obligor, -1)[self.forced], np.append(self.jumps.state, 0)[self.forced]


def jump_sizes(systemic: Systemic, *ends: Floats) -> Floats:
    """Obligors by states: how much more is lost than in the likeliest state, a random loss being taken high.

    With several holdings, each position is held as in whichever loses most.
    """
    model = systemic.model
    mean, variance = systemic.unit_moments(np.zeros(systemic.dimension))
    usual = mean[np.arange(len(mean)), systemic.marginal_probabilities.argmax(axis=1)[model.obligor], None]
    spread = 2 * np.sqrt(variance)
    if model.lgd_law.is_beta:
        spread[:, DEFAULT] = np.minimum(spread[:, DEFAULT], np.maximum(mean[:, DEFAULT], 1 - mean[:, DEFAULT]))
    sizes = model.by_obligor(np.max([end[:, None] * (mean - usual) + np.abs(end)[:, None] * spread for end in ends], 0))
    return np.where(systemic.marginal_probabilities > 0, sizes, 0.0)


@kernel
def _odds(
    obligor: Ints, state: Ints, low: Floats, high: Floats, shifts: Floats, shocks: Floats, shares: Floats,
    states: States,
) -> Floats:  # fmt: skip
    odds, specific = np.zeros((len(states), len(obligor))), len(states) // len(shifts)
    for n in range(len(states)):
        m = n // specific
        for k in range(len(obligor)):
            if states[n, obligor[k]] == state[k]:
                a, b = low[k] / shocks[m] - shifts[m, k], high[k] / shocks[m] - shifts[m, k]
                chance = normal_tail(a) - normal_tail(b) if a > 0 else normal_tail(-b) - normal_tail(-a)
                odds[n, k] = shares[m, k] / max(chance, 1e-200)
    return odds
