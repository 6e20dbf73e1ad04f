"""Pyomo models: compiled to arrays for the fast paths, or handed whole to any Pyomo solver."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, identify_variables
from scipy import sparse

from crmopt.arrays import Floats
from crmopt.errors import InputError, SolveError
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Solution, Status

_OPTIMAL_GAP = 1e-6
_TERMINATIONS = {
    "optimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "locallyOptimal": Status.LOCAL_OPTIMUM,
    "feasible": Status.FEASIBLE,
    "maxTimeLimit": Status.TIME_LIMIT,
    "maxIterations": Status.ITERATION_LIMIT,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}


@dataclass(frozen=True)
class Compiled:
    program: LinearProgram
    variables: list[Any]  # by column
    rows: list[Any]  # the constraint of each row
    nonlinear: list[Any]  # constraints that have no row
    leading: int  # how many columns the terms are functions of

    @classmethod
    def of_variables(cls, leading: list[Any], others: list[Any]) -> "Compiled":
        """Just variables and their bounds."""
        variables, none = [*leading, *others], np.zeros(0)
        matrix, zeros = sparse.csr_array((0, len(variables))), np.zeros(len(variables))
        return cls(
            LinearProgram(zeros, 0.0, *_bounds(variables), matrix, none, none, zeros > 0),
            variables,
            [],
            [],
            len(leading),
        )

    def column(self, variable: Any) -> int:
        return next(place for place, known in enumerate(self.variables) if known is variable)


def linear(coefficients: Floats, variables: Iterable[Any]) -> Any:
    """A Pyomo sum of products, built in one step."""
    return LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=list(variables))


def compile_model(model: Any, leading: Sequence[Any], following: Sequence[Any], suspects: Sequence[Any]) -> Compiled:
    """The `leading` and `following` variables come first, used or not. Only `suspects` may be nonlinear constraints."""
    from pyomo.common.errors import InfeasibleConstraintException, PyomoException
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

    nonlinear = [constraint for constraint in suspects if constraint.body.polynomial_degree() not in (0, 1)]
    try:
        for constraint in nonlinear:
            constraint.deactivate()
        form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    except InfeasibleConstraintException as error:
        raise SolveError(f"The problem is infeasible: the {error}. Relax it.", Status.INFEASIBLE) from None
    except (PyomoException, ValueError) as error:
        raise InputError(f"{error} Name a Pyomo solver that can take it, with `solver`.") from None
    finally:
        for constraint in nonlinear:
            constraint.activate()
    if len(form.objectives) != 1:
        raise InputError(f"The Pyomo model has {len(form.objectives)} active objectives. Keep exactly one.")

    others = [variable for constraint in nonlinear for variable in identify_variables(constraint.body)]
    variables = list({id(variable): variable for variable in [*leading, *following, *form.columns, *others]}.values())
    place = {id(variable): column for column, variable in enumerate(variables)}
    columns = [place[id(variable)] for variable in form.columns]
    spread = sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), len(variables))
    )
    lower, upper = _bounds(variables)
    side, rhs = np.array([int(row.bound_type) for row in form.rows]), np.asarray(form.rhs, dtype=float)
    program = LinearProgram(
        cost=(form.c @ spread).toarray().ravel(),
        offset=float(form.c_offset[0]),
        lower=lower,
        upper=upper,
        matrix=sparse.csr_array(form.A @ spread),
        row_lower=np.where(side <= 0, rhs, -np.inf),
        row_upper=np.where(side >= 0, rhs, np.inf),
        integer=np.array([not variable.is_continuous() for variable in variables]),
    )
    return Compiled(program, variables, [row.constraint for row in form.rows], nonlinear, len(leading))


def _bounds(variables: list[Any]) -> tuple[Floats, Floats]:
    lower, upper = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variables], dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def solve_with_pyomo(model: Any, name: str, seconds: float | None) -> Solution:
    """Solve with the named Pyomo solver. The values, if there are any, are left in the model."""
    import pyomo.environ as pyo
    from pyomo.common.log import LoggingIntercept

    with LoggingIntercept():  # Pyomo logs to standard output, and its status says the same
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise InputError(
                f"Pyomo has no working solver {name!r}. Install it, or use highs, which comes with crmopt."
            )
        if name == "highs":
            solver.options["mip_rel_gap"], solver.options["mip_abs_gap"] = _OPTIMAL_GAP / 10, 0.0
        try:
            results = solver.solve(model, load_solutions=False, **({} if seconds is None else {"timelimit": seconds}))
        except Exception as error:  # each solver's interface raises its own kinds
            raise SolveError(f"The solver {name} failed: {error}") from error
        condition = results.solver.termination_condition
        status, message = _TERMINATIONS.get(condition.name, Status.FAILED), f"{name}: {condition}"
        if not len(results.solution) or status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
            return Solution(Status.FAILED if status.is_finished else status, message=message)
        model.solutions.load_from(results)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    value = float(pyo.value(objective))
    bound = results.problem.lower_bound if objective.is_minimizing() else results.problem.upper_bound
    gap = abs(value - bound) / abs(value) if value and isinstance(bound, float) and np.isfinite(bound) else None
    if status is Status.OPTIMAL and (gap or 0) > _OPTIMAL_GAP:  # the solver's own tolerance is looser
        status = Status.ACCEPTABLE
    return Solution(status, np.zeros(0), value if objective.is_minimizing() else -value, None, gap, message)
