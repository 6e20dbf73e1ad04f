"""Scenario matrices that are mostly zeros, as they are where few obligors move, kept in sparse rows."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from crmopt.arrays import Floats, Ints, Matrix, Sparse
from crmopt.scenarios.kernels import kernel
from crmopt.threads import blocks, in_order

_DENSEST = 1 / 3  # above this share of entries, dense products are as quick
_SAMPLED_ROWS = 64


def is_mostly_zeros(matrix: Floats) -> bool:
    sample = matrix[:: 1 + len(matrix) // _SAMPLED_ROWS]
    return bool(np.count_nonzero(sample) <= _DENSEST * sample.size)


def packed(matrix: Floats) -> Matrix:
    """A copy, in whichever form is quicker."""
    if is_mostly_zeros(matrix):
        return sparse_rows(matrix)
    copy = np.empty(matrix.shape)
    list(in_order(lambda rows: np.copyto(copy[rows], matrix[rows]), blocks(len(matrix), matrix.shape[1] // 8)))
    return copy


def is_finite(matrix: Matrix) -> bool:
    entries = (matrix if isinstance(matrix, np.ndarray) else matrix.data).ravel()
    return all(in_order(lambda part: bool(np.isfinite(entries[part]).all()), blocks(len(entries), 1)))


def sparse_rows(matrix: Floats) -> Sparse:
    """Many times quicker than SciPy's own conversion. It takes fewer than 2**31 entries."""
    parts = blocks(len(matrix), matrix.shape[1] // 8)

    def block(rows: slice) -> Floats:
        view = np.ascontiguousarray(matrix[rows], dtype=float).view()
        view.flags.writeable = False  # so that one compiled kernel serves all arrays
        return view

    counts = np.concatenate(list(in_order(lambda rows: _count(block(rows)), parts)))
    starts = np.append(0, np.cumsum(counts)).astype(np.int32)
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    for _ in in_order(lambda rows: _gather(block(rows), starts[rows.start :], entries, columns), parts):
        pass
    entries.flags.writeable = False
    return sparse.csr_array((entries, columns, starts), matrix.shape)


@kernel
def _count(matrix: Floats) -> Ints:
    counts = np.empty(len(matrix), np.intp)
    for n in range(len(matrix)):
        count = 0
        for j in range(matrix.shape[1]):
            count += matrix[n, j] != 0
        counts[n] = count
    return counts


@kernel
def _gather(matrix: Floats, starts: NDArray[np.int32], entries: Floats, columns: NDArray[np.int32]) -> None:
    found = np.empty(matrix.shape[1] + 1, np.uint32)
    for n in range(len(matrix)):
        row, count = matrix[n], np.uintp(0)
        for j in range(len(row)):  # with no branch to mispredict: the next column overwrites a zero's
            found[count] = j
            count += np.uintp(row[j] != 0)
        own_entries, own_columns = entries[starts[n] : starts[n + 1]], columns[starts[n] : starts[n + 1]]
        for k in range(len(own_entries)):
            own_entries[k], own_columns[k] = row[found[k]], found[k]
