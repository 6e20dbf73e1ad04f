"""Positions summed into columns, such as the decision variables of a problem."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Matrix, Sparse, dense
from crmopt.scenarios.kernels import kernel


@dataclass(frozen=True)
class Columns:
    """Column ``of_position[j]`` holds ``amount[j]`` of position j."""

    of_position: Ints
    amount: Floats
    count: int

    @classmethod
    def single(cls, amount: Floats) -> "Columns":
        return cls(np.zeros(len(amount), np.intp), amount, 1)

    def held(self, multiples: Floats) -> Floats:
        """By position, where each column is held so many times."""
        return self.amount * multiples[self.of_position]

    def holding(self) -> Sparse:
        """Positions by columns: the amounts."""
        places = np.arange(len(self.amount)), self.of_position
        return sparse.csr_array((self.amount, places), (len(self.amount), self.count))

    def sum(self, per_unit: Matrix) -> Floats:
        """Rows by positions, per unit, to rows by columns."""
        if sparse.issparse(per_unit):
            return dense(per_unit @ self.holding())
        return _sum_columns(np.ascontiguousarray(per_unit), self.of_position, self.amount, self.count)


@kernel
def _sum_columns(per_unit: Floats, column: Ints, amount: Floats, count: int) -> Floats:
    sums = np.zeros((len(per_unit), count))
    for n in range(len(per_unit)):
        for j in range(len(column)):
            sums[n, column[j]] += amount[j] * per_unit[n, j]
    return sums
