"""A linear program as sparse arrays, and the risk terms that are attached to it."""

from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Mask, Sparse


class Convex(Protocol):
    """A function of the program's leading columns."""

    @property
    def size(self) -> int:
        """How many columns it takes."""

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        """Its value and a subgradient."""


def unit_of(slopes: Floats) -> float:
    """The unit in which a term's slopes are about 1."""
    return float(np.abs(slopes).mean()) or 1.0


Function = TypeVar("Function", bound=Convex, covariant=True)


@dataclass(frozen=True)
class Term(Generic[Function]):
    """The constraint ``function(x) <= v[column]``."""

    function: Function
    column: int


@dataclass(frozen=True)
class LinearProgram:
    """Minimise ``cost @ v + offset`` with ``row_lower <= matrix @ v <= row_upper`` and bounds on v."""

    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    integer: Mask
    gap: float = 0.0  # a search over integers may end once it is this near the optimum, relatively

    def equilibrated(self, column_scale: Floats) -> tuple["LinearProgram", float, Floats]:
        """The program in v / column_scale, with its cost and rows brought to size 1; and their units."""
        matrix = self.matrix @ sparse.diags_array(column_scale)
        size = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
        size[size == 0] = 1
        cost = self.cost * column_scale
        unit = float(np.abs(cost).max()) or 1.0
        scaled = replace(
            self,
            cost=cost / unit,
            offset=self.offset / unit,
            lower=self.lower / column_scale,
            upper=self.upper / column_scale,
            matrix=sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
            row_lower=self.row_lower / size,
            row_upper=self.row_upper / size,
        )
        return scaled, unit, size

    def extended(
        self, lower: Floats, upper: Floats, rows: Sparse, row_lower: Floats, row_upper: Floats, integer: bool = False
    ) -> "LinearProgram":
        """With more columns, at no cost, and more rows over all the columns."""
        padded = sparse.hstack([self.matrix, sparse.csr_array((self.matrix.shape[0], len(lower)))])
        return LinearProgram(
            np.append(self.cost, np.zeros(len(lower))), self.offset, np.append(self.lower, lower),
            np.append(self.upper, upper), sparse.vstack([padded, sparse.csr_array(rows)], format="csr"),
            np.append(self.row_lower, row_lower), np.append(self.row_upper, row_upper),
            np.append(self.integer, np.full(len(lower), integer)),
        )  # fmt: skip

    def restricted(self, point: Floats, free: Ints) -> "LinearProgram":
        """The program over the `free` columns, the others staying at `point`. Rows left empty go."""
        fixed = point.copy()
        fixed[free] = 0
        matrix = sparse.csr_array(self.matrix[:, free])
        rows = np.flatnonzero(np.diff(matrix.indptr))
        used = (self.matrix @ fixed)[rows]
        return LinearProgram(
            self.cost[free], self.offset + float(self.cost @ fixed), self.lower[free], self.upper[free],
            matrix[rows], self.row_lower[rows] - used, self.row_upper[rows] - used, self.integer[free],
        )  # fmt: skip

    def violation(self, point: Floats) -> float:
        """The worst breach of a row, a bound or integrality, relative to its size where that is above 1."""
        values = np.concatenate([self.matrix @ point, point])
        lower, upper = np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)
        breaches = np.maximum(lower - values, values - upper) / np.maximum(np.abs(values), 1)
        return float(np.append(breaches, np.abs(point - point.round())[self.integer]).max(initial=0))


def pinned(program: LinearProgram, point: Floats, columns: Mask) -> LinearProgram:
    """The program with these columns held at the point, and out of the rows, whose scale they then do not set."""
    held = np.where(columns, point, 0)
    return replace(
        program, lower=np.where(columns, point, program.lower), upper=np.where(columns, point, program.upper),
        matrix=sparse.csr_array(program.matrix @ sparse.diags_array(1.0 * ~columns)),
        integer=program.integer & ~columns,
        row_lower=program.row_lower - program.matrix @ held, row_upper=program.row_upper - program.matrix @ held,
    )  # fmt: skip


def limited(program: LinearProgram, terms: list[Term[Function]]) -> list[Term[Function]]:
    """The terms that some row holds back."""
    return [term for term in terms if program.matrix[:, [term.column]].nnz]
