"""Which integers keep their relaxed values in every answer that is nearly as good as the relaxation.

With its long rows priced out, a program falls into small blocks, such as one holding with its trades and switches.
Each integer is offered a bonus for leaving its bound. If no integer of a block takes it, then moving one of them
costs at least that much. Reduced costs alone show far less, as the switches' rows make them degenerate.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from crmopt.arrays import Floats, Mask
from crmopt.solvers.backends.highs import Highs
from crmopt.solvers.program import LinearProgram
from crmopt.solvers.solution import Status

_SHORT_ROW = 4  # entries
_SAME = 1e-9


class Fixing:
    """`values` are the optimum of a relaxation, `prices` those of the rows, and `cost` has any cuts priced in."""

    def __init__(self, program: LinearProgram, values: Floats, prices: Floats, cost: Floats) -> None:
        short, count = np.diff(program.matrix.indptr) <= _SHORT_ROW, len(program.cost)
        rows, self._values = program.matrix[short], values
        is_alone = (np.bincount(rows.indices, minlength=count) == 0) & ~program.integer
        lower, upper = np.where(is_alone, values, [program.lower, program.upper])
        self._blocks = replace(
            program, cost=cost - (prices * ~short) @ program.matrix, matrix=rows, lower=lower, upper=upper,
            row_lower=program.row_lower[short], row_upper=program.row_upper[short],
        )  # fmt: skip
        self._block = csgraph.connected_components(abs(rows.T) @ abs(rows), directed=False)[1]
        at_lower, at_upper = np.abs(self._values - [program.lower, program.upper]) <= _SAME
        is_whole = np.abs(self._values - self._values.round()) <= _SAME
        self._away = np.where(program.integer & is_whole, np.where(at_lower, 1.0, -1.0 * at_upper), 0)

    def within(self, worth: float) -> Mask:
        """The integers that no answer moves without costing `worth` more than the relaxation."""
        blocks = self._blocks
        highs = Highs(replace(blocks, cost=blocks.cost - worth * self._away))
        if highs.solve() is not Status.OPTIMAL:
            return np.zeros_like(blocks.integer)
        moves = blocks.integer & ((self._away == 0) | (np.abs(highs.values - self._values) > _SAME))
        return np.asarray(blocks.integer & ~np.isin(self._block, self._block[moves]))
