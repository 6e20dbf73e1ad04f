"""The systemic part of a credit model, as a function of one standard normal vector.

A point's coordinates are the whitened factors, then the normal score of the common shock, then the
noise of the LGD law, the last two where the model has them. Sampling, shifting and quadrature
therefore need to know only independent standard normals. Low is bad in the shock's coordinate too.
"""

import copy
import hashlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import special

from crmopt.arrays import Floats, Ints, distinct_rows
from crmopt.book.book import Book
from crmopt.book.losses import DEFAULT, CreditModel
from crmopt.book.shock import index_quantile, shock_at, shock_quadrature
from crmopt.errors import InputError
from crmopt.scenarios.kernels import kernel, normal_tail

Rows = Ints | slice
Found = TypeVar("Found")
ALL = slice(None)

_MOST_REMEMBERED = 64
_LEAST_SPECIFIC_SD = 1e-7  # keeps an obligor that the factors fully explain out of 0/0
_NEGLIGIBLE_VARIANCE = 1e-12
_FAR = 1e150  # stands for an infinite threshold, so that products stay defined
_last: list["Systemic | None"] = [None]  # one run asks for the same many times


class Systemic:
    """P(obligor i ends in state s or worse | point) = Phi(cutoffs[i, s] / shock - shift[i])."""

    def __init__(self, model: CreditModel) -> None:
        self.model = model
        explained = ((model.loadings @ model.factor_correlation) * model.loadings).sum(axis=1)
        specific_sd = np.sqrt(np.maximum(1 - explained, _LEAST_SPECIFIC_SD**2))
        thresholds = index_quantile(model.shock, _cumulative(model.probabilities))
        self.cutoffs: Floats = np.clip(thresholds / specific_sd[:, None], -_FAR, _FAR)

        # An obligor with no loadings still needs a driver for a systematic LGD: the first factor.
        directions = model.loadings / np.sqrt(np.where(explained > 0, explained, 1))[:, None]
        if model.lgd_law.is_systematic:
            directions[explained <= 0] = np.eye(len(model.factors))[0]
        first, self.driver_of = distinct_rows(directions)
        mean, root = _factor_law(model)
        self._directions: Floats = directions[first]
        self._driver_mean: Floats = directions[first] @ mean
        self.driver_slopes = _without_idle_axes(directions[first] @ root)
        self.strength: Floats = np.sqrt(np.maximum(explained, 0)) / specific_sd

        self.factor_count: int = self.driver_slopes.shape[1]
        self.dimension: int = self.factor_count + (model.shock is not None) + model.lgd_law.has_noise
        self._lgd_levels = model.lgd_law.levels(model.unit_loss[:, DEFAULT])
        self._found: dict[Hashable, tuple[Any]] = {}

    @classmethod
    def of(cls, book: Book) -> "Systemic":
        if not isinstance(book.losses, CreditModel):
            raise InputError("This needs a credit model, and the book has only scenarios. Give PDs or ratings.")
        if not (last := _last[0]) or last.model is not book.losses:
            last = _last[0] = cls(book.losses)
        return last

    def of_obligors(self, obligors: Ints) -> tuple["Systemic", Ints]:
        """The model of these sorted obligors alone, on the same points; and their positions."""
        model, part = self.model, object.__new__(Systemic)
        positions = np.flatnonzero(np.isin(model.obligor, obligors))
        own = replace(
            model, obligor=np.searchsorted(obligors, model.obligor[positions]), unit_loss=model.unit_loss[positions],
            unit_loss_sd=model.unit_loss_sd[positions], probabilities=model.probabilities[obligors],
            loadings=model.loadings[obligors],
        )  # fmt: skip
        vars(part).update({name: value for name, value in vars(self).items() if not hasattr(Systemic, name)})
        part.model, part._lgd_levels, part._found = own, self._lgd_levels[positions], {}
        part.cutoffs, part.strength = self.cutoffs[obligors], self.strength[obligors]
        part.driver_of = self.driver_of[obligors]
        return part, positions

    def by_drivers(self) -> "Systemic":
        """The same Gaussian model, on points whose coordinates are the drivers themselves."""
        view, count = copy.copy(self), len(self.driver_slopes)
        view.driver_slopes, view._driver_mean, view._found = np.eye(count), np.zeros(count), {}
        view.factor_count = view.dimension = count
        return view

    def remembered(self, find: Callable[..., Found], exposure: Floats, *options: Hashable) -> Found:
        """``find(self, exposure, *options)``, for a small answer that one run asks for again and again."""
        key = find, hashlib.sha256(np.ascontiguousarray(exposure).data).digest(), options
        if (known := self._found.get(key)) is None:
            self._found = dict(list(self._found.items())[-_MOST_REMEMBERED:])
            known = self._found[key] = (find(self, exposure, *options),)
        return cast(Found, known[0])

    def drivers(self, points: Floats) -> Floats:
        """Points by drivers: the distinct combinations of factors that obligors load on."""
        return points[:, : self.factor_count] @ self.driver_slopes.T + self._driver_mean

    def factors(self, points: Floats) -> Floats:
        """Points by the model's factors. What moves no obligor is at its mean."""
        mean, root = _factor_law(self.model)
        directions = self._directions @ root
        return np.asarray(
            mean + (root @ np.linalg.pinv(directions) @ self.driver_slopes @ points[:, : self.factor_count].T).T
        )

    def shifts(self, points: Floats, obligors: Rows = ALL) -> Floats:
        """Points by obligors: the systematic part of the index, in units of the specific part."""
        return _spread(self.drivers(points), self.driver_of[obligors], self.strength[obligors])

    def shocks(self, points: Floats) -> Floats:
        if self.model.shock is None:
            return np.ones(len(points))
        return shock_at(self.model.shock, -points[:, self.factor_count])

    def probabilities(self, points: Floats, obligors: Rows = ALL) -> Floats:
        """Points by obligors by states, with small probabilities accurate at both ends."""
        return _probabilities(self.cutoffs[obligors], self.shifts(points, obligors), self.shocks(points))

    def lgd_moments(self, points: Floats, positions: Rows = ALL) -> tuple[Floats, Floats]:
        """Points by positions: the mean and variance of the loss on default, per unit."""
        every = np.arange(len(self._lgd_levels))[positions]
        return self.lgd_moments_at(points, np.arange(len(points))[:, None], every)

    def lgd_moments_at(self, points: Floats, rows: Ints, positions: Ints) -> tuple[Floats, Floats]:
        """The same for pairs of a point and a position."""
        model, law, driver = self.model, self.model.lgd_law, np.zeros(1)
        if law.is_systematic:
            driver = self.drivers(points)[rows, self.driver_of[model.obligor[positions]]]
        noise = -points[rows, -1] if law.has_noise else np.zeros(1)
        mean, variance = law.moments(self._lgd_levels[positions], model.unit_loss_sd[positions, DEFAULT], driver, noise)
        shape = np.broadcast_shapes(rows.shape, positions.shape)
        return np.broadcast_to(mean, shape), np.broadcast_to(variance, shape)

    def unit_moments(self, point: Floats) -> tuple[Floats, Floats]:
        """Positions by states: the mean and variance of the loss per unit, at one point."""
        mean, variance = self.model.unit_loss.copy(), self.model.unit_loss_sd**2
        (mean[:, DEFAULT],), (variance[:, DEFAULT],) = self.lgd_moments(point[None])
        return mean, variance

    def state_moments(self, exposure: Floats, point: Floats) -> tuple[Floats, Floats]:
        """Obligors by states: the mean and variance of the loss, at one point."""
        (mean, variance), held = self.unit_moments(point), exposure[:, None]
        return self.model.by_obligor(held * mean), self.model.by_obligor(held**2 * variance)

    def capped(self, state_loss: Floats, most: float) -> Floats:
        """Obligors by states, with no loss further than `most` from that in the obligor's likeliest state."""
        usual = np.take_along_axis(state_loss, self.marginal_probabilities.argmax(axis=1)[:, None], axis=1)
        return np.clip(state_loss, usual - most, usual + most)

    @cached_property
    def in_single_precision(self) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.uint32]]:
        """The cutoffs by state, the strengths and each obligor's driver, as compact arrays."""
        cutoffs = np.ascontiguousarray(np.clip(self.cutoffs.T, -1e30, 1e30), np.float32)
        return cutoffs, self.strength.astype(np.float32), self.driver_of.astype(np.uint32)

    @cached_property
    def marginal_probabilities(self) -> Floats:
        """Obligors by states, over all scenarios that a stress leaves open."""
        if not self.model.fixed_factors:
            return self.model.probabilities
        centre = self.shifts(np.zeros((1, self.dimension))).T
        spread = np.sqrt(1 + self.strength**2 * (self.driver_slopes**2).sum(axis=1)[self.driver_of])[:, None]
        cumulative = sum(
            weight * special.ndtr((self.cutoffs / shock - centre) / spread)
            for shock, weight in zip(*shock_quadrature(self.model.shock), strict=True)
        )
        return np.asarray(np.maximum(np.diff(cumulative, axis=1, prepend=0.0, append=1.0), 0))

    @cached_property
    def principal_axes(self) -> Floats:
        """Orthonormal rows, those that move the obligors most first: Sobol points are best there."""
        count = self.factor_count
        axes = np.eye(self.dimension)
        pull = self.driver_slopes.T * np.bincount(self.driver_of, self.strength**2)
        axes[:count, :count] = np.linalg.eigh(pull @ self.driver_slopes)[1].T[::-1]
        return axes[[0, *range(count, self.dimension), *range(1, count)]]


