"""A growing linear program with second-order cones. HiGHS keeps its rows and columns, and Clarabel solves it."""

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Sparse
from crmopt.solvers.backends.highs import Highs
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Status

_STATUSES = {"PrimalInfeasible": Status.INFEASIBLE, "MaxTime": Status.TIME_LIMIT}
_ASKED = 1e-9
_RESIDUAL = 1e-7  # with more, the dual objective is no bound; the caller checks the point itself


class Cones(Highs):
    def __init__(self, program: LinearProgram) -> None:
        super().__init__(program)
        self._cones: list[tuple[Sparse, Floats]] = []
        self._message = ""

    def add_cone(self, rows: Sparse, offset: Floats) -> None:
        """The first entry of ``rows @ v + offset`` is at least the length of the rest."""
        self._cones.append((rows, offset))

    def solve(self, seconds: float = np.inf) -> Status:
        import clarabel

        lp = self._highs.getLp()
        kept, width = lp.a_matrix_, lp.num_col_
        layout = sparse.csc_array if kept.format_.name == "kColwise" else sparse.csr_array
        matrix = layout((kept.value_, kept.index_, kept.start_), (lp.num_row_, width))
        rows = sparse.vstack([matrix, sparse.eye_array(width)], "csr")
        lower, upper = np.append(lp.row_lower_, lp.col_lower_), np.append(lp.row_upper_, lp.col_upper_)
        same = np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (upper, lower))
        which, signs = (
            np.concatenate([same, below, above]),
            np.repeat([1.0, -1.0], [len(same) + len(below), len(above)]),
        )
        for own, _ in self._cones:
            own.resize((own.shape[0], width))
        stacked = sparse.vstack([sparse.diags_array(signs) @ rows[which], *(-own for own, _ in self._cones)], "csc")
        limits = np.concatenate([upper[same], upper[below], -lower[above], *(offset for _, offset in self._cones)])
        kinds = [clarabel.ZeroConeT(len(same)), clarabel.NonnegativeConeT(len(which) - len(same))]
        kinds += [clarabel.SecondOrderConeT(len(offset)) for _, offset in self._cones]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, max(seconds, 1e-3)
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ASKED
        no_squares = sparse.csc_array((width, width))
        found = clarabel.DefaultSolver(no_squares, np.array(lp.col_cost_), stacked, limits, kinds, settings).solve()

        self._message, self._values = f"Clarabel: {found.status}", np.array(found.x)
        self._bound = float(found.obj_val_dual + lp.offset_)
        prices, slacks = np.array(found.z[: len(which)]), np.array(found.s[: len(which)])
        # An interior-point method leaves a trace of a price on every slack limit.
        prices = np.bincount(which, -signs * prices * (abs(prices) > slacks), len(lower)).astype(float)
        self._duals = prices[: lp.num_row_], prices[lp.num_row_ :]
        if str(found.status) in _STATUSES:
            return _STATUSES[str(found.status)]
        # Clarabel often stalls on its last digit, so its figures decide.
        gap = abs(found.obj_val - found.obj_val_dual) / max(abs(found.obj_val), 1)
        return Status.OPTIMAL if found.r_dual <= _RESIDUAL and gap <= _RESIDUAL else Status.FAILED

    @property
    def message(self) -> str:
        return self._message

    @property
    def values(self) -> Floats:
        return self._values.copy()

    @property
    def duals(self) -> tuple[Floats, Floats]:
        return self._duals

    @property
    def bound(self) -> float:
        return self._bound
