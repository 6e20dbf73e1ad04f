"""IPOPT, through cyipopt, on a linear program with smooth terms."""

import time
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Sparse
from crmopt.solvers.backends.sqp import by_newton_steps, by_slsqp
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.terms.smooth import Curvature, Smooth

_DENSE_COLUMNS = 400
_MOST_LIFTED = 150
_MOVED = (1e-3, 0.1)  # of x: an exact Hessian serves until then, and a projected one
_STATUSES = {  # IPOPT's ApplicationReturnStatus; its "infeasible" and "diverging" are only suspicions, so they fail
    0: Status.OPTIMAL,
    1: Status.ACCEPTABLE,
    -1: Status.ITERATION_LIMIT,
    -4: Status.TIME_LIMIT,
    -5: Status.TIME_LIMIT,
}
_OPTIONS = {
    "sb": "yes",
    "print_level": 0,
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "max_iter": 150,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # by default IPOPT widens the bounds a little
    "diverging_iterates_tol": 1e10,
}


class _Callbacks:
    """The program's rows, then one for each term, then the definitions of the lifted columns.

    Few columns get their exact Hessian. For many, its low-rank part is projected on its leading
    directions, which become extra ("lifted") columns, so that the matrix stays sparse. That can
    only slow convergence: values and gradients are exact.
    """

    def __init__(self, program: LinearProgram, terms: Sequence[Term[Smooth]], unit: float, start: Floats) -> None:
        self._program, self._terms, self._unit = program, terms, unit
        self._size, self._width = terms[0].function.size, len(program.cost)
        self.lift = np.zeros((0, self._size))
        if self._size > _DENSE_COLUMNS:
            curvatures = [term.function.curvature(start[: self._size]) for term in terms]
            self.lift = _leading_directions(curvatures)
            pattern = sparse.tril(sum(term.function.pattern() for term in terms), format="coo")
            self._entries: tuple[Ints, Ints] = pattern.row, pattern.col
        else:
            self._entries = np.tril_indices(self._size)
        rank = len(self.lift)
        self._lifted_entries = np.tril_indices(rank)
        self._bends, self._bent_at = [self._entries_of(own) for own in curvatures] if rank else [], start[: self._size]
        definitions = np.hstack([self.lift, np.zeros((rank, self._width - self._size)), -np.eye(rank)])
        padded = sparse.hstack([program.matrix, sparse.csr_array((program.matrix.shape[0], rank))])
        self.linear: Sparse = sparse.vstack([padded, sparse.csr_array(definitions)], format="coo")

    def objective(self, v: Floats) -> float:
        return float(self._program.cost @ v[: self._width])

    def gradient(self, v: Floats) -> Floats:
        return np.append(self._program.cost, np.zeros(len(self.lift)))

    def constraints(self, v: Floats) -> Floats:
        x = v[: self._size]
        slacks = [term.function.evaluate(x)[0] / self._unit - v[term.column] for term in self._terms]
        return np.append(slacks, self.linear @ v)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        count = len(self._terms)
        rows = np.append(np.repeat(np.arange(count), self._size + 1), self.linear.row + count)
        columns = [np.append(np.arange(self._size), term.column) for term in self._terms]
        return rows, np.concatenate([*columns, self.linear.col])

    def jacobian(self, v: Floats) -> Floats:
        slopes = [np.append(term.function.evaluate(v[: self._size])[1] / self._unit, -1) for term in self._terms]
        return np.concatenate([*slopes, self.linear.data])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        (rows, columns), (lifted_rows, lifted_columns) = self._entries, self._lifted_entries
        return np.append(rows, lifted_rows + self._width), np.append(columns, lifted_columns + self._width)

    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        x = v[: self._size]
        moved = _MOVED[bool(len(self.lift))] * np.linalg.norm(x)
        if not self._bends or np.linalg.norm(x - self._bent_at) > moved:
            self._bends, self._bent_at = (
                [self._entries_of(term.function.curvature(x)) for term in self._terms],
                x.copy(),
            )
        return np.asarray(multipliers[: len(self._terms)] @ self._bends / self._unit)

    def _entries_of(self, curvature: Curvature) -> Floats:
        if not len(self.lift):
            return curvature.dense()[self._entries]
        projected = curvature.rows @ self.lift.T
        lifted = ((projected.T * curvature.signs) @ projected)[self._lifted_entries]
        return np.append(curvature.base[self._entries], lifted)


def _leading_directions(curvatures: list[Curvature]) -> Floats:
    """Orthonormal rows: the directions in which the low-rank part outweighs the sparse one."""
    rows = np.vstack([curvature.rows[curvature.signs > 0] for curvature in curvatures])
    rows = rows[np.argsort(-np.einsum("ij,ij->i", rows, rows), kind="stable")[: 6 * _MOST_LIFTED]]
    strengths, mixes = np.linalg.eigh(rows @ rows.T)
    typical = np.median(sum(curvature.base.diagonal() for curvature in curvatures))
    rank = int(np.clip((strengths > typical).sum(), 1, _MOST_LIFTED))
    return np.asarray(np.linalg.qr(rows.T @ mixes[:, -rank:])[0].T)


def solve_with_ipopt(
    program: LinearProgram, terms: Sequence[Term[Smooth]], unit: float, start: Floats, seconds: float
) -> Solution:
    """The terms' columns count in `unit`. The point returned is IPOPT's last, feasible or not."""
    callbacks, deadline = _Callbacks(program, terms, unit, start), time.monotonic() + seconds
    endless, zeros = np.full(len(callbacks.lift), np.inf), np.zeros(len(callbacks.lift))
    rows = (
        np.concatenate([np.full(len(terms), -np.inf), program.row_lower, zeros]),
        np.concatenate([np.zeros(len(terms)), program.row_upper, zeros]),
    )
    bounds = np.append(program.lower, -endless), np.append(program.upper, endless)
    first = np.append(start, callbacks.lift @ start[: callbacks.lift.shape[1]])
    status, values, message = run_ipopt(callbacks, bounds, rows, first, seconds, jac_c_constant="yes")
    if has_ipopt() and status in (Status.FAILED, Status.ITERATION_LIMIT):  # a sharp bend in a term can lose it
        rescued = by_newton_steps(callbacks, bounds, rows, first, deadline - time.monotonic())
        status, values = rescued if rescued[0].is_finished else (status, values)
    return Solution(status, values[: len(start)], message=message)


def has_ipopt() -> bool:
    try:
        import cyipopt  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


def run_ipopt(
    callbacks: object, bounds: tuple[Floats, Floats], rows: tuple[Floats, Floats], start: Floats, seconds: float,
    **options: object,
) -> tuple[Status, Floats, str]:  # fmt: skip
    if not has_ipopt():
        name, solve = ("Newton's method", by_newton_steps) if hasattr(callbacks, "hessian") else ("SLSQP", by_slsqp)
        status, values = solve(callbacks, bounds, rows, start, seconds)
        return status, values, f"{name}: {status}"
    import cyipopt

    problem = cyipopt.Problem(len(start), len(rows[0]), callbacks, *bounds, *rows)
    for name, value in {**_OPTIONS, **options, "max_wall_time": float(np.clip(seconds, 1e-3, 1e19))}.items():
        problem.add_option(name, value)
    values, info = problem.solve(start)
    return _STATUSES.get(info["status"], Status.FAILED), values, f"IPOPT: {info['status_msg'].decode()}"
