"""Which algorithm solves which terms."""

import time
from typing import Any

import numpy as np

from crmopt.arrays import Floats
from crmopt.errors import InputError
from crmopt.models.rebalance.clt import CltQuantile, CltShortfall
from crmopt.models.rebalance.objectives import Goal, VaR
from crmopt.solvers.nonlinear import solve_nonlinear
from crmopt.solvers.norm import Norm
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.pyomo_model import Compiled
from crmopt.solvers.quadratic import solve_quadratic
from crmopt.solvers.quantile import least_quantile, lower_quantile
from crmopt.solvers.row_generation import solve_by_row_generation
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.tail_average import TailAverage
from crmopt.solvers.working_set import descend, solve_roughly, solve_with_smooth_terms


def solve_once(
    goal: Goal, compiled: Compiled, terms: list[Term[Any]], start: Floats, seconds: float | None
) -> Solution:
    if isinstance(goal, VaR):
        least_var = _least_clt_var if isinstance(terms[0].function, CltShortfall) else _least_sampled_var
        return least_var(goal, compiled, terms, start, time.monotonic() + (np.inf if seconds is None else seconds))
    if compiled.nonlinear:
        return solve_nonlinear(compiled, terms, start, seconds)
    return solve_convex(compiled.program, terms, start, seconds)


def _least_clt_var(goal: VaR, compiled: Compiled, terms: list[Term[Any]], start: Floats, deadline: float) -> Solution:
    program, (shortfall, *limits) = compiled.program, terms
    quantile = CltQuantile(shortfall.function.moments, shortfall.function.weights, goal.alpha)
    wanted = [Term(quantile, shortfall.column), *limits]
    if compiled.nonlinear:
        return solve_nonlinear(compiled, wanted, start, deadline - time.monotonic())
    _require_smooth(program, terms)
    first = solve_roughly(program, terms, start, deadline - time.monotonic())
    if first.values is None:
        return first
    return descend(program, wanted, len(start), first.values, deadline - time.monotonic())


def _least_sampled_var(
    goal: VaR, compiled: Compiled, terms: list[Term[Any]], start: Floats, deadline: float
) -> Solution:
    program, (shortfall, *limits) = compiled.program, terms
    if compiled.nonlinear:
        raise InputError(
            f"{compiled.nonlinear[0].name} is nonlinear, which the least VaR allows only with the method clt."
        )
    if goal.exact and not all(isinstance(term.function, TailAverage) for term in limits):
        raise InputError("The exact VaR problem is linear, and cannot hold an HHI cap. Use the heuristic.")
    first = solve_convex(program, terms, start, deadline - time.monotonic())
    if first.values is None:
        return first
    found = lower_quantile(program, shortfall, limits, first, deadline - time.monotonic())
    return least_quantile(program, shortfall, limits, found, deadline - time.monotonic()) if goal.exact else found


def solve_convex(program: LinearProgram, terms: list[Term[Any]], start: Floats, seconds: float | None) -> Solution:
    functions, has_integers = [term.function for term in terms], bool(program.integer.any())
    is_square = bool(terms) and program.cost[terms[0].column] > 0 and np.count_nonzero(program.cost) == 1
    if is_square and not has_integers and all(isinstance(function, Norm) for function in functions):
        solution = solve_quadratic(program, terms, start, seconds)
        if solution.status is not Status.FAILED:  # else cuts do it: slower, but they need no interior
            return solution
    if all(isinstance(function, TailAverage | Norm) for function in functions):
        return solve_by_row_generation(program, terms, start, seconds)
    _require_smooth(program, terms)
    return solve_with_smooth_terms(program, terms, start, seconds)


def _require_smooth(program: LinearProgram, terms: list[Term[Any]]) -> None:
    if program.integer.any() or any(isinstance(term.function, TailAverage) for term in terms):
        raise InputError(
            "The method clt and the objective evar go to IPOPT, which takes neither integer variables (as for "
            "min_trade and max_trades) nor sampled ES limits. Use the method mc or mean, with another objective."
        )
