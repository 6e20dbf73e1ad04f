"""ES by the samplers that a quant would write: plain draws, and Glasserman and Li's (2005) two steps.

They take a Gaussian book with fixed losses, and one position and one driver for each obligor. All are threaded loops.
"""

import math

import numba
import numpy as np
from scipy import optimize, special

import crmopt as cr

CHUNK = 250


class Plain:
    def __init__(self, book: cr.Book) -> None:
        model = book.losses
        self.root = np.linalg.cholesky(model.factor_correlation)
        self.driver, loading = np.abs(model.loadings).argmax(axis=1), model.loadings.sum(axis=1)
        specific_sd = np.sqrt(1 - loading**2)
        thresholds = special.ndtri(np.minimum(np.cumsum(model.probabilities, axis=1)[:, :-1], 1))
        self.cutoffs, self.slope = thresholds / specific_sd[:, None], loading / specific_sd
        self.loss = model.unit_loss * book.exposure[:, None]

    def shift_towards(self, level: float) -> np.ndarray:
        """The factors that maximise Chernoff's bound on the tail, times their density."""

        def cost(z: np.ndarray) -> float:
            chances = np.empty(self.loss.shape)
            _chances(self.cutoffs, self.slope * (self.root @ z)[self.driver], chances)
            theta, cumulant = _twist(chances, self.loss, level, np.empty(self.loss.shape))
            return theta * level - cumulant + z @ z / 2

        return optimize.minimize(cost, np.zeros(len(self.root)), method="L-BFGS-B", options={"ftol": 1e-5}).x

    def es(self, alpha: float, draws: int, level: float | None = None, twist: bool = False) -> tuple[float, float]:
        """With its standard error. With a `level` to aim at, the factors are shifted."""
        shift = np.zeros(len(self.root)) if level is None else self.shift_towards(level)
        z = shift + np.random.default_rng(1).standard_normal((draws, len(shift)))
        book = z @ self.root.T, self.driver, self.slope, self.cutoffs, self.loss
        losses, ratios = _twisted_loop(*book, level) if twist else (_plain_loop(*book), 1.0)
        weights, order = ratios * np.exp(shift @ shift / 2 - z @ shift), np.argsort(-losses)
        var = losses[order[np.searchsorted(np.cumsum(weights[order]), draws * (1 - alpha))]]
        excess = weights * np.maximum(losses - var, 0) / (1 - alpha)
        return var + excess.mean(), excess.std() / np.sqrt(draws)


@numba.njit(parallel=True)
def _plain_loop(factors, driver, slope, cutoffs, loss):
    losses = np.zeros(len(factors))
    for chunk in numba.prange(len(factors) // CHUNK):
        np.random.seed(chunk)  # noqa: NPY002
        for n in range(CHUNK * chunk, CHUNK * (chunk + 1)):
            for j in range(len(driver)):
                index = slope[j] * factors[n, driver[j]] + np.random.standard_normal()  # noqa: NPY002
                state = cutoffs.shape[1]
                while state > 0 and index <= cutoffs[j, state - 1]:
                    state -= 1
                losses[n] += loss[j, state]
    return losses


@numba.njit(parallel=True)
def _twisted_loop(factors, driver, slope, cutoffs, loss, level):
    losses, ratios = np.zeros(len(factors)), np.empty(len(factors))
    for chunk in numba.prange(len(factors) // CHUNK):
        np.random.seed(chunk)  # noqa: NPY002
        chances, tilted = np.empty(loss.shape), np.empty(loss.shape)
        for n in range(CHUNK * chunk, CHUNK * (chunk + 1)):
            _chances(cutoffs, slope * factors[n][driver], chances)
            theta, cumulant = _twist(chances, loss, level, tilted)
            for j in range(len(driver)):
                left, state = np.random.random(), cutoffs.shape[1]  # noqa: NPY002
                while state > 0 and left > tilted[j, state]:
                    left, state = left - tilted[j, state], state - 1
                losses[n] += loss[j, state]
            ratios[n] = math.exp(cumulant - theta * losses[n])
    return losses, ratios


@numba.njit
def _chances(cutoffs, shifts, chances):
    for j in range(len(shifts)):
        last = 0.0
        for s in range(cutoffs.shape[1]):
            below = 0.5 * math.erfc((shifts[j] - cutoffs[j, s]) / math.sqrt(2))
            chances[j, s], last = below - last, below
        chances[j, -1] = 1 - last


@numba.njit
def _twist(chances, loss, level, tilted):
    """Tilt the chances until the mean loss is the level, if it is less. Returns theta and the cumulant there."""
    theta, largest = 0.0, np.abs(loss).max()
    for _ in range(100):
        cumulant = mean = variance = 0.0
        for j in range(len(loss)):
            total = first = second = 0.0
            for s in range(loss.shape[1]):
                tilted[j, s] = mass = chances[j, s] * (math.exp(theta * loss[j, s]) if theta else 1.0)
                total, first, second = total + mass, first + mass * loss[j, s], second + mass * loss[j, s] ** 2
            for s in range(loss.shape[1]):
                tilted[j, s] /= total
            cumulant, mean = cumulant + math.log(total), mean + first / total
            variance += second / total - (first / total) ** 2
        if abs(level - mean) < 0.1 * math.sqrt(variance) or (mean > level and not theta):
            break
        theta = max(theta + min((level - mean) / variance, 2 / largest), 0.0)
    return theta, cumulant
