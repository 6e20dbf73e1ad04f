"""Matrices of scenarios by columns, as the product of an interpolation and a small table.

Where an obligor's law is a smooth function of its own driver, an even grid of each driver stands for all scenarios.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Matrix, Sparse, dense
from crmopt.scenarios.systemic import Systemic

_DENSE_CELLS = 5e5
_STEP = 0.25  # over the steepest obligor's strength
_ORDER = 8  # grid nodes to a point


class Grid:
    """It spans the drivers at these points. `nodes` are nodes by drivers; `basis` is points by all drivers' nodes."""

    def __init__(self, systemic: Systemic, points: Floats) -> None:
        step, drivers = _STEP / max(float(systemic.strength.max()), 0.3), systemic.drivers(points)
        below, within = np.divmod((drivers - drivers.min(axis=0)) / step, 1)
        self.size, near = int(below.max()) + _ORDER, np.arange(_ORDER)
        self.nodes: Floats = drivers.min(axis=0) + step * (np.arange(self.size)[:, None] - (_ORDER // 2 - 1))
        lagrange = np.linalg.inv(np.vander(near - (_ORDER - 1) / 2))
        places = (below.astype(np.intp) + self.size * np.arange(drivers.shape[1]))[:, :, None] + near
        rows = np.arange(0, places.size + 1, places[0].size)
        self.basis: Sparse = sparse.csr_array(
            ((np.vander(within.ravel() - 0.5, _ORDER) @ lagrange).ravel(), places.ravel(), rows),
            (len(points), self.nodes.size),
        )


def placed(by_node: Floats, driver: Ints, height: int) -> Sparse:
    """Items by nodes, as a table of all drivers' nodes by items."""
    count, size = by_node.shape
    rows = (size * driver[:, None] + np.arange(size)).astype(np.int32 if by_node.size < 2**31 else np.int64)
    starts = np.arange(0, rows.size + 1, size, dtype=rows.dtype)
    return sparse.csc_array((by_node.ravel(), rows.ravel(), starts), (height, count))


@dataclass(frozen=True)
class Factored:
    """The matrix ``basis @ table``, with as much of an array's behaviour as `ConditionalMoments` needs."""

    basis: Sparse  # scenarios by the nodes of all drivers
    table: Sparse  # those by columns; a position has entries only at its own driver's nodes
    __array_ufunc__ = None  # so that NumPy leaves ``weights @ self`` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[0], self.table.shape[1]

    @property
    def size(self) -> int:
        return int(self.table.nnz + self.basis.nnz)

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.basis @ (self.table @ x))

    def __rmatmul__(self, weights: Floats) -> Floats:
        return np.asarray((weights @ self.basis) @ self.table)

    def __getitem__(self, rows: Ints | slice) -> Floats:
        if self.table.nnz * 15 > np.prod(self.table.shape):  # few drivers, or columns that hold many
            return np.asarray(dense(self.basis[rows]) @ dense(self.table))
        return dense(self.basis[rows] @ sparse.csr_array(self.table))

    def take(self, columns: Ints, axis: int) -> "Factored | Floats":
        part = Factored(self.basis, self.table[:, columns])
        return part[:] if self.shape[0] * len(columns) <= max(_DENSE_CELLS, 2 * part.size) else part

    def plus(self, basis: Matrix, table: Matrix) -> "Factored":
        return Factored(
            sparse.hstack([self.basis, sparse.csr_array(basis)], format="csr"),
            sparse.vstack([self.table, sparse.csc_array(table)], format="csc"),
        )
