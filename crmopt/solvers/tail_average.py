"""The average of the largest entries of a matrix product: expected shortfall on scenarios."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints
from crmopt.solvers.program import LinearProgram
from crmopt.threads import blocks, in_order


@dataclass(frozen=True)
class TailAverage:
    """The weighted average of the largest entries of ``rows @ (scale * x)``, until the weights reach 1."""

    rows: Floats
    weights: Floats
    scale: Floats | float = 1.0  # spares a scaled copy of the rows

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])

    def values(self, x: Floats) -> Floats:
        scaled = self.scale * x
        parts = blocks(len(self.rows), self.size // 8)  # a product is light work, so its blocks are large
        return np.concatenate(list(in_order(lambda rows: self.rows[rows] @ scaled, parts)))

    def tail(self, values: Floats) -> tuple[Ints, Ints]:
        """The rows in the tail and those outside it, largest first. The tail's last may count in part."""
        order = np.argsort(-values)
        count = int(np.searchsorted(np.cumsum(self.weights[order]), 1.0)) + 1
        return order[:count], order[count:]

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        values = self.values(x)
        tail, _ = self.tail(values)
        weights = self.weights[tail]
        weights[-1] = 1 - weights[:-1].sum()
        return float(weights @ values[tail]), self.weighted_sum(tail, weights)

    def weighted_sum(self, which: Ints, weights: Floats) -> Floats:
        selector = sparse.csr_array((weights, which, [0, len(which)]), (1, len(self.rows)))
        return np.asarray((selector @ self.rows).ravel() * self.scale)

    def quantile(self, x: Floats) -> float:
        """The least level above which the weights add up to at most 1."""
        values = self.values(x)
        order = np.argsort(-values)
        place = int(np.searchsorted(np.cumsum(self.weights[order]), 1 + 1e-9, side="right"))
        return float(values[order[min(place, len(order) - 1)]])

    def written_out(self, program: LinearProgram, column: int) -> LinearProgram:
        """The program with Rockafellar and Uryasev's rows for ``tail average <= v[column]``."""
        count, width = len(self.weights), len(program.cost)
        losses = sparse.csr_array(self.rows * self.scale)
        losses.resize((count, width))
        excesses = sparse.hstack([losses, -np.ones((count, 1)), -sparse.eye_array(count)])
        total = np.concatenate([-np.eye(1, width, column)[0], [1], self.weights])
        lower, upper = np.append(-np.inf, np.zeros(count)), np.full(count + 1, np.inf)
        rows = sparse.vstack([excesses, sparse.csr_array(total[None])])
        return program.extended(lower, upper, rows, -upper, np.zeros(count + 1))
