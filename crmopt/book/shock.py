"""The common shock W that multiplies every obligor's index and fattens joint tails."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.errors import InputError

# The trapezoid rule converges geometrically for smooth integrands against a normal density.
_SCORES = np.linspace(-9.0, 9.0, 361)
_SCORE_WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()
_TINY = 1e-100


@runtime_checkable
class Shock(Protocol):
    """The law of a positive common shock. A frozen `scipy.stats` distribution is one."""

    def ppf(self, q: Any, /) -> Any:
        """The value with probability `q` below it."""

    def isf(self, q: Any, /) -> Any:
        """The value with probability `q` above it."""


@dataclass(frozen=True)
class StudentShock:
    """W = sqrt(dof / chi-squared), which makes the copula Student's t."""

    dof: float

    def __post_init__(self) -> None:
        if not 1 <= self.dof < np.inf:
            raise InputError(
                f"dof is {self.dof:g}. Give a finite number of at least 1, or leave it out for the Gaussian copula."
            )

    def ppf(self, q: Any, /) -> Any:
        return np.sqrt(self.dof / np.maximum(2 * special.gammainccinv(self.dof / 2, q), _TINY))

    def isf(self, q: Any, /) -> Any:
        return np.sqrt(self.dof / np.maximum(2 * special.gammaincinv(self.dof / 2, q), _TINY))


def check_shock(shock: object) -> None:
    if not isinstance(shock, Shock) or not np.all(np.asarray(shock.ppf(np.array([1e-9, 0.5]))) > 0):
        raise InputError(
            "The shock must be a positive random variable with `ppf` and `isf` methods. "
            "Use a frozen scipy.stats law such as scipy.stats.lognorm(0.3)."
        )


def shock_at(shock: Shock, scores: Floats) -> Floats:
    """W as a rising function of a standard normal score, accurate in both tails."""
    mass = special.ndtr(-np.abs(scores))
    high = scores > 0
    values = np.empty_like(scores)
    values[high] = shock.isf(mass[high])
    values[~high] = shock.ppf(mass[~high])
    return np.clip(values, _TINY, 1 / _TINY)


def shock_quadrature(shock: Shock | None) -> tuple[Floats, Floats]:
    """Values of W and weights that integrate over its law."""
    if shock is None:
        return np.ones(1), np.ones(1)
    return shock_at(shock, _SCORES), _SCORE_WEIGHTS


def index_quantile(shock: Shock | None, probability: Floats) -> Floats:
    """Quantiles of the index W times a standard normal."""
    quantile: Floats = special.ndtri(probability)
    inner = np.isfinite(quantile) & (quantile != 0)
    if shock is None or not inner.any():
        return quantile
    masses, which = np.unique(np.minimum(probability, 1 - probability)[inner], return_inverse=True)
    depth = -special.stdtrit(shock.dof, masses) if isinstance(shock, StudentShock) else _mixture_depth(shock, masses)
    quantile[inner] = np.sign(quantile[inner]) * depth[which]
    return quantile


def _mixture_depth(shock: Shock, masses: Floats) -> Floats:
    """The c > 0 with P(W Z < -c) equal to each mass."""
    from scipy.optimize.elementwise import find_root

    values, weights = shock_quadrature(shock)

    def excess(log_depth: Floats, mass: Floats) -> Any:
        return special.ndtr(-np.exp(log_depth)[..., None] / values) @ weights / mass - 1

    normal = np.log(-special.ndtri(masses))
    bracket = normal + np.log(values.min()) - 1, normal + np.log(values.max()) + 1
    return np.asarray(np.exp(find_root(excess, bracket, args=(masses,)).x))
