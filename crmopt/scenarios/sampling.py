"""Full simulation: every obligor's state and every position's loss, given systemic scenarios."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Matrix
from crmopt.book.lgd import beta_shapes
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.compiled import kernel
from crmopt.scenarios.packing import is_mostly_zeros, sparse_rows
from crmopt.scenarios.proposal import Scenarios
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.states import States, draw_states
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.twist import Twist
from crmopt.threads import blocks, in_order

Reduced = TypeVar("Reduced")

_FEW_HOLDINGS = 4  # for more, a matrix product is quicker than adding up each


@dataclass(frozen=True)
class LossSample:
    losses: Matrix  # draws by columns
    weights: Floats


@dataclass(frozen=True)
class _Block:
    rows: slice  # among all the draws
    points: Floats
    states: States
    weights: Floats
    rng: np.random.Generator


@dataclass(frozen=True)
class Simulation:
    """`specific` draws for each scenario. It holds none of them, and repeats them exactly on request."""

    systemic: Systemic
    scenarios: Scenarios
    seed: Seed
    specific: int = 1
    twist: Twist | None = None

    def totals(self, exposures: Floats) -> LossSample:
        """The losses of several holdings (positions by holdings) on the same draws."""
        model = self.systemic.model
        if model.has_random_losses or exposures.shape[1] > _FEW_HOLDINGS:
            return self._collect(lambda block: self._unit_losses(block) @ exposures)
        tables = np.array([model.state_loss(exposure) for exposure in exposures.T])
        return self._collect(lambda block: _add_up(tables, block.states))

    def by_column(self, columns: Columns) -> LossSample:
        """Sparse if the first draws are mostly zeros."""

        def sums(block: _Block) -> Floats:
            return columns.sum(self._unit_losses(block))

        if not is_mostly_zeros(sums(self._draw(self._blocks[0]))):
            return self._collect(sums)
        parts, weights = zip(*self._stream(lambda block: (sparse_rows(sums(block)), block.weights)), strict=True)
        return LossSample(sparse.vstack(parts, format="csr"), np.concatenate(weights))

    def weighted_sums(self, weights: Floats) -> Floats:
        """For each row of weights on the draws, the positions' weighted losses per unit."""
        return np.asarray(sum(self._stream(lambda block: weights[:, block.rows] @ self._unit_losses(block))))

    @property
    def _blocks(self) -> list[slice]:
        return blocks(len(self.scenarios), max(len(self.systemic.model.obligor), 32) * self.specific)

    def _stream(self, reduce: Callable[[_Block], Reduced]) -> Iterator[Reduced]:
        return in_order(lambda scenarios: reduce(self._draw(scenarios)), self._blocks)

    def _collect(self, aggregate: Callable[[_Block], Floats]) -> LossSample:
        draws = len(self.scenarios) * self.specific
        losses, weights = np.empty(0), np.empty(draws)
        for rows, part, own in self._stream(lambda block: (block.rows, aggregate(block), block.weights)):
            if not rows.start:
                losses = np.empty((draws, part.shape[1]))
            losses[rows], weights[rows] = part, own
        return LossSample(losses, weights)

    def _draw(self, scenarios: slice) -> _Block:
        systemic, points = self.systemic, self.scenarios.points[scenarios]
        rng = self.seed.child(scenarios.start).generator()
        weights = np.repeat(self.scenarios.weights[scenarios] / self.specific, self.specific)
        if self.twist is None:
            states = draw_states(systemic, points, self.specific, rng)
        else:
            states, ratios = self.twist.draw(systemic, points, self.specific, rng)
            weights *= ratios
        rows = slice(scenarios.start * self.specific, scenarios.stop * self.specific)
        return _Block(rows, points, states, weights, rng)

    def _unit_losses(self, block: _Block) -> Floats:
        """Draws by positions."""
        model = self.systemic.model
        unit_losses = _look_up(model.unit_loss, model.obligor, block.states)
        if model.has_random_losses:
            self._randomise(unit_losses, block.states, block.points, block.rng)
        return unit_losses

    def _randomise(self, unit_losses: Floats, states: States, points: Floats, rng: np.random.Generator) -> None:
        model = self.systemic.model
        if model.unit_loss_sd[:, DEFAULT + 1 :].any():
            sd = _look_up(model.unit_loss_sd, model.obligor, states)
            unit_losses += sd * rng.standard_normal(sd.shape)
        rows, positions = np.nonzero(states[:, model.obligor] == DEFAULT)
        lgd, variance = (part[rows // self.specific, positions] for part in self.systemic.lgd_moments(points))
        random = variance > 0
        if model.lgd_law.is_beta:
            lgd[random] = rng.beta(*beta_shapes(lgd[random], variance[random]))
        else:
            lgd[random] = rng.normal(lgd[random], np.sqrt(variance[random]))
        unit_losses[rows, positions] = lgd


@kernel
def _look_up(table: Floats, obligor: Ints, states: States) -> Floats:
    values = np.empty((len(states), len(obligor)))
    for n in range(len(states)):
        for j in range(len(obligor)):
            values[n, j] = table[j, states[n, np.uintp(obligor[j])]]
    return values


@kernel
def _add_up(tables: Floats, states: States) -> Floats:
    """Draws by holdings, from each holding's table of obligors by states.

    It makes no array of draws by positions: the page faults of those keep threads waiting for each other.
    """
    totals = np.zeros((len(states), len(tables)))
    for h in range(len(tables)):
        for first in range(0, len(states), 8):  # eight sums at a time, as each addition waits for the last
            rows, sums = states[first : first + 8], np.zeros(8)
            for i in range(states.shape[1]):
                for n in range(len(rows)):
                    sums[n] += tables[h, i, rows[n, i]]
            totals[first : first + 8, h] = sums[: len(rows)]
    return totals
