"""Drawing the obligors' states, exactly, from about 16 random bits each.

The bits place an obligor's specific normal in one of many equally likely cells. Nearly always the
whole cell lies within one state. Only where a cutoff runs through it is the place refined.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from crmopt.arrays import Floats, Mask
from crmopt.scenarios.compiled import kernel

States = NDArray[np.uint8]

_CELLS = 2**12
_CELL_EDGES = special.ndtri(np.arange(_CELLS + 1) / _CELLS)


def draw_states(cutoffs: Floats, shifts: Floats, shocks: Floats, specific: int, rng: np.random.Generator) -> States:
    """Draws by obligors, with `specific` consecutive rows for each scenario."""
    draws, obligors = len(shifts) * specific, len(cutoffs)
    words = rng.bit_generator.random_raw(-(-draws * obligors // 4)).view(np.uint16)
    bits = words[: draws * obligors].reshape(draws, obligors)
    states, unclear = _cell_states(np.ascontiguousarray(cutoffs.T), shifts, shocks, bits)
    rows, columns = np.divmod(np.flatnonzero(unclear), obligors)
    noise = special.ndtri((bits[rows, columns] % _CELLS + rng.random(len(rows))) / _CELLS)
    index = (shifts[rows // specific, columns] + noise) * shocks[rows // specific]
    states[rows, columns] = (index[:, None] > cutoffs[columns]).sum(axis=1)
    return states


@kernel
def _cell_states(cutoffs: Floats, shifts: Floats, shocks: Floats, bits: NDArray[np.uint16]) -> tuple[States, Mask]:
    """The state at each cell's lower end, and whether the upper end lies in another."""
    edges, obligors = cutoffs.shape
    specific = len(bits) // len(shifts)
    states, unclear = np.zeros(bits.shape, np.uint8), np.zeros(bits.shape, np.bool_)
    low, high = np.empty(obligors), np.empty(obligors)
    for n in range(len(bits)):
        m = n // specific
        shock = shocks[m]
        for i in range(obligors):
            cell = np.uintp(bits[n, i] & (_CELLS - 1))
            low[i] = (shifts[m, i] + _CELL_EDGES[cell]) * shock
            high[i] = (shifts[m, i] + _CELL_EDGES[cell + np.uintp(1)]) * shock
        for s in range(edges):
            _pass_cutoffs(cutoffs[s], low, high, states[n], unclear[n])
    return states, unclear


@kernel
def _pass_cutoffs(cutoff: Floats, low: Floats, high: Floats, states: States, unclear: Mask) -> None:
    """Kept apart and free of branches, so that it is vectorised."""
    for i in range(len(cutoff)):
        above = low[i] > cutoff[i]
        states[i] += above
        unclear[i] |= (high[i] > cutoff[i]) != above
