"""An LP of few rows and very many bounded columns, on which the simplex method crawls.

Columns move in groups, each from its lower bounds to its upper ones, and HiGHS solves for the groups. A group splits
while its columns' reduced costs differ in sign. When none does, the duals prove the answer optimal for all columns.
"""

import time

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Mask, Sparse, dense
from crmopt.solvers.backends.folding import Folded
from crmopt.solvers.backends.highs import Highs
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Status

_WIDE = 15_000  # columns
_SHORT_ROW = 50  # entries: its columns stand alone
_MOST_GROUPS = 1500


def relaxation(program: LinearProgram) -> "Highs | Grouped":
    """Whichever solves this LP sooner, if rows alone are added to it."""
    if len(program.cost) < _WIDE or program.integer.any():
        return Highs(program)
    folded = Folded(program)
    own = folded.program
    is_alone = ~np.isfinite(own.upper - own.lower)
    is_alone[own.matrix[np.diff(own.matrix.indptr) <= _SHORT_ROW].indices] = True
    return Grouped(folded, np.flatnonzero(is_alone)) if is_alone.mean() < 0.25 else Highs(program)


class Grouped:
    """It has as much of the behaviour of `Highs` as cutting planes need."""

    has_incumbent = False

    def __init__(self, folded: Folded, alone: Ints) -> None:
        self._folded, self._alone, program = folded, alone, folded.program
        is_grouped = program.upper > program.lower
        is_grouped[alone] = False
        self._columns = np.flatnonzero(is_grouped)
        self._base = program.lower.copy()
        self._base[alone] = 0
        self._span = (program.upper - self._base)[self._columns]
        whole = sparse.vstack([sparse.csr_array(program.cost[None]), program.matrix], format="csr")
        # The cost is the first row. Grouped columns count in their spans, from their lower bounds.
        self._stated = sparse.csc_array(whole[:, self._columns] @ sparse.diags_array(self._span))
        self._of_alone, self._whole = whole[:, alone], whole
        self._used = whole @ self._base
        self._sides = np.array([program.row_lower, program.row_upper])
        self._cuts: list[Floats] = []
        self._group = np.zeros(len(self._columns), np.intp)
        self._sums = self._summed(slice(None), self._group, 1)
        self._shares, self._reduced = np.zeros(1), np.zeros(len(self._columns))
        self._at_fixed: list[Floats] = []
        self.message, self.bound = "", -np.inf

    def add_rows(self, matrix: Floats, lower: Floats, upper: Floats) -> int:
        for entries in map(self._folded.row, matrix):
            self._cuts.append(cut := entries[self._columns] * self._span)
            self._at_fixed.append(np.delete(entries, self._columns))
            self._used = np.append(self._used, entries @ self._base)
            self._of_alone = sparse.vstack([self._of_alone, sparse.csr_array(entries[None, self._alone])], format="csr")
            sums = np.bincount(self._group, cut, self._sums.shape[1])
            self._sums = sparse.vstack([self._sums, sparse.csr_array(sums[None])], format="csc")
        self._sides = np.hstack([self._sides, [lower, upper]])
        return len(self._sides[0]) - len(lower)

    def solve(self, seconds: float = np.inf) -> Status:
        deadline = time.monotonic() + seconds
        if len(self._shares) > _MOST_GROUPS:
            self._merge()
        while True:
            sizes = np.maximum(abs(self._sums).max(axis=0).toarray().ravel(), 1e-300)
            highs = Highs(self._of_groups(sizes))
            status, self.message = highs.solve(deadline - time.monotonic()), highs.message
            if status is Status.OPTIMAL:
                values, (prices, _) = highs.values, highs.duals or (np.zeros(0),) * 2
                self._shares, self._own_values = np.clip(values[: len(sizes)] / sizes, 0, 1), values[len(sizes) :]
                self._weights = np.append(1.0, -prices)
                self._reduced = reduced = self._priced(self._weights)
                # No point does better than one with each column at the bound that its reduced cost prefers.
                self.bound = highs.bound + float(np.minimum(reduced, 0).sum() - reduced @ self._shares[self._group])
                if highs.bound - self.bound <= 1e-12 * abs(highs.bound):
                    return status
            elif status is Status.INFEASIBLE and (ray := highs.dual_ray()) is not None:
                reduced = self._priced(np.append(0.0, ray))
            else:
                return Status.FAILED if status is Status.INFEASIBLE else status
            if not self._split(reduced < 0):
                return status

    @property
    def values(self) -> Floats:
        return self._folded.values(self._point())

    @property
    def duals(self) -> tuple[Floats, Floats]:
        stated, is_grouped = self._whole.shape[0], np.zeros(len(self._base), bool)
        columns, is_grouped[self._columns] = self._weights[:stated] @ self._whole, True
        columns[~is_grouped] += self._weights[stated:] @ np.reshape(self._at_fixed, (-1, (~is_grouped).sum()))
        columns[is_grouped] = self._reduced / self._span
        return self._folded.duals(self._point(), -self._weights[1:], columns)

    def _point(self) -> Floats:
        point = self._base.copy()
        point[self._columns] += self._span * self._shares[self._group]
        point[self._alone] = self._own_values
        return point

    def _of_groups(self, sizes: Floats) -> LinearProgram:
        program = self._folded.program
        rows = sparse.hstack([self._sums @ sparse.diags_array(1 / sizes), self._of_alone], format="csr")
        lower, upper = np.append(0 * sizes, program.lower[self._alone]), np.append(sizes, program.upper[self._alone])
        low, high = self._sides - self._used[1:]
        cost, offset = dense(rows[[0]])[0], program.offset + float(self._used[0])
        return LinearProgram(cost, offset, lower, upper, rows[1:], low, high, np.zeros(len(lower), bool))

    def _priced(self, weights: Floats) -> Floats:
        stated = self._stated.shape[0]
        total = weights[:stated] @ self._stated
        for weight, cut in zip(weights[stated:], self._cuts, strict=True):
            if weight:
                total += weight * cut
        return np.asarray(total)

    def _summed(self, columns: Ints | slice, group: Ints, count: int) -> Sparse:
        """Rows by groups."""
        members = sparse.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)), (len(group), count))
        cuts = np.reshape([np.bincount(group, cut[columns], count) for cut in self._cuts], (-1, count))
        return sparse.vstack([self._stated[:, columns] @ members, sparse.csr_array(cuts)], format="csc")

    def _split(self, is_wanted: Mask) -> bool:
        count = self._sums.shape[1]
        is_mixed = np.bincount(2 * self._group + is_wanted, minlength=2 * count).reshape(-1, 2).min(axis=1) > 0
        if not (mixed := int(is_mixed.sum())):
            return False
        columns = np.flatnonzero(is_mixed[self._group])
        half = (np.cumsum(is_mixed) - 1)[self._group[columns]] + mixed * is_wanted[columns]
        places = np.append(np.flatnonzero(is_mixed), count + np.arange(mixed))
        order = np.arange(count + mixed)
        order[places] = count + np.arange(2 * mixed)
        self._sums = sparse.hstack([self._sums, self._summed(columns, half, 2 * mixed)], format="csc")[:, order]
        self._group[columns] = places[half]
        return True

    def _merge(self) -> None:
        """Groups at the same bound become a few, by how firmly their reduced costs hold them there."""
        sizes = np.maximum(abs(self._sums).max(axis=0).toarray().ravel(), 1e-300)
        firmness = np.abs(np.bincount(self._group, self._reduced, len(sizes))) / sizes
        rank = np.argsort(np.argsort(firmness, kind="stable"), kind="stable")
        is_loose = (rank < _MOST_GROUPS // 3) | ((self._shares > 0) & (self._shares < 1))
        kinds = np.where(is_loose, -1 - rank, 2 * (rank // 30) + (self._shares > 0))
        _, merged = np.unique(kinds, return_inverse=True)
        members = sparse.csr_array((np.ones(len(merged)), merged, np.arange(len(merged) + 1)))
        self._sums, self._group = sparse.csc_array(self._sums @ members), merged[self._group]
