"""Array types and helpers shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sparse = Any  # a scipy.sparse array
Matrix = Any  # dense, or sparse by rows


def freeze(owner: object) -> None:
    """Make the arrays of a frozen dataclass read-only too."""
    for value in vars(owner).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """The first row of each kind, and every row's kind. Far quicker than `np.unique` along an axis."""
    cells = np.ascontiguousarray(table + 0.0)  # adding zero turns -0.0 into 0.0
    rows = cells.view(np.dtype((np.void, cells.itemsize * cells.shape[1]))).ravel()
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)
    return first, kind
