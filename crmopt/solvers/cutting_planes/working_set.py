"""Smooth convex terms over a polyhedron: IPOPT on the few columns that matter.

At an optimum nearly every column sits at a bound. Cutting planes find those; IPOPT solves for the
rest; and the cut at its solution either certifies the gap or names more columns to set free.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crmopt.arrays import Floats, Mask
from crmopt.solvers.backends.grouped import relaxation
from crmopt.solvers.backends.ipopt import solve_with_ipopt
from crmopt.solvers.cutting_planes.master import Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.terms.smooth import Smooth

_GAP = 1e-8
_OPTIMAL_GAP = 1e-6
_NEAR_GAP = 3e-4  # where IPOPT takes over from the cuts
_ROUGH_GAP = 1e-2
_CUTS = 15
_MANY_COLUMNS = 4000
_ROUNDS = 40
_SAME = 1e-6
_BOXES = (1e1, 1e3, 1e5)


def solve_with_smooth_terms(
    program: LinearProgram, terms: Sequence[Term[Smooth]], start: Floats, seconds: float | None = None
) -> Solution:
    """Cuts need bounds, so missing ones become a box. By convexity an optimum well inside it is the true one."""
    master = Master(program, terms, start, seconds, relaxation)
    solution, size = _solve_bounded(master), len(start)
    if solution.status is not Status.UNBOUNDED:
        return solution
    is_open = np.isinf([program.lower, program.upper]) & (np.arange(len(program.cost)) < size)
    for reach in _BOXES:
        lower, upper = np.where(is_open, [[-reach], [reach]], [program.lower, program.upper])
        solution = _solve_bounded(
            Master(replace(program, lower=lower, upper=upper), terms, start, master.seconds_left, relaxation)
        )
        is_at_edge = solution.values is not None and (is_open & (np.abs(solution.values) > 0.99 * reach)).any()
        if not is_at_edge and solution.status is not Status.INFEASIBLE:
            return solution
    return Solution(Status.UNBOUNDED) if is_at_edge else solution


def _solve_bounded(master: Master[Smooth]) -> Solution:
    status, points = master.approach(_NEAR_GAP, _CUTS)
    if status is not Status.OPTIMAL:
        return master.conclude(status, master.highs.message)
    if master.gap <= _GAP:
        return master.verdict(_OPTIMAL_GAP)
    point, free = _undecided(master, points)
    for _ in range(_ROUNDS):
        local = _solve_free_columns(master, point, free)
        if local.status is Status.TIME_LIMIT:
            return master.conclude(local.status, local.message)
        if local.values is not None:
            point = master.visit(local.values)
        status = master.relax()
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
    return master.verdict(_OPTIMAL_GAP)


def _undecided(master: Master[Smooth], corners: list[Floats]) -> tuple[Floats, Mask]:
    """Where the cuts have led, and the columns on which their last corners disagree.

    The best point is a mix that keeps a trace of early corners. Where that leaves many columns, further cuts are
    cheaper than IPOPT, and their corners alone decide.
    """
    point = master.best if master.best is not None and master.gap < 0.5 else np.mean(corners[-4:], axis=0)
    free = np.ptp([point, *corners[-4:]], axis=0) > _SAME
    while free.sum() > _MANY_COLUMNS and _OPTIMAL_GAP < master.gap <= _NEAR_GAP:
        corners = (corners[-2:] + master.approach(master.gap / 10, _CUTS)[1])[-12:]
        if (fewer := np.ptp(corners, axis=0) > _SAME).sum() >= free.sum():
            break
        point, free = np.mean(corners, axis=0), fewer
    return point, free


def solve_roughly(
    program: LinearProgram, terms: Sequence[Term[Smooth]], start: Floats, seconds: float | None
) -> Solution:
    """A feasible point near the optimum: by cuts alone, where they get there."""
    master = Master(program, terms, start, seconds, relaxation)
    if master.approach(_ROUGH_GAP, _CUTS)[0] is Status.OPTIMAL and master.gap <= _ROUGH_GAP:
        return master.conclude(Status.FEASIBLE)
    return solve_with_smooth_terms(program, terms, start, master.seconds_left)


def descend(
    program: LinearProgram, terms: Sequence[Term[Smooth]], size: int, values: Floats, seconds: float | None
) -> Solution:
    """From feasible `values` to a local optimum, for terms that need not be convex.

    A cut holds only where it was taken, so each round starts a new LP, whose gap measures stationarity.
    Further cuts prove nothing, but in the first round they lead IPOPT to few columns.
    """
    status, message, reached = Status.ITERATION_LIMIT, "", np.inf
    for number in range(_ROUNDS):
        master = Master(program, terms, values[:size], seconds, relaxation)
        point = master.visit(master.scaled(values), cut=False)
        relaxed, before = master.relax(), master.conclude(Status.FEASIBLE).objective
        if relaxed is Status.OPTIMAL and master.gap <= _OPTIMAL_GAP:
            status = Status.LOCAL_OPTIMUM
            break
        if relaxed is Status.TIME_LIMIT:
            status = relaxed
            break
        if before is None or before >= reached - 1e-10 * abs(before):
            break
        free = np.abs(master.highs.values - point) > _SAME if relaxed is Status.OPTIMAL else np.ones(len(point), bool)
        if not number and relaxed is Status.OPTIMAL and (corners := master.approach(_NEAR_GAP, _CUTS)[1]):
            point, free = _undecided(master, corners)
        is_inside = (point - master.program.lower > _SAME) & (master.program.upper - point > _SAME)
        local = _solve_free_columns(master, point, free | is_inside)
        if local.values is not None:
            master.visit(local.values, cut=False)
        status, message = Status.LOCAL_OPTIMUM if local.status is Status.OPTIMAL else local.status, local.message
        better = master.conclude(Status.FEASIBLE).values
        values, seconds, reached = values if better is None else better, master.seconds_left, before
    else:
        status = Status.ITERATION_LIMIT
    solution = master.conclude(status, "" if status is Status.LOCAL_OPTIMUM else message)
    return replace(solution, bound=None, gap=None)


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
    return Solution(local.status, master.snapped(values), message=local.message)
