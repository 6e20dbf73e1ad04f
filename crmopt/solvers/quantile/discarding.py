"""The least quantile of scenario rows, by discarding the worst of them.

References
----------
Larsen, Mausser and Uryasev (2002), as set out in Mausser (2009), "VaR Minimization Heuristic".
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crmopt.arrays import Floats
from crmopt.solvers.cutting_planes.row_generation import solve_by_row_generation
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.quantile.exchange import exchange
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.terms.norm import Norm
from crmopt.solvers.terms.tail_average import TailAverage

_DISCARDING_STEPS = 8
_POLISHING_STEPS = 4


def with_quantile(program: LinearProgram, goal: Term[TailAverage], values: Floats) -> tuple[float, Floats]:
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
    best, values, status = with_quantile(program, goal, first.values), first.values, Status.FEASIBLE
    count = len(function.tail(function.values(values[: function.size]), 0)[0])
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
            best = min(best, with_quantile(program, goal, values), key=lambda found: found[0])
        if not step.status.is_finished:
            status = Status.TIME_LIMIT if step.status is Status.TIME_LIMIT else status
            break
    if not limits and not program.integer.any():
        exchanged = np.clip(exchange(program, goal, best[1], deadline), program.lower, program.upper)
        best = min(best, with_quantile(program, goal, exchanged), key=lambda found: found[0])
    return Solution(Status.TIME_LIMIT if time.monotonic() > deadline else status, best[1], best[0])
