"""How far single names, rather than the factors, shape a tail."""

from dataclasses import dataclass

import numpy as np

from crmopt.arrays import Floats, Ints, distinct_rows
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.design_points import design_points, radius_of
from crmopt.scenarios.evaluators.protocol import Query
from crmopt.scenarios.systemic import Systemic
from crmopt.threads import blocks


@dataclass(frozen=True)
class Granularity:
    """The obligors' laws in the likeliest scenario of a query's mildest target, where fewest default."""

    chances: Floats  # obligors by states
    mean: Floats
    variance: Floats
    sizes: Floats  # each obligor's range of losses
    radius: float
    loss: float
    specific_part: float

    @property
    def variances(self) -> Floats:
        deviations = self.mean - (self.chances * self.mean).sum(axis=1, keepdims=True)
        return np.asarray((self.chances * (deviations**2 + self.variance)).sum(axis=1))

    @property
    def specific_share(self) -> float:
        """The share of the loss that the conditional mean leaves out: the granularity adjustment."""
        left_out = np.sqrt(self.variances.sum()) * self.radius * self.specific_part / 2
        return float(left_out / abs(self.loss)) if self.loss else 0.0

    def lumpiness(self, enumerated: list[int] | None = None) -> float:
        """The largest obligor's size over the conditional standard deviation of the loss."""
        rest = self._rest(enumerated)
        largest = self.sizes[rest].max(initial=0)
        return float(largest / np.sqrt(max(self.variances[rest].sum(), 1e-30 * largest**2))) if largest else 0.0

    def ripple(self, enumerated: list[int], step: float | None) -> float:
        """By what share steps in the distribution may move a quantile, as when exposures are nearly equal.

        Such steps show as peaks of the characteristic function. Those of a known lattice do not count.
        """
        rest = self._rest(enumerated)
        sd = np.sqrt(self.variances[rest].sum())
        if not sd or not self.loss:
            return 0.0
        highest = min(2e3 / abs(self.loss), np.pi / step if step else np.inf, 2e3 / sd)
        frequencies = np.arange(4 / sd, highest, 0.7 / sd)
        first, kind = distinct_rows(np.hstack([self.chances, self.mean, self.variance])[rest])
        chances, mean, variance = (table[rest][first] for table in (self.chances, self.mean, self.variance))
        peak = 0.0
        for band in blocks(len(frequencies), mean.size):
            omega = frequencies[band, None, None]
            sizes = np.abs((chances * np.exp(1j * omega * mean - omega**2 * variance / 2)).sum(axis=2))
            peak = max(peak, float(((sizes ** np.bincount(kind)).prod(axis=1) / frequencies[band]).max()))
        return 2 * peak / abs(self.loss)

    def _rest(self, enumerated: list[int] | None) -> Ints:
        """Enumerating an obligor's states takes it out of the sum only if its loss in each is fixed."""
        return np.delete(np.arange(len(self.sizes)), [i for i in enumerated or [] if not self.variance[i].any()])


def granularity(systemic: Systemic, exposure: Floats, query: Query) -> Granularity:
    model = systemic.model
    radius = min((radius_of(systemic, exposure, target) for target in query.targets), default=3.0)
    design = design_points(systemic, exposure, radius)
    point = design.points[[np.argmax(design.shares)]]
    unit_mean, unit_variance = model.unit_loss.copy(), model.unit_loss_sd**2
    (unit_mean[:, DEFAULT],), (unit_variance[:, DEFAULT],) = systemic.lgd_moments(point)
    mean = model.by_obligor(exposure[:, None] * unit_mean)
    variance = model.by_obligor(exposure[:, None] ** 2 * unit_variance)
    possible, spread = model.probabilities > 0, np.sqrt(variance)
    sizes = np.where(possible, mean + spread, -np.inf).max(axis=1) - np.where(possible, mean - spread, np.inf).min(
        axis=1
    )
    return Granularity(
        systemic.probabilities(point)[0], mean, variance, sizes, radius, design.loss, design.specific_part
    )
