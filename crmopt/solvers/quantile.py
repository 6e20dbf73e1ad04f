"""The least quantile of scenario rows: a heuristic, and the exact mixed-integer program.

References
----------
Larsen, Mausser and Uryasev (2002), as set out in Mausser (2009), "VaR Minimization Heuristic".
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats
from crmopt.errors import InputError
from crmopt.solvers.exchange import exchange
from crmopt.solvers.highs import Highs
from crmopt.solvers.norm import Norm
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.row_generation import solve_by_row_generation
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.tail_average import TailAverage

_DISCARDING_STEPS = 8
_POLISHING_STEPS = 4
_MOST_CELLS = 5e6


def _with_quantile(program: LinearProgram, goal: Term[TailAverage], values: Floats) -> tuple[float, Floats]:
    values = values[: len(program.cost)].copy()
    values[goal.column] = goal.function.quantile(values[: goal.function.size])
    return float(program.cost @ values) + program.offset, values


def lower_quantile(
    program: LinearProgram, goal: Term[TailAverage], limits: Sequence[Term[TailAverage | Norm]], first: Solution,
    seconds: float | None,
) -> Solution:  # fmt: skip
    """From the least tail average, discard more and more of the worst rows and solve again.

    Each solve starts from the last. The rows are ranked afresh each time, in place of the paper's
    constraints that keep discarded rows the worst; every tail average still bounds the quantile.
    """
    assert first.values is not None
    function, deadline = goal.function, time.monotonic() + (np.inf if seconds is None else seconds)
    best, values, status = _with_quantile(program, goal, first.values), first.values, Status.FEASIBLE
    count = len(function.tail(function.values(values[: function.size]))[0])
    shrink = min(0.75, count ** (-1 / _DISCARDING_STEPS))
    shares = [shrink**step for step in range(1, _DISCARDING_STEPS + 1)] + [0.0] * _POLISHING_STEPS
    seen = set()
    for share in shares:
        order = np.argsort(-function.values(values[: function.size]))
        discarded = order[np.cumsum(function.weights[order]) <= 1 - share + 1e-9]
        left = 1 - function.weights[discarded].sum() if share else 0.0
        if (key := (frozenset(discarded.tolist()), left > 0)) in seen or not len(discarded):
            continue
        seen.add(key)
        kept = np.minimum(function.weights / max(left, 1e-300), 1.0)
        kept[discarded] = 0
        terms = [Term(replace(function, weights=kept), goal.column), *limits]
        step = solve_by_row_generation(program, terms, values[: function.size], deadline - time.monotonic())
        if step.values is not None:
            values = step.values
            best = min(best, _with_quantile(program, goal, values), key=lambda found: found[0])
        if not step.status.is_finished:
            status = Status.TIME_LIMIT if step.status is Status.TIME_LIMIT else status
            break
    if not limits and not program.integer.any():
        exchanged = np.clip(exchange(program, goal, best[1], deadline), program.lower, program.upper)
        best = min(best, _with_quantile(program, goal, exchanged), key=lambda found: found[0])
    return Solution(status, best[1], best[0])


def big_ms(program: LinearProgram, function: TailAverage, x: Floats) -> Floats:
    """For each row, how far it can lie above the quantile.

    Of any rows whose weights pass 1, some lie at or below the quantile. So a row exceeds it by no more
    than it can exceed those; they are taken from the worst rows at `x`.
    """
    size, rows = function.size, function.dense_rows()
    lower, upper = _finite_bounds(program, size)
    equations = np.flatnonzero(
        (program.row_lower == program.row_upper) & (abs(program.matrix[:, size:]).sum(axis=1) == 0)
    )
    budget, total = np.zeros(size), 0.0
    if len(equations):
        widest = equations[np.argmax(np.diff(program.matrix.indptr)[equations])]
        budget, total = program.matrix[[widest], :size].toarray().ravel(), program.row_lower[widest]
    tail, rest = function.tail(rows @ x)
    rivals = np.append(tail, rest[: max(len(tail), int(3e7 / rows.size))])
    excess = np.column_stack([_greatest(rows - rows[rival], lower, upper, budget, total) for rival in rivals])
    order = np.argsort(excess, axis=1)
    enough = (np.cumsum(function.weights[rivals][order], axis=1) > 1 + 1e-9).argmax(axis=1)
    return np.asarray(np.take_along_axis(excess, order, axis=1)[np.arange(len(rows)), enough])


def _greatest(rows: Floats, lower: Floats, upper: Floats, budget: Floats, total: float) -> Floats:
    """Each row's maximum over the box with ``budget @ x == total``, by its Lagrangian dual."""
    price, used = np.zeros(len(rows)), np.flatnonzero(budget)
    if len(used):
        ratios = rows[:, used] / budget[used]
        order = np.argsort(-ratios, axis=1)
        spent = np.minimum(budget * lower, budget * upper).sum() + np.cumsum(
            (np.abs(budget) * (upper - lower))[used][order], axis=1
        )
        marginal = np.minimum((spent < total).sum(axis=1), len(used) - 1)
        price = ratios[np.arange(len(rows)), order[np.arange(len(rows)), marginal]]
    reduced = rows - price[:, None] * budget
    return np.asarray(np.maximum(reduced * lower, reduced * upper).sum(axis=1) + price * total)


def _finite_bounds(program: LinearProgram, size: int) -> tuple[Floats, Floats]:
    bounds, highs = np.array([program.lower[:size], program.upper[:size]]), Highs(program)
    for side, column in np.argwhere(np.isinf(bounds)):
        highs.set_cost((1 - 2 * side) * np.eye(1, len(program.cost), column)[0])
        if highs.solve() is not Status.OPTIMAL:
            raise InputError("The exact VaR problem needs bounded holdings. Give finite limits.")
        bounds[side, column] = highs.values[column]
    return bounds[0], bounds[1]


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
    scale[goal.column] = float(np.abs(function.evaluate(x)[1]).mean()) or 1.0
    scaled, unit, _ = full.equilibrated(scale)
    highs = Highs(scaled)
    highs.require_integers()
    if not limits:
        highs.suggest(np.append(start.values, function.values(x)[live] > start.values[goal.column]) / scale)
    status = highs.solve(seconds - (time.monotonic() - started))
    best = _with_quantile(program, goal, start.values)
    if highs.has_incumbent:
        values = np.clip(highs.values * scale, full.lower, full.upper)
        best = min(best, _with_quantile(program, goal, values), key=lambda found: found[0])
    if status not in (Status.OPTIMAL, Status.TIME_LIMIT) or not np.isfinite(highs.bound):
        return Solution(
            status if status is Status.TIME_LIMIT else Status.FAILED, best[1], best[0], message=highs.message
        )
    bound = min(highs.bound * unit, best[0])
    gap = (best[0] - bound) / max(abs(best[0]), 1e-4 * unit)
    status = Status.ACCEPTABLE if status is Status.OPTIMAL and gap > 1e-6 else status
    return Solution(status, best[1], best[0], bound, gap, highs.message)
