"""From a master's relaxation to its integer optimum. Of many integers, few are ever in doubt."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmopt.solvers.cutting_planes.fixing import Fixing
from crmopt.solvers.cutting_planes.master import Master
from crmopt.solvers.cutting_planes.switches import Unswitched
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Status

_MANY = 400
_FIRST_WORTH = 3e-5  # of the objective


def relaxed(program: LinearProgram) -> LinearProgram:
    """What the master's LP starts as."""
    return Unswitched(program).program if program.integer.sum() > _MANY else program


def with_integers(master: Master[Any], solve: Callable[[], Status]) -> Status:
    """At first only the integers that cost little to move are free; then all that could still close the gap."""
    program, highs, bound = master.program, master.highs, master.bound
    gap = 0.9 * program.gap or None  # HiGHS sees a relaxation, whose objective is a little too low
    if program.integer.sum() <= _MANY:
        highs.require_integers(gap)
        return solve()
    loose, count, (of_rows, of_columns) = Unswitched(program), len(program.cost), highs.duals
    values, prices, rows = loose.values(highs.values), of_rows[: len(program.row_lower)], loose.changed
    fixing = Fixing(program, values, prices, of_columns[:count] + prices @ loose.program.matrix)
    highs.add_rows(program.matrix[rows], program.row_lower[rows], program.row_upper[rows])
    highs.require_integers(gap)
    worth, sides = _FIRST_WORTH * abs(bound), [program.lower, program.upper]
    while worth and (is_fixed := fixing.within(worth)).sum() > program.integer.sum() / 2:
        master.ceiling = bound + worth
        highs.set_bounds(*np.where(is_fixed, values.round(), sides))
        highs.try_neighbourhoods(program.integer.sum() - is_fixed.sum() > _MANY / 2)
        status = solve()
        if status not in (Status.OPTIMAL, Status.INFEASIBLE):
            return status
        if master.objective <= master.ceiling or master.gap <= program.gap:
            return Status.OPTIMAL
        worth = min(1.01 * (master.objective - bound), 10 * worth)
    master.ceiling = np.inf
    highs.set_bounds(*sides)
    highs.try_neighbourhoods(True)
    return solve()
