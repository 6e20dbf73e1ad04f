"""The least quantile of scenario rows, exactly: a binary variable lets a row pass it."""

import time
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from crmopt.errors import InputError
from crmopt.solvers.backends.highs import Highs
from crmopt.solvers.program import LinearProgram, Term, unit_of
from crmopt.solvers.quantile.big_m import big_ms
from crmopt.solvers.quantile.discarding import with_quantile
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.terms.tail_average import TailAverage

_MOST_CELLS = 5e6


def least_quantile(
    program: LinearProgram,
    goal: Term[TailAverage],
    limits: Sequence[Term[TailAverage]],
    start: Solution,
    seconds: float,
) -> Solution:
    """The mixed-integer program, started from the heuristic's solution."""
    assert start.values is not None
    function, started = goal.function, time.monotonic()
    if function.cells > _MOST_CELLS:
        raise InputError(
            f"The exact VaR problem takes up to {_MOST_CELLS:,.0f} scenarios times variables, and this has "
            f"{function.cells:,}. Use fewer scenarios, group the positions, or use the heuristic."
        )
    x = start.values[: function.size]
    room = big_ms(program, function, x)
    live = np.flatnonzero(
        (room > 0) | (np.arange(len(room)) == np.argmin(room)) | (function.values(x) >= function.quantile(x))
    )
    full = program
    for term in limits:
        full = term.function.written_out(full, term.column)
    width, count = len(full.cost), len(live)
    losses = function.sparse_rows(live, width)
    losses -= sparse.csr_array((np.ones(count), (np.arange(count), np.full(count, goal.column))), losses.shape)
    passing = sparse.hstack([losses, -sparse.diags_array(np.maximum(room[live], 0))])
    rows = sparse.vstack([passing, sparse.csr_array(np.append(np.zeros(width), function.weights[live])[None])])
    full = full.extended(
        np.zeros(count), np.ones(count), rows, np.full(count + 1, -np.inf), np.append(np.zeros(count), 1 + 1e-9), True
    )

    scale = np.ones(len(full.cost))
    scale[goal.column] = unit_of(function.evaluate(x)[1])
    scaled, unit, _ = full.equilibrated(scale)
    highs = Highs(scaled)
    highs.require_integers(program.gap or None)
    if not limits:
        highs.suggest(np.append(start.values, function.values(x)[live] > start.values[goal.column]) / scale)
    status = highs.solve(seconds - (time.monotonic() - started))
    best = with_quantile(program, goal, start.values)
    if highs.has_incumbent:
        values = np.clip(highs.values * scale, full.lower, full.upper)
        best = min(best, with_quantile(program, goal, values), key=lambda found: found[0])
    if status not in (Status.OPTIMAL, Status.TIME_LIMIT) or not np.isfinite(highs.bound):
        return Solution(
            status if status is Status.TIME_LIMIT else Status.FAILED, best[1], best[0], message=highs.message
        )
    bound = min(highs.bound * unit, best[0])
    gap = (best[0] - bound) / max(abs(best[0]), 1e-4 * unit)
    if status is Status.OPTIMAL and gap > 1e-6:
        status = Status.FEASIBLE if program.gap else Status.ACCEPTABLE
    return Solution(status, best[1], best[0], bound, gap, highs.message)
