"""Means and variances of the columns' losses, given each systemic scenario."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Mask, Sparse
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.shared_obligors import SharedObligors
from crmopt.scenarios.conditional.tables import Tables, pays_to_tabulate
from crmopt.scenarios.kernels import conditional_law, kernel
from crmopt.scenarios.systemic import Systemic
from crmopt.threads import blocks, in_order

_TABLE_PAYS = 128  # points


@dataclass(frozen=True)
class ConditionalMoments:
    """The moments of the loss when column k is held ``x[k]`` times.

    Its mean is ``mean @ x``. Its variance is ``variance @ x**2``, plus what `shared` adds for the
    obligors whose positions lie in several columns. Columns that were fixed add a constant to each.
    """

    mean: Floats  # scenarios by columns
    variance: Floats
    shared: tuple[SharedObligors, ...] = ()
    fixed_mean: Floats | float = 0.0
    fixed_variance: Floats | float = 0.0

    def total_mean(self, x: Floats) -> Floats:
        return self.mean @ x + self.fixed_mean

    def total_variance(self, x: Floats) -> Floats:
        total = sum((part.variance(x) for part in self.shared), self.variance @ x**2 + self.fixed_variance)
        return np.maximum(total, 0)  # an interpolated one can be just below

    def variance_gradient(self, x: Floats, weights: Floats) -> Floats:
        """The gradient of ``weights @ total_variance(x)``."""
        return 2 * sum((part.covariance_rows(x, weights)[0] for part in self.shared), x * (weights @ self.variance))

    def covariance_rows(self, x: Floats, scenarios: Ints) -> Floats:
        """Each column's covariance with the whole loss, in each of these scenarios."""
        return sum((part.take(scenarios).covariance_rows(x) for part in self.shared), self.variance[scenarios] * x)

    def covariance(self, weights: Floats) -> Sparse:
        """The weighted sum of the scenarios' covariance matrices of the columns."""
        own = sparse.diags_array(weights @ self.variance, format="csr")
        return sum((part.covariance(weights) for part in self.shared), own)

    def covariance_root(self, weights: Floats) -> Sparse:
        """Sparse rows R with R'R equal to `covariance`."""
        own = sparse.diags_array(np.sqrt(np.maximum(weights @ self.variance, 0)), format="csr")
        return sparse.vstack([own, *(part.covariance_root(weights) for part in self.shared)], format="csr")

    def scenario(self, number: int) -> "ConditionalMoments":
        rows = np.array([number])
        return ConditionalMoments(self.mean[rows], self.variance[rows], tuple(part.take(rows) for part in self.shared))

    def pattern(self) -> Sparse:
        """Where `covariance` may have entries."""
        return sum((part.pattern() for part in self.shared), sparse.eye_array(self.mean.shape[1], format="csr"))

    def restricted(self, x: Floats, free: Ints) -> "ConditionalMoments":
        """The moments as functions of the `free` columns, the others staying at `x`."""
        if len(free) == len(x):
            return self
        fixed = x.copy()
        fixed[free] = 0
        parts = [part.restricted(x, free) for part in self.shared]
        return ConditionalMoments(
            self.mean.take(free, axis=1),
            self.variance.take(free, axis=1),
            tuple(kept for kept, _ in parts if kept),
            self.total_mean(fixed),
            self.variance @ fixed**2 + self.fixed_variance + sum(settled for _, settled in parts),
        )


