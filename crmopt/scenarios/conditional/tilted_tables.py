"""The conditional cumulant generating function by table: an obligor's is a smooth function of its own driver.

It is worked out on an even grid of each driver, added up by driver, and read off at the points by interpolation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Sparse
from crmopt.book.lgd import beta_shapes
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.conditional.cumulants import beta_cumulants
from crmopt.scenarios.conditional.factored import Factored, Grid, placed
from crmopt.scenarios.systemic import Systemic


class DriverGrid(Grid):
    """What does not depend on the holdings or the tilt."""

    def __init__(self, systemic: Systemic, points: Floats) -> None:
        super().__init__(systemic, points)
        self.systemic, chances = systemic, systemic.by_drivers().probabilities(self.nodes)
        self.chances = np.ascontiguousarray(chances.transpose(1, 2, 0))  # by state and node
        count = len(systemic.driver_of)
        self.by_driver: Sparse = sparse.csr_array((np.ones(count), (systemic.driver_of, np.arange(count))))

    def tilted(self, exposure: Floats, tilt: float) -> "TiltedTable":
        model = self.systemic.model
        tau, mean, variance = tilt * exposure[:, None], model.unit_loss, model.unit_loss_sd**2
        value, mean = tau * (mean + tau * variance / 2), mean + tau * variance
        if model.lgd_law.is_beta and (legs := variance[:, DEFAULT] > 0).any():
            shapes = beta_shapes(model.unit_loss[legs, DEFAULT], variance[legs, DEFAULT])
            value[legs, DEFAULT], mean[legs, DEFAULT], variance[legs, DEFAULT] = beta_cumulants(*shapes, tau[legs, 0])
        value = np.where(model.probabilities > 0, model.by_obligor(value), -np.inf)
        top = value.max(axis=1)
        return TiltedTable(self, exposure, top, np.exp(value - top[:, None]), mean, variance)


@dataclass(frozen=True)
class TiltedTable:
    grid: DriverGrid
    exposure: Floats
    top: Floats  # each obligor's greatest exponent
    factors: Floats  # obligors by states: what the tilt multiplies each chance by, over that of the top
    unit_mean: Floats  # positions by states, under the tilt
    unit_variance: Floats

    def cumulants(self) -> tuple[Floats, Floats, Floats]:
        """At each point: the function's value, and the tilted mean and variance of the loss."""
        grid, (totals, mean, square) = self.grid, self._sums
        mean = mean / totals
        tables = np.log(totals) + self.top[:, None], mean, square / totals - mean**2
        value, mean, variance = (grid.basis @ (grid.by_driver @ table).ravel() for table in tables)
        return value, mean, variance

    def means(self, holding: Sparse) -> Factored:
        """Points by columns: the tilted mean loss. `holding` is positions by columns."""
        grid, systemic = self.grid, self.grid.systemic
        table = placed(self._unit_means, systemic.driver_of[systemic.model.obligor], grid.nodes.size)
        return Factored(grid.basis, table @ holding)

    def covariance(self, shares: Floats) -> Sparse:
        """Of the positions' unit losses given the point, averaged with these shares of the points."""
        grid, obligor = self.grid, self.grid.systemic.model.obligor
        weights = (shares @ grid.basis).reshape(-1, grid.size)[grid.systemic.driver_of]
        chances = (self.factors * (grid.chances @ (weights / self._sums[0])[:, :, None])[:, :, 0])[obligor]
        owners = sparse.csr_array((np.ones(len(obligor)), (np.arange(len(obligor)), obligor)))
        one, other = (owners @ owners.T).nonzero()
        entries = (chances[one] * self.unit_mean[one] * self.unit_mean[other]).sum(axis=1)
        entries -= np.einsum("jg,jg,jg->j", weights[obligor[one]], self._unit_means[one], self._unit_means[other])
        entries += (one == other) * (chances * self.unit_variance).sum(axis=1)[one]
        return sparse.csr_array((entries, (one, other)), (len(obligor),) * 2)

    @cached_property
    def _sums(self) -> Floats:
        """Obligors by nodes: the sums over states of the tilted chance, and of that times the loss and its square."""
        model, held = self.grid.systemic.model, self.exposure[:, None]
        mean, variance = model.by_obligor(held * self.unit_mean), model.by_obligor(held**2 * self.unit_variance)
        sums = np.stack([self.factors, self.factors * mean, self.factors * (mean**2 + variance)], 1) @ self.grid.chances
        np.maximum(sums[:, 0], 1e-300, out=sums[:, 0])
        return np.asarray(sums.swapaxes(0, 1))

    @cached_property
    def _unit_means(self) -> Floats:
        """Positions by nodes."""
        obligor = self.grid.systemic.model.obligor
        own = slice(None) if np.array_equal(obligor, np.arange(len(obligor))) else obligor  # spares a large copy
        sums = (self.factors[own] * self.unit_mean)[:, None] @ self.grid.chances[own]
        return np.asarray(sums[:, 0] / self._sums[0][own])
