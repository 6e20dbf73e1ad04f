"""The unconditional cumulant generating function of the loss, and the tilts that give Chernoff's bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.aiming import refit
from crmopt.scenarios.buckets import Buckets, Law
from crmopt.scenarios.cumulants import Tilted, tilted
from crmopt.scenarios.design_points import Quantile, Target, design_points
from crmopt.scenarios.proposal import Scenarios, ShiftMixture, midpoint_rule
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.threads import blocks, in_order

_KEPT_CELLS = 4e7
_STEEPEST = 1e6  # a tilt times the largest loss


@dataclass(frozen=True)
class Cgf:
    """log E[exp(tilt * L)], the tilted mean and variance, and each node's share of the tilted law."""

    tilt: float
    value: float
    mean: float
    variance: float
    shares: Floats


class MixedCgf:
    def __init__(self, buckets: Buckets, nodes: Scenarios) -> None:
        self._buckets, self._nodes = buckets, nodes
        self._blocks = blocks(len(nodes), 2 * buckets.width)

    def at(self, tilt: float) -> Cgf:
        parts = in_order(lambda number: self._tilted(number, tilt).cumulants[:, :3], range(len(self._blocks)))
        values, means, variances = np.vstack(list(parts)).T
        exponents = values + np.log(self._nodes.weights)
        shares = special.softmax(exponents)
        mean = float(shares @ means)
        return Cgf(
            tilt, float(special.logsumexp(exponents)), mean, float(shares @ (variances + (means - mean) ** 2)), shares
        )

    def mean_by_position(self, cgf: Cgf) -> Floats:
        def block(number: int) -> Floats:
            return self._tilted(number, cgf.tilt).mean_by_position(self._buckets, cgf.shares[self._blocks[number]])

        return np.asarray(sum(in_order(block, range(len(self._blocks)))))

    def best(self, target: Target, start: float | None = None) -> Cgf:
        """At the tilt that makes the bound tightest: Newton's method on its logarithm, within a bracket."""
        size = float(np.abs(self._buckets.systemic.model.state_loss(self._buckets.exposure)).max()) or 1.0
        low, high = 0.0, np.inf
        cgf = self.at(start or 1 / (size * np.sqrt(self._buckets.losses.members.sum())))
        for _ in range(100):
            tilt = cgf.tilt
            if isinstance(target, Quantile):  # the tilted law's relative entropy must be -log(1 - alpha)
                miss, slope = -np.log1p(-target.alpha) - (tilt * cgf.mean - cgf.value), tilt**2 * cgf.variance
            else:
                miss, slope = tilt * (target.loss - cgf.mean), tilt**2 * cgf.variance
            low, high = (tilt, high) if miss > 0 else (low, tilt)
            if abs(miss) <= 1e-9 * min(slope, 1) or high - low <= 1e-12 * tilt or not 1e-12 < tilt * size < _STEEPEST:
                break
            tilt *= np.exp(miss / slope if abs(miss) < slope else np.sign(miss))
            cgf = self.at(float(tilt if low < tilt < high else (low + high) / 2))
        return cgf

    @cached_property
    def _laws(self) -> list[Law] | None:
        return (
            None if len(self._nodes) * self._buckets.width > _KEPT_CELLS else [self._law(rows) for rows in self._blocks]
        )

    def _law(self, rows: slice) -> Law:
        return self._buckets.law(self._nodes.points[rows])

    def _tilted(self, number: int, tilt: float) -> Tilted:
        law = self._law(self._blocks[number]) if self._laws is None else self._laws[number]
        return tilted(self._buckets.losses, law, tilt)


def far_line(systemic: Systemic) -> Scenarios:
    """Nodes for one factor. The tilted law has a second mode where most of the book defaults, far out."""
    cells = int(np.clip(300 * systemic.strength.max(), 600, 6000))
    return midpoint_rule(np.linspace(-30, 30, cells + 1))


def tilted_proposal(buckets: Buckets, target: Target, seed: Seed) -> tuple[ShiftMixture, float]:
    """Shifts that cover the factors' tilted law, near and far; and a first estimate of the tilt."""
    systemic = buckets.systemic
    designs = [design_points(systemic, buckets.exposure, radius) for radius in (0.5, 2, 3.5, 5, 6.5, 8.5, 11, 14, 18)]
    proposal = ShiftMixture.blend([ShiftMixture(d.points, d.shares, systemic.principal_axes) for d in designs])
    tilt = None
    for attempt in range(3):
        pilot = proposal.draw(int(np.clip(1e7 / buckets.width, 512, 4096)), seed.child(attempt))
        cgf = MixedCgf(buckets, pilot).best(target, tilt)
        proposal, tilt = refit(proposal, pilot.points, cgf.shares), cgf.tilt
    return proposal, cgf.tilt
