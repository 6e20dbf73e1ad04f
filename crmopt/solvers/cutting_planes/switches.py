"""A relaxation without the binary switches of rows ``y <= most * switch``, which cost the simplex method a step each.

Where a switch only uses up room, ``y / most`` stands in for it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats
from crmopt.solvers.program import LinearProgram


class Unswitched:
    """Rows and columns keep their places. `changed` are the rows that had a switch in them."""

    def __init__(self, whole: LinearProgram) -> None:
        matrix, count = sparse.csr_array(whole.matrix).sorted_indices(), len(whole.cost)
        lengths = np.diff(matrix.indptr)
        pairs = np.flatnonzero((lengths == 2) & (whole.row_upper == 0))
        places = matrix.indptr[pairs] + np.arange(2)[:, None]
        places = np.where(matrix.data[places[0]] > 0, places, places[::-1])
        (y, switch), (own, opened) = matrix.indices[places], matrix.data[places]
        fits = (own > 0) & (opened < 0) & ~whole.integer[y] & (whole.lower[y] == 0) & whole.integer[switch]
        fits &= (whole.cost[switch] == 0) & (whole.lower[switch] == 0) & (whole.upper[switch] == 1)

        is_paired = np.bincount(np.append(y[fits], switch[fits]), minlength=count) > 0
        is_inner = (lengths <= 2) & (abs(matrix) @ ~is_paired == 0)
        entries = sparse.coo_array(matrix)
        helps = np.isfinite(np.where(entries.data > 0, whole.row_lower[entries.row], whole.row_upper[entries.row]))
        fits &= np.bincount(entries.col, helps & ~is_inner[entries.row], count)[switch] == 0
        fits &= np.bincount(switch[fits], minlength=count)[switch] == 1
        y, switch, most = y[fits], switch[fits], -opened[fits] / own[fits]

        is_switch, upper = np.bincount(switch, minlength=count) > 0, whole.upper.copy()
        np.minimum.at(upper, y, most)
        upper[switch] = 0
        self._spread = sparse.diags_array(1.0 * ~is_switch) + sparse.csr_array((1 / most, (switch, y)), (count, count))
        is_changed = abs(matrix) @ is_switch > 0
        is_kept, self.changed = ~(is_changed & is_inner), np.flatnonzero(is_changed)
        self.program = replace(
            whole, upper=upper, matrix=sparse.csr_array(sparse.diags_array(1.0 * is_kept) @ matrix @ self._spread),
            row_lower=np.where(is_kept, whole.row_lower, -np.inf), row_upper=np.where(is_kept, whole.row_upper, np.inf),
        )  # fmt: skip

    def values(self, relaxed: Floats) -> Floats:
        """With each switch as far on as it must be."""
        return np.asarray(self._spread @ relaxed[: len(self.program.cost)])