@kernel
def _spread(drivers: Floats, driver_of: Ints, strength: Floats) -> Floats:
    shifts = np.empty((len(drivers), len(strength)))
    for m in range(len(drivers)):
        for i in range(len(strength)):
            shifts[m, i] = strength[i] * drivers[m, np.uintp(driver_of[i])]
    return shifts


@kernel
def _probabilities(cutoffs: Floats, shifts: Floats, shocks: Floats) -> Floats:
    obligors, edges = cutoffs.shape
    chances = np.empty((len(shifts), obligors, edges + 1))
    for m in range(len(shifts)):
        for i in range(obligors):
            # The distribution function as 0 or 1 plus a small part, so that no difference cancels.
            whole = small = 0.0
            for s in range(edges):
                edge = cutoffs[i, s] / shocks[m] - shifts[m, i]
                next_whole, next_small = (1.0, -normal_tail(edge)) if edge > 0 else (0.0, normal_tail(-edge))
                chances[m, i, s] = (next_whole - whole) + (next_small - small)
                whole, small = next_whole, next_small
            chances[m, i, edges] = (1 - whole) - small
    return chances


def _cumulative(probabilities: Floats) -> Floats:
    """P(state s or worse) for all states but the best; exactly 1 where nothing lies above."""
    above = np.cumsum(probabilities[:, ::-1], axis=1)[:, -2::-1]
    return np.where(above > 0, np.minimum(np.cumsum(probabilities, axis=1)[:, :-1], 1), 1.0)


