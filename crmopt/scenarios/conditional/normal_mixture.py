"""A weighted mixture of normal laws: the loss under the central limit approximation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.kernels import INV_SQRT_2PI


@dataclass(frozen=True)
class NormalMixture:
    mean: Floats
    sd: Floats  # positive
    weights: Floats

    def split(self, level: float) -> tuple[Floats, Floats, Floats]:
        """For each component: how many sds its mean lies above `level`, P(above it), and phi there."""
        score = np.clip((self.mean - level) / self.sd, -38, 38)
        return score, special.ndtr(score), INV_SQRT_2PI * np.exp(-0.5 * score**2)

    def stop_losses(self, level: float) -> Floats:
        _, above, density = self.split(level)
        return (self.mean - level) * above + self.sd * density

    def var(self, alpha: float) -> float:
        """Newton's method on the log of the tail's chance; bisection wherever that does not close in."""
        low, high = float((self.mean - 9 * self.sd).min()), float((self.mean + 9 * self.sd).max())
        mass, close, last = 1 - alpha, 1e-15 * (high - low), high - low
        if low == high or self.weights.sum() <= mass:
            return low
        stride = max(len(self.mean) // 1024, 1) | 1
        some = np.argsort(-self.mean[::stride]) * stride
        level = float(self.mean[some[min(int((stride * np.cumsum(self.weights[some]) < mass).sum()), len(some) - 1)]])
        for _ in range(500):
            _, above, density = self.split(level)
            tail, slope = float(self.weights @ above), float(self.weights @ (density / self.sd))
            low, high = (level, high) if tail > mass else (low, level)
            step = math.log(tail / mass) * tail / slope if min(tail, mass) > 0 and slope > 1e-200 else math.inf
            if abs(tail - mass) <= 1e-8 * mass and low <= level + step <= high:
                return level + step
            if high - low <= max(close, 4 * math.ulp(level)):
                break
            step = step if low < level + step < high and abs(step) < last / 2 else (low + high) / 2 - level
            level, last = level + step, abs(step)
        return level
