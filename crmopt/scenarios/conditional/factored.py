"""The conditional moments of single positions, as the product of an interpolation and a small table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Matrix, Sparse, dense
from crmopt.scenarios.conditional.moments import ConditionalMoments
from crmopt.scenarios.conditional.tables import Tables
from crmopt.scenarios.systemic import Systemic

_DENSE_CELLS = 2e6


@dataclass(frozen=True)
class Factored:
    """The matrix ``basis @ table``, with as much of an array's behaviour as `ConditionalMoments` needs."""

    basis: Matrix  # scenarios by the nodes of all drivers
    table: Sparse  # those by positions; a position has entries only at its own driver's nodes
    __array_ufunc__ = None  # so that NumPy leaves ``weights @ self`` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[0], self.table.shape[1]

    @property
    def size(self) -> int:
        return int(self.table.nnz)

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.basis @ (self.table @ x))

    def __rmatmul__(self, weights: Floats) -> Floats:
        return np.asarray((weights @ self.basis) @ self.table)

    def __getitem__(self, rows: Ints | slice) -> Floats:
        return dense(self.basis[rows] @ self.table)

    def take(self, columns: Ints, axis: int) -> "Factored | Floats":
        part = Factored(self.basis, self.table[:, columns])
        return part[:] if self.shape[0] * len(columns) <= _DENSE_CELLS else part


def factored_moments(systemic: Systemic, amount: Floats, points: Floats) -> ConditionalMoments:
    """For a column that holds `amount` of each position, where no obligor has two."""
    tables = Tables.of(systemic, amount)
    basis, (mean, variance) = tables.basis(points), tables.by_node()
    count, nodes = mean.shape
    rows = (systemic.driver_of[systemic.model.obligor, None] * nodes + np.arange(nodes)).ravel()
    places = rows, np.arange(0, count * nodes + 1, nodes)
    matrices: list[Any] = [
        Factored(basis, sparse.csc_array((table.ravel(), *places), (basis.shape[1], count)))
        for table in (mean, variance)
    ]
    return ConditionalMoments(matrices[0], matrices[1], None)
