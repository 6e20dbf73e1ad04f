"""One warm HiGHS model that rows and columns are added to between solves."""

import highspy
import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Sparse
from crmopt.errors import SolveError
from crmopt.solvers.backends.interruptible import on_own_thread, stopper
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Status

_STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
    "kSolutionLimit": Status.ITERATION_LIMIT,
    "kIterationLimit": Status.ITERATION_LIMIT,
}
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # HiGHS drops smaller entries
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-7,
    "presolve": "off",  # it finds nothing in dense rows, and would hide the ray of an unbounded model
    "mip_abs_gap": 0.0,
}


class Highs:
    """It starts as the program's relaxation, until `require_integers`."""

    def __init__(self, program: LinearProgram) -> None:
        self._highs = highspy.Highs()
        self._integer, self._is_integer = np.flatnonzero(program.integer).astype(np.int32), False
        self._is_suggested = False
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self.add_columns(program.lower, program.upper)
        self.set_cost(program.cost)
        self._highs.changeObjectiveOffset(program.offset)
        self.add_rows(program.matrix, program.row_lower, program.row_upper)

    def require_integers(self, gap: float | None = None, nodes: int | None = None) -> None:
        """Branch and bound may stop at this relative gap, or after so many nodes."""
        for name, value in {"mip_rel_gap": gap, "mip_max_nodes": nodes}.items():
            if value is not None:
                self._highs.setOptionValue(name, value)
        if count := len(self._integer):
            self._is_integer = True
            self._highs.changeColsIntegrality(count, self._integer, np.ones(count, np.uint8))
            self._highs.setOptionValue("presolve", "on")
            self._stop = stopper(self._highs)

    def try_neighbourhoods(self, is_on: bool) -> None:
        """Whether branch and bound looks for answers in smaller MILPs. In a small one they cost more than the tree."""
        for name in ("rins", "rens", "root_reduced_cost"):
            self._highs.setOptionValue(f"mip_heuristic_run_{name}", bool(is_on))

    def expect_new_columns(self) -> None:
        """They leave a basis feasible, which suits the primal simplex method."""
        self._highs.setOptionValue("simplex_strategy", 4)

    def suggest(self, values: Floats) -> None:
        """A feasible point for branch and bound to start from."""
        self._highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        self._is_suggested = True

    @property
    def column_count(self) -> int:
        return int(self._highs.getNumCol())

    def add_columns(self, lower: Floats, upper: Floats, entries: Sparse | None = None) -> Ints:
        """Add columns of no cost, with `entries` (old rows by new columns). Returns their numbers."""
        first, count = self.column_count, len(lower)
        matrix = sparse.csc_array((1, count) if entries is None else entries)
        self._check(self._highs.addCols(count, np.zeros(count), lower, upper, *_packed(matrix)))
        return np.arange(first, first + count)

    def add_rows(self, matrix: Sparse, lower: Floats, upper: Floats) -> int:
        """Add rows, and return the number of the first."""
        first = int(self._highs.getNumRow())
        self._check(self._highs.addRows(len(lower), lower, upper, *_packed(sparse.csr_array(matrix))))
        return first

    def set_cost(self, cost: Floats) -> None:
        self._check(self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost))

    def set_row_upper(self, row: int, upper: float) -> None:
        self._check(self._highs.changeRowBounds(row, -np.inf, upper))

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._check(self._highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper))

    def solve(self, seconds: float = np.inf) -> Status:
        # The simplex method's clock runs on through all solves of the model; branch and bound starts its own.
        elapsed = 0.0 if self._is_integer else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", elapsed + max(seconds, 0.0))
        if self._is_integer:
            return self._branch_and_bound()
        for _ in range(2):
            self._highs.run()
            if (status := _STATUSES.get(self._highs.getModelStatus().name)) is not None:
                return status
            self._highs.clearSolver()  # a warm basis can be numerically bad: try once from cold
        return Status.FAILED

    def _branch_and_bound(self) -> Status:
        if not self._is_suggested:  # HiGHS would first spend the whole time limit on repairing the last solution
            self._highs.clearSolver()
        self._is_suggested = False
        on_own_thread(self._highs.run, self._stop)
        return _STATUSES.get(self._highs.getModelStatus().name, Status.FAILED)

    @property
    def message(self) -> str:
        return f"HiGHS: {self._highs.modelStatusToString(self._highs.getModelStatus())}"

    @property
    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    @property
    def has_incumbent(self) -> bool:
        """Whether branch and bound has found a feasible point."""
        return self._is_integer and self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible

    @property
    def duals(self) -> tuple[Floats, Floats] | None:
        """Of the rows and of the columns."""
        solution = self._highs.getSolution()
        return None if self._is_integer else (np.array(solution.row_dual), np.array(solution.col_dual))

    @property
    def bound(self) -> float:
        info = self._highs.getInfo()
        return float(info.mip_dual_bound if self._is_integer else info.objective_function_value)

    def ray(self) -> Floats | None:
        """A direction in which an unbounded model's objective falls for ever."""
        _, exists, direction = self._highs.getPrimalRay()
        return np.array(direction) if exists and np.any(direction) else None

    def dual_ray(self) -> Floats | None:
        """Weights on the rows that show a model to be infeasible."""
        _, exists, weights = self._highs.getDualRay()
        return np.array(weights) if exists and np.any(weights) else None

    @staticmethod
    def _check(status: object) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolveError("HiGHS refused the model. Look for infinite or huge numbers in the constraints.")


def _packed(matrix: Sparse) -> tuple[object, ...]:
    return matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
