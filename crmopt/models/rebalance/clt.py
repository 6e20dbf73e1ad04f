"""Expected shortfall under the central limit approximation, with its derivatives.

Given scenario m the loss is normal with mean mu_m(x) and standard deviation sigma_m(x), and

    ES(x) = min_z  z + sum_m w_m [(mu_m - z) Phi(d_m) + sigma_m phi(d_m)] / (1 - alpha),

with d_m = (mu_m - z) / sigma_m. The minimiser is VaR, and ES is convex.

References
----------
Mausser (2009), Credit Risk Optimization, "CLT Optimization Models".
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Sparse
from crmopt.scenarios.moments import ConditionalMoments
from crmopt.scenarios.normal_mixture import NormalMixture
from crmopt.solvers.smooth import Curvature

_LEAST_VARIANCE = 1e-26  # losses are shares of the gross exposure
_NEGLIGIBLE = 1e-9  # a scenario's part in the Hessian, against the largest


@dataclass(frozen=True)
class _Point:
    x: Floats
    law: NormalMixture
    var: float
    es: float
    gradient: Floats
    score: Floats
    density: Floats  # of the loss at VaR, by scenario, over 1 - alpha


class CltShortfall:
    def __init__(self, moments: ConditionalMoments, weights: Floats, alpha: float) -> None:
        self._moments, self._weights, self._alpha = moments, weights, alpha
        self._last: _Point | None = None

    @property
    def size(self) -> int:
        return int(self._moments.mean.shape[1])

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        point = self._at(x)
        return point.es, point.gradient

    def tail_weights(self, x: Floats) -> Floats:
        """Each scenario's share of the tail."""
        point = self._at(x)
        return self._weights * point.law.split(point.var)[1] / (1 - self._alpha)

    def curvature(self, x: Floats) -> Curvature:
        point = self._at(x)
        near = np.flatnonzero(point.density >= _NEGLIGIBLE * point.density.max())
        density = np.maximum(point.density[near], 1e-300)
        sd_slopes = self._moments.covariance_rows(x, near) / point.law.sd[near, None]
        slopes = self._moments.mean[near] - point.score[near, None] * sd_slopes
        slopes -= density @ slopes / density.sum()  # VaR moves with x, too
        rows = np.vstack([slopes, sd_slopes]) * np.tile(np.sqrt(density), 2)[:, None]
        return Curvature(self._moments.covariance(point.density), rows, np.repeat([1.0, -1.0], len(near)))

    def pattern(self) -> Sparse:
        return sparse.csr_array(self._moments.pattern())

    def restricted(self, x: Floats, free: Ints) -> "CltShortfall":
        return CltShortfall(self._moments.restricted(x, free), self._weights, self._alpha)

    def _at(self, x: Floats) -> _Point:
        if self._last is not None and np.array_equal(x, self._last.x):
            return self._last
        moments, scaled = self._moments, self._weights / (1 - self._alpha)
        sd = np.sqrt(moments.total_variance(x) + _LEAST_VARIANCE)
        law = NormalMixture(moments.total_mean(x), sd, self._weights)
        var = law.var(self._alpha)
        score, above, phi = law.split(var)
        density = scaled * phi / sd
        # Where a scenario has next to no variance, rounding can leave the tail's mass off 1.
        tail = scaled * above
        tail += (1 - tail.sum()) * density / density.sum()
        gradient = tail @ moments.mean + moments.variance_gradient(x, density) / 2
        self._last = _Point(x.copy(), law, var, var + float(scaled @ law.stop_losses(var)), gradient, score, density)
        return self._last
