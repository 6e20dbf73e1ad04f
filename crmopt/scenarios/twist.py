"""The exponential twist of the obligors' states, for tails that single names drive.

References
----------
Glasserman and Li (2005), as set out in Huang (2009), section 3.2.4.
"""

import math
from dataclasses import dataclass

import numpy as np

from crmopt.arrays import Floats
from crmopt.scenarios.compiled import conditional_law, kernel
from crmopt.scenarios.states import States
from crmopt.scenarios.systemic import Systemic

UNTWISTED_SHARE = 0.1  # bounds the likelihood ratio, also for holdings that the twist was not aimed at
DRAWS_PER_TWIST = 8  # finding a scenario's twist costs about this many draws
_STEEPEST = 25.0  # theta times the typical obligor's range of losses
_HIGHEST_EXPONENT = 500.0


@dataclass(frozen=True)
class Twist:
    """Tilt each scenario's states until the loss of `state_loss` has mean `level`, if it is lower."""

    state_loss: Floats  # obligors by states
    level: float

    def draw(
        self, systemic: Systemic, points: Floats, specific: int, rng: np.random.Generator
    ) -> tuple[States, Floats]:
        """States, `specific` rows for each scenario, and each row's likelihood ratio."""
        cutoffs, shifts, shocks = systemic.cutoffs, systemic.shifts(points), systemic.shocks(points)
        uniforms = rng.random((len(shifts) * specific, len(cutoffs) + 1))
        worst = self.state_loss.max(axis=1, keepdims=True)
        ranges = np.ptp(self.state_loss, axis=1)
        scale = ranges.max() or 1.0
        typical = np.median(ranges[ranges > 0]) / scale if ranges.any() else 1.0
        loss, level = (self.state_loss - worst) / scale, (self.level - worst.sum()) / scale
        steepest = min(_STEEPEST / typical, _HIGHEST_EXPONENT)
        return _draw_twisted(cutoffs, shifts, shocks, loss, level, steepest, uniforms)


@kernel
def _tilt(plain: Floats, loss: Floats, theta: float, tilted: Floats) -> tuple[float, float, float]:
    """Fill `tilted`; return the cumulant generating function and its first two derivatives."""
    value = mean = variance = 0.0
    for i in range(plain.shape[0]):
        total = first = second = 0.0
        for s in range(plain.shape[1]):
            mass = plain[i, s]
            if theta > 0 and loss[i, s] < 0:
                mass *= math.exp(theta * loss[i, s])
            tilted[i, s] = mass
            total += mass
            first += mass * loss[i, s]
            second += mass * loss[i, s] ** 2
        for s in range(plain.shape[1]):
            tilted[i, s] /= total
        if theta > 0:
            value += math.log(total)
        mean += first / total
        variance += second / total - (first / total) ** 2
    return value, mean, max(variance, 0.0)


@kernel
def _aim_tilt(plain: Floats, loss: Floats, level: float, steepest: float, tilted: Floats) -> tuple[float, float]:
    """Theta and the cumulant generating function there. Any theta is unbiased, so a rough one serves."""
    theta, low, high = 0.0, 0.0, steepest
    value, mean, variance = _tilt(plain, loss, theta, tilted)
    if mean >= level:
        return theta, value
    origin = mean - math.sqrt(variance)
    for _ in range(12):
        if (mean - level) ** 2 <= 0.1 * variance:
            break
        low, high = (theta, high) if mean < level else (low, theta)
        # The tilted mean grows about exponentially, so take Newton's step on its logarithm.
        theta += math.log((level - origin) / (mean - origin)) * (mean - origin) / variance
        if not low < theta < high:
            theta = min(0.5 * (low + high), 2 * low + 4)
        value, mean, variance = _tilt(plain, loss, theta, tilted)
    return theta, value


@kernel
def _draw_twisted(
    cutoffs: Floats, shifts: Floats, shocks: Floats, loss: Floats, level: float, steepest: float, uniforms: Floats
) -> tuple[States, Floats]:
    obligors, edges = cutoffs.shape
    specific = len(uniforms) // len(shifts)
    states, ratios = np.empty((len(uniforms), obligors), np.uint8), np.empty(len(uniforms))
    plain, tilted = np.empty(loss.shape), np.empty(loss.shape)
    cumulative, density = np.empty(cutoffs.shape), np.empty(cutoffs.shape)
    for m in range(len(shifts)):
        conditional_law(cutoffs, shifts[m], shocks[m], cumulative, density)
        for i in range(obligors):
            previous = 0.0
            for s in range(edges):
                below = max(cumulative[i, s], previous)
                plain[i, s], previous = below - previous, below
            plain[i, edges] = max(1 - previous, 0.0)
        theta, cumulant = _aim_tilt(plain, loss, level, steepest, tilted)
        for n in range(m * specific, (m + 1) * specific):
            law = plain if uniforms[n, obligors] < UNTWISTED_SHARE else tilted
            total = 0.0
            for i in range(obligors):
                state, below = 0, 0.0
                for s in range(edges):
                    below += law[i, s]
                    state += uniforms[n, i] >= below
                states[n, i] = state
                total += loss[i, state]
            twisted = math.exp(min(theta * total - cumulant, _HIGHEST_EXPONENT))
            ratios[n] = 1 / (UNTWISTED_SHARE + (1 - UNTWISTED_SHARE) * twisted)
    return states, ratios