class Legs:
    """A leg is what one column holds of one obligor."""

    def __init__(self, systemic: Systemic, columns: Columns) -> None:
        model = systemic.model
        self.systemic, self.columns = systemic, columns
        keys, of_position = np.unique(model.obligor * columns.count + columns.of_position, return_inverse=True)
        self.obligor, self.column = np.divmod(keys, columns.count)
        self.is_shared: Mask = np.bincount(self.obligor)[self.obligor] > 1
        self._amounts = Columns(of_position, columns.amount, len(keys))
        self._squares = Columns(of_position, columns.amount**2, len(keys))
        self.loss = np.ascontiguousarray(self._amounts.sum(model.unit_loss.T).T)
        self.loss_variance = np.ascontiguousarray(self._squares.sum(model.unit_loss_sd.T**2).T)

    def default_moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Points by legs; a single row where the LGD does not depend on the scenario."""
        if not self.systemic.model.lgd_law.is_systematic:
            return self.loss[None, :, DEFAULT].copy(), self.loss_variance[None, :, DEFAULT].copy()
        mean, variance = self.systemic.lgd_moments(points)
        return self._amounts.sum(mean), self._squares.sum(variance)

    def moments(self, points: Floats, known: tuple[Ints, Floats] | None = None) -> ConditionalMoments:
        """`known` has some obligors, in order, and their chances given more than the points, by point and state."""
        systemic, shape = self.systemic, (len(points), self.columns.count)
        some, chances = known or (np.zeros(0, np.intp), np.zeros((len(points), 0, self.loss.shape[1])))
        mean, variance = np.zeros(shape), np.zeros(shape)

        def work(rows: slice) -> Floats:
            default_mean, default_variance = self.default_moments(points[rows])
            _add_moments(
                systemic.cutoffs, systemic.shifts(points[rows]), systemic.shocks(points[rows]), some, chances[rows],
                self.obligor, self.column, self.is_shared, self.loss, self.loss_variance,
                default_mean, default_variance, mean[rows], variance[rows], *np.empty((2, *systemic.cutoffs.shape)),
            )  # fmt: skip
            return default_mean[:, self.is_shared]

        default_means = list(in_order(work, blocks(len(points), len(systemic.model.obligor))))
        if not self.is_shared.any():
            return ConditionalMoments(mean, variance)
        obligors, of_leg = np.unique(self.obligor[self.is_shared], return_inverse=True)
        probabilities = np.concatenate(
            [systemic.probabilities(points[rows], obligors) for rows in blocks(len(points), len(obligors))]
        )
        probabilities[:, np.isin(obligors, some)] = chances[:, np.isin(some, obligors)]
        default_loss = np.vstack(default_means) if systemic.model.lgd_law.is_systematic else default_means[0]
        shared = SharedObligors(
            probabilities, of_leg, self.loss[self.is_shared], np.ascontiguousarray(default_loss),
            holding=sparse.eye_array(self.columns.count, format="csr")[self.column[self.is_shared]],
            fixed=np.zeros(len(of_leg)),
        )  # fmt: skip
        return ConditionalMoments(mean, variance, (shared,))


def total_moments(systemic: Systemic, exposure: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of the whole book's loss at each point."""
    if len(points) > _TABLE_PAYS and pays_to_tabulate(systemic):
        return Tables.of(systemic, exposure).moments(points)
    moments = Legs(systemic, Columns.single(exposure)).moments(points)
    return moments.mean[:, 0], moments.variance[:, 0]


@kernel
def _add_moments(
    cutoffs: Floats, shifts: Floats, shocks: Floats, known: Ints, known_chances: Floats,
    obligor: Ints, column: Ints, is_shared: Mask, loss: Floats, loss_variance: Floats,
    default_mean: Floats, default_variance: Floats, mean: Floats, variance: Floats, cumulative: Floats, density: Floats,
) -> None:  # fmt: skip
    edges = cutoffs.shape[1]
    for m in range(len(shifts)):
        row = min(m, len(default_mean) - 1)
        conditional_law(cutoffs, shifts[m], shocks[m], cumulative, density)
        for k in range(len(known)):
            below = 0.0
            for s in range(edges):
                below += known_chances[m, k, s]
                cumulative[known[k], s] = below
        for leg in range(len(obligor)):
            i = np.uintp(obligor[leg])
            previous, best = cumulative[i, 0], loss[leg, edges]
            gap = default_mean[row, leg] - best
            first, second = previous * gap, previous * gap * gap
            within = previous * default_variance[row, leg]
            for s in range(1, edges):
                below = cumulative[i, s]
                mass, gap, previous = below - previous, loss[leg, s] - best, below
                first += mass * gap
                second += mass * gap * gap
                within += mass * loss_variance[leg, s]
            within += (1 - previous) * loss_variance[leg, edges]
            between = 0.0 if is_shared[leg] else second - first * first
            mean[m, column[leg]] += best + first
            variance[m, column[leg]] += max(within + between, 0.0)
