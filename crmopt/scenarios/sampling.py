"""Full simulation: every obligor's state and every position's loss, given systemic scenarios."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from crmopt.arrays import Floats, Ints
from crmopt.book.lgd import beta_shapes
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.compiled import kernel
from crmopt.scenarios.proposal import Scenarios
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.states import States, draw_states
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.twist import Twist
from crmopt.threads import blocks, in_order

Reduced = TypeVar("Reduced")


@dataclass(frozen=True)
class LossSample:
    losses: Floats  # draws by columns
    weights: Floats


@dataclass(frozen=True)
class Simulation:
    """`specific` draws for each scenario. It holds none of them, and repeats them exactly on request."""

    systemic: Systemic
    scenarios: Scenarios
    seed: Seed
    specific: int = 1
    twist: Twist | None = None

    def stream(self, reduce: Callable[[slice, Floats, Floats], Reduced]) -> Iterator[Reduced]:
        """Yield ``reduce(rows, unit losses by position, weights)`` for one block of draws after another."""

        def work(block: slice) -> Reduced:
            rows = slice(block.start * self.specific, block.stop * self.specific)
            return reduce(rows, *self._draw(block))

        width = max(len(self.systemic.model.obligor), 32) * self.specific
        return in_order(work, blocks(len(self.scenarios), width))

    def totals(self, exposures: Floats) -> LossSample:
        """The losses of several holdings (positions by holdings) on the same draws."""
        return self._collect(exposures.shape[1], lambda unit_losses: unit_losses @ exposures)

    def by_column(self, columns: Columns) -> LossSample:
        return self._collect(columns.count, columns.sum)

    def _collect(self, width: int, aggregate: Callable[[Floats], Floats]) -> LossSample:
        draws = len(self.scenarios) * self.specific
        sample = LossSample(np.empty((draws, width)), np.empty(draws))

        def store(rows: slice, unit_losses: Floats, weights: Floats) -> None:
            sample.losses[rows], sample.weights[rows] = aggregate(unit_losses), weights

        for _ in self.stream(store):
            pass
        return sample

    def _draw(self, block: slice) -> tuple[Floats, Floats]:
        systemic, model = self.systemic, self.systemic.model
        rng = self.seed.child(block.start).generator()
        points = self.scenarios.points[block]
        shifts, shocks = systemic.shifts(points), systemic.shocks(points)
        weights = np.repeat(self.scenarios.weights[block] / self.specific, self.specific)
        if self.twist is None:
            states = draw_states(systemic.cutoffs, shifts, shocks, self.specific, rng)
        else:
            states, ratios = self.twist.draw(systemic.cutoffs, shifts, shocks, self.specific, rng)
            weights *= ratios
        unit_losses = _look_up(model.unit_loss, model.obligor, states)
        if model.has_random_losses:
            self._randomise(unit_losses, states, points, rng)
        return unit_losses, weights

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
