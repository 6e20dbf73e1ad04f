"""How far single names, rather than the factors, shape a tail."""

from dataclasses import dataclass

import numpy as np

from crmopt.arrays import Floats
from crmopt.scenarios.design_points import design_points, radius_of
from crmopt.scenarios.evaluators.protocol import Query
from crmopt.scenarios.moments import total_moments
from crmopt.scenarios.systemic import Systemic


@dataclass(frozen=True)
class Granularity:
    """Taken at the mildest of a query's targets, where the fewest names default."""

    sizes: Floats  # each obligor's range of losses
    variances: Floats  # of each obligor's loss in the likeliest tail scenario
    specific_share: float  # of the loss there, which the conditional mean leaves out

    def lumpiness(self, without: list[int] | None = None) -> float:
        """The largest obligor's size over the conditional standard deviation of the loss."""
        sizes, variances = np.delete(self.sizes, without or []), np.delete(self.variances, without or [])
        return float(sizes.max() / np.sqrt(max(variances.sum(), 1e-30 * sizes.max() ** 2))) if sizes.any() else 0.0


def granularity(systemic: Systemic, exposure: Floats, query: Query) -> Granularity:
    radius = min((radius_of(systemic, exposure, target) for target in query.targets), default=3.0)
    design = design_points(systemic, exposure, radius)
    point, state_loss = design.points[[np.argmax(design.shares)]], systemic.model.state_loss(exposure)
    chances = systemic.probabilities(point)[0]
    variances = (chances * (state_loss - (chances * state_loss).sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
    possible = systemic.model.probabilities > 0
    sizes = state_loss.max(axis=1, where=possible, initial=-np.inf) - state_loss.min(
        axis=1, where=possible, initial=np.inf
    )
    sd = np.sqrt(total_moments(systemic, exposure, point)[1][0])
    left_out = sd * radius * design.specific_part / 2  # the granularity adjustment, to first order
    return Granularity(sizes, variances, float(left_out / abs(design.loss)) if design.loss else 0.0)
