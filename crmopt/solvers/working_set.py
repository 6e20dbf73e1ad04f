"""Smooth convex terms over a polyhedron: IPOPT on the few columns that matter.

At an optimum nearly every column sits at a bound. Cutting planes find those; IPOPT solves for the
rest; and the cut at its solution either certifies the gap or names more columns to set free.
"""

from collections.abc import Sequence

import numpy as np

from crmopt.arrays import Floats, Mask
from crmopt.errors import InputError
from crmopt.solvers.ipopt import solve_with_ipopt
from crmopt.solvers.master import FEASIBLE, Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.smooth import Smooth
from crmopt.solvers.solution import Solution, Status

_GAP = 1e-8
_OPTIMAL_GAP = 1e-6
_ACCEPTABLE_GAP = 1e-4
_ROUNDS = 40
_SAME = 1e-6


def solve_with_smooth_terms(
    program: LinearProgram, terms: Sequence[Term[Smooth]], start: Floats, seconds: float | None = None
) -> Solution:
    if program.integer.any():
        raise InputError("IPOPT cannot handle integer variables. Use the method mc or mean.")
    master = Master(program, terms, start, seconds)
    status, points = master.approach(gap=3e-4, rounds=15)
    if status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return master.conclude(status, master.highs.message)
    if status is Status.UNBOUNDED:
        point = np.append(start, np.zeros(len(program.cost) - len(start)))
        free = np.ones(len(point), bool)
    else:
        point = points[-1] if master.best is None else master.best
        free = np.ptp([point, *points[-4:]], axis=0) > _SAME

    for _ in range(_ROUNDS):
        local = _solve_free_columns(master, point, free)
        if local.status in (Status.UNBOUNDED, Status.TIME_LIMIT):
            return master.conclude(local.status, local.message)
        if local.values is not None:
            point = master.visit(local.values)
        status = master.relax()
        if status is Status.UNBOUNDED and free.all():
            return master.conclude(local.status, local.message)  # no certificate without bounds
        if status is not Status.OPTIMAL:
            return master.conclude(status, master.highs.message)
        if master.gap <= _GAP:
            break
        vertex = master.visit(master.highs.values)
        wanted = (np.abs(vertex - point) > _SAME) & ~free
        if not wanted[: master.size].any() and local.status is Status.OPTIMAL and master.gap <= _OPTIMAL_GAP:
            break
        if not wanted.any() and free.all():
            break
        free |= wanted if wanted.any() else True
    if master.gap <= _ACCEPTABLE_GAP:
        return master.conclude(Status.OPTIMAL if master.gap <= _OPTIMAL_GAP else Status.ACCEPTABLE)
    return master.conclude(Status.FAILED if local.status is Status.FAILED else Status.ITERATION_LIMIT, local.message)


def _solve_free_columns(master: Master[Smooth], point: Floats, free: Mask) -> Solution:
    program, size = master.program, master.size
    free[[term.column for term in master.terms]] = True
    columns = np.flatnonzero(free)
    if not free[:size].any():
        return Solution(Status.OPTIMAL)
    terms = [
        Term(
            term.function.restricted(point[:size], columns[columns < size]), int(np.searchsorted(columns, term.column))
        )
        for term in master.terms
    ]
    local = solve_with_ipopt(
        program.restricted(point, columns), terms, master.unit, point[columns], master.seconds_left
    )
    if local.values is None or not np.isfinite(local.values).all():
        return Solution(Status.FAILED, message=local.message)
    values = point.copy()
    values[columns] = local.values
    # An interior-point method stops just short of the bounds.
    snapped = np.where(values - program.lower < 1e-7, program.lower, values)
    snapped = np.where(program.upper - values < 1e-7, program.upper, snapped)
    return Solution(local.status, snapped if program.violation(snapped) <= FEASIBLE else values, message=local.message)
