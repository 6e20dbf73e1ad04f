"""Drawing the obligors' states, exactly, from about 16 random bits each.

The bits place an obligor's uniform variate in one of 65,536 cells. A rough normal law, in single precision and on
vectors, nearly always shows that the whole cell lies within one state. Only where it cannot is the exact law used.
In the tail a tenth of a book defaults, so this is quicker than skipping from one default to the next.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.kernels import kernel, kernel_part, normal_tail
from crmopt.scenarios.systemic import Systemic

States = NDArray[np.uint8]
Singles = NDArray[np.float32]

_CELLS = 2**16
_CHUNK = 2048  # obligors at a time
_REACH = np.float32(3.8)
_SCORES = float(_REACH) * np.cos(np.linspace(0, np.pi, 400))
# An odd polynomial: the normal law less a half, in cells. It is within 5 cells of that, also beyond the reach.
_ROUGH_LAW = np.linalg.lstsq(np.vander(_SCORES**2, 7) * _SCORES[:, None], (special.ndtr(_SCORES) - 0.5) * _CELLS)[0]
_ROUGH_LAW = _ROUGH_LAW.astype(np.float32)
_DOUBT = np.float32(8)  # cells
_ROUNDING = np.float32(4e-7 * _CELLS)  # more of them, for each unit of an obligor's shift


def draw_states(systemic: Systemic, points: Floats, specific: int, rng: np.random.Generator) -> States:
    """Draws by obligors, with `specific` consecutive rows for each scenario."""
    states = np.zeros((len(points) * specific, len(systemic.cutoffs)), np.uint8)
    drivers, words, doubts = systemic.drivers(points), *(np.zeros(_CHUNK // k, np.uint64) for k in (4, 8))
    _draw(
        systemic.cutoffs, systemic.strength, drivers, 1 / systemic.shocks(points), *systemic.in_single_precision,
        drivers.astype(np.float32), rng.integers(2**64, dtype=np.uint64), words, words.view(np.int16),
        np.empty(_CHUNK, np.float32), doubts, doubts.view(np.uint8), states,
    )  # fmt: skip
    return states


@kernel_part
def _word(key: np.uint64, number: int) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014). No word waits for the last, so many are made at once."""
    word = key + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _draw(
    cutoffs: Floats, strength: Floats, drivers: Floats, scales: Floats, rough_cutoffs: Singles, rough_strength: Singles,
    driver_of: NDArray[np.uint32], rough_drivers: Singles, key: np.uint64, words: NDArray[np.uint64],
    cells: NDArray[np.int16], shifts: Singles, eight_doubts: NDArray[np.uint64], doubts: States, states: States,
) -> None:  # fmt: skip
    """The five arrays before `states` are room to work in. `cells` and `doubts` are views of those before them."""
    (obligors, edges), specific, used = cutoffs.shape, len(states) // len(drivers), 0
    for first in range(0, obligors, _CHUNK):
        last = min(first + _CHUNK, obligors)
        for n in range(len(states)):
            m, row = n // specific, states[n, first:last]
            for k in range((len(row) + 3) // 4):
                words[k] = _word(key, used + k)
            used += _CHUNK
            _gather(rough_drivers[m], driver_of[first:last], rough_strength[first:last], shifts, doubts)
            for s in range(edges):
                _pass_cutoff(rough_cutoffs[s, first:last], np.float32(scales[m]), shifts, cells, row, doubts)
            for k in range((len(row) + 7) // 8):
                if not eight_doubts[k]:
                    continue
                for i in range(8 * k, min(8 * k + 8, len(row))):
                    if doubts[i]:
                        within = (_word(key, used) >> np.uint64(11)) / 2.0**53
                        place, row[i], used = 0.5 + (cells[i] + within) / _CELLS, 0, used + 1
                        shift = strength[first + i] * drivers[m, driver_of[first + i]]
                        for s in range(edges):
                            row[i] += place >= normal_tail(shift - cutoffs[first + i, s] * scales[m])


@kernel_part
def _gather(
    drivers: Singles, driver_of: NDArray[np.uint32], strength: Singles, shifts: Singles, doubts: States
) -> None:
    whole = len(strength) // 8 * 8
    for first in range(0, whole, 8):  # in eights, which is quicker than the processor's own gathering
        for k in range(8):
            shifts[np.uintp(first + k)] = drivers[driver_of[np.uintp(first + k)]]
    for i in range(whole, len(strength)):
        shifts[i] = drivers[driver_of[i]]
    for i in range(len(strength)):
        shifts[i], doubts[i] = strength[i] * shifts[i], 0


@kernel_part
def _pass_cutoff(
    cutoff: Singles, scale: np.float32, shifts: Singles, cells: NDArray[np.int16], states: States, doubts: States
) -> None:
    """Kept apart and free of branches, so that it is vectorised."""
    for i in range(len(cutoff)):
        score = cutoff[i] * scale - shifts[i]
        score = score if score < _REACH else _REACH
        score = score if score > -_REACH else -_REACH
        law = _ROUGH_LAW[0]
        for k in range(1, len(_ROUGH_LAW)):
            law = law * (score * score) + _ROUGH_LAW[k]
        gap = np.float32(cells[i]) - law * score
        states[i] += np.uint8(gap > 0)
        doubts[i] |= np.uint8(abs(gap) < _DOUBT + _ROUNDING * abs(shifts[i]))