def _factor_law(model: CreditModel) -> tuple[Floats, Floats]:
    """The factors' mean and a root of their covariance, given those that a stress fixes."""
    covariance = model.factor_correlation
    mean = np.zeros(len(covariance))
    if model.fixed_factors:
        fixed = [model.factors.index(name) for name in model.fixed_factors]
        values = np.array(list(model.fixed_factors.values()))
        gain = covariance[:, fixed] @ np.linalg.pinv(covariance[np.ix_(fixed, fixed)], hermitian=True)
        mean, covariance = gain @ values, covariance - gain @ covariance[fixed]
        if not np.allclose(mean[fixed], values, atol=1e-6):
            raise InputError("The stress is impossible: it sets perfectly correlated factors apart. Fix fewer.")
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] > _NEGLIGIBLE_VARIANCE:
        return mean, np.asarray(np.linalg.cholesky(covariance), dtype=float)  # keeps loadings' signs
    return mean, axes * np.sqrt(np.where(variances > _NEGLIGIBLE_VARIANCE, variances, 0))


def _without_idle_axes(slopes: Floats) -> Floats:
    """Drop the directions that move no obligor, but keep one axis."""
    used = slopes.any(axis=0)
    if not used.any():
        return np.zeros((len(slopes), 1))
    slopes = slopes[:, used]
    variances, axes = np.linalg.eigh(slopes.T @ slopes)
    live = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
    if not live.all():
        slopes = slopes @ axes[:, live]
        slopes *= np.where(slopes.sum(axis=0) < 0, -1, 1)
    return np.ascontiguousarray(slopes)
