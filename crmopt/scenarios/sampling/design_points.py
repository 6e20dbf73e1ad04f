"""The directions in which a book's loss grows fastest: where its tail comes from.

Given a point u, take the loss as mean(u) + sd(u) * e, with e one more standard normal. The design
points are the local maxima of that loss on the sphere |(u, e)| = radius. They only guide sampling.
They cannot see a large loss that is very unlikely: `jumps` does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.tables import Tables, pays_to_tabulate
from crmopt.scenarios.kernels import conditional_law, kernel
from crmopt.scenarios.sampling.proposal import ShiftMixture
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile, Target
from crmopt.threads import blocks, in_order

_MOST_POINTS = 64
_SAME_DIRECTION = 0.95  # cosine
_LEAST_SHARE = 1e-4
_STEPS = 25
_UNCOVERED = 20.0  # times the weight of a draw at the likeliest point


@dataclass(frozen=True)
class DesignPoints:
    points: Floats
    shares: Floats  # of the tail, roughly
    loss: float  # the greatest found
    specific_part: float  # e over the radius: how much of the tail is bad luck of single names
    radius: float

    @property
    def likeliest(self) -> Floats:
        return np.asarray(self.points[np.argmax(self.shares)])


def tail_points(systemic: Systemic, exposure: Floats, target: Target) -> DesignPoints:
    """The design points of the target. A loss counts only up to it, or a huge name's variance would hide the rest."""
    return systemic.remembered(_tail_points, exposure, target)


def _tail_points(systemic: Systemic, exposure: Floats, target: Target) -> DesignPoints:
    state_loss = systemic.model.state_loss(exposure)
    if not isinstance(target, Quantile):
        radii, capped = [0.5, 1.5, 2.5, 3.5, 5.0, 7.0], systemic.capped(state_loss, abs(target.loss) or np.inf)
        losses = np.maximum.accumulate([_search(systemic, capped, radius).loss for radius in radii])
        return _with_weak_drivers(
            systemic, capped, _search(systemic, capped, float(np.interp(target.loss, losses, radii)))
        )
    design = _search(systemic, state_loss, max(float(special.ndtri(target.alpha)), 0.5))
    most = float(np.ptp(state_loss, axis=1).max())
    for _ in range(3):
        if not 0 < design.loss < 0.8 * most:
            break
        most = design.loss
        state_loss = systemic.capped(state_loss, most)
        design = _search(systemic, state_loss, design.radius)
    return _with_weak_drivers(systemic, state_loss, design)


def _with_weak_drivers(systemic: Systemic, state_loss: Floats, design: DesignPoints) -> DesignPoints:
    """A sector can hold a few percent of the tail without being a local maximum. Add those that no point covers."""
    slopes, factors, radius = systemic.driver_slopes, systemic.factor_count, design.radius
    if factors == 1:
        return design
    pull = np.bincount(systemic.driver_of, systemic.strength * (state_loss[:, 0] - state_loss[:, -1]), len(slopes))
    drivers = np.argsort(-np.abs(pull), kind="stable")[:_MOST_POINTS]
    # As the likeliest point, but with its factors turned to that driver.
    where = np.tile(np.append(design.likeliest, 0.0), (len(drivers), 1))
    length = max(float(np.linalg.norm(design.likeliest[:factors])), 0.7 * radius)
    where[:, :factors] = -length * np.sign(pull[drivers, None]) * _unit(slopes[drivers], slopes[drivers])
    where[:, -1] = np.sqrt(np.maximum(radius**2 - (where**2).sum(axis=1), 0))
    loss, gradient = _loss_and_gradient(systemic, state_loss, where)
    shortfall = _shortfall(design.loss, loss, gradient)
    shares = design.shares.max() * np.exp(special.log_ndtr(-radius - shortfall) - special.log_ndtr(-radius))
    mixture = ShiftMixture(design.points, design.shares, systemic.principal_axes)
    reached = where[:, :-1] * (1 + shortfall / radius)[:, None]
    rarity = mixture.likelihood_ratio(reached) / mixture.likelihood_ratio(design.likeliest[None])
    is_added = (rarity > _UNCOVERED) & (shares > _LEAST_SHARE)
    shares = np.append(design.shares, shares[is_added])
    return replace(design, points=np.vstack([design.points, where[is_added, :-1]]), shares=shares / shares.sum())


def _shortfall(level: float, loss: Floats, gradient: Floats) -> Floats:
    """How much further out each point would reach the level."""
    gap = np.maximum(level - loss, 0)
    return np.asarray(gap / np.maximum(np.linalg.norm(gradient, axis=1), gap / 10 + 1e-300))


def design_points(systemic: Systemic, exposure: Floats, radius: float) -> DesignPoints:
    return _search(systemic, systemic.model.state_loss(exposure), radius)


def _search(systemic: Systemic, state_loss: Floats, radius: float) -> DesignPoints:
    directions = _starts(systemic, state_loss)
    for step in range(_STEPS):
        loss, gradient = _loss_and_gradient(systemic, state_loss, radius * directions)
        ascent = _unit(gradient, directions)
        moved = ascent if step < 2 else _unit(directions + ascent, directions)  # damped: shorts make it cycle
        settled = np.abs(moved - directions).max() < 5e-3
        keep = _distinct(moved, loss)[: _MOST_POINTS if step >= 2 else None]
        directions, loss, gradient = moved[keep], loss[keep], gradient[keep]
        if settled:
            break
    # Each direction's share follows from the radius at which it would reach the greatest loss.
    shares = special.softmax(special.log_ndtr(-radius - _shortfall(loss[0], loss, gradient)))
    matters = shares >= _LEAST_SHARE
    shares, directions = shares[matters] / shares[matters].sum(), directions[matters]
    return DesignPoints(radius * directions[:, :-1], shares, float(loss[0]), float(shares @ directions[:, -1]), radius)


def _starts(systemic: Systemic, state_loss: Floats) -> Floats:
    """Each axis both ways, and the drivers of the largest obligors."""
    width, factors = systemic.dimension + 1, systemic.factor_count
    largest = np.argsort(-np.ptp(state_loss, axis=1), kind="stable")[:16]
    drivers = np.zeros((len(largest), width))
    drivers[:, :factors] = systemic.driver_slopes[systemic.driver_of[largest]]
    drivers *= np.sign(state_loss[largest, -1] - state_loss[largest, 0])[:, None]
    drivers[:, -1] = 1
    return np.vstack([np.eye(width), -np.eye(width)[:-1], _unit(drivers, drivers)])


def _unit(vectors: Floats, fallback: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(lengths > 0, vectors / np.where(lengths > 0, lengths, 1), fallback)


def _distinct(directions: Floats, loss: Floats) -> list[int]:
    cosines = directions @ directions.T
    kept: list[int] = []
    for index in np.argsort(-loss, kind="stable").tolist():
        if not (cosines[index, kept] > _SAME_DIRECTION).any():
            kept.append(index)
    return kept


def _loss_and_gradient(systemic: Systemic, state_loss: Floats, where: Floats) -> tuple[Floats, Floats]:
    points, luck = where[:, :-1], np.ascontiguousarray(where[:, -1])
    if pays_to_tabulate(systemic):
        tables = Tables.of_obligors(systemic, state_loss)
        (mean, variance), (of_mean, of_variance) = tables.moments(points), tables.slopes(points)
        sd = np.sqrt(variance)
        by_driver = of_mean + of_variance * (luck / np.where(sd > 0, 2 * sd, np.inf))[:, None]
        return mean + luck * sd, np.column_stack([by_driver @ systemic.driver_slopes, sd])
    shocks = systemic.shocks(points)
    by_obligor = Columns(systemic.driver_of, systemic.strength, len(systemic.driver_slopes))

    def block(rows: slice) -> tuple[Floats, Floats, Floats, Floats]:
        shifts = systemic.shifts(points[rows])
        loss, sd, by_shift, by_scale = _sensitivities(systemic.cutoffs, state_loss, shifts, shocks[rows], luck[rows])
        return loss, sd, by_obligor.sum(by_shift), by_scale

    parts = in_order(block, blocks(len(points), state_loss.size))
    loss, sd, by_driver, by_inverse_shock = map(np.concatenate, zip(*parts, strict=True))
    gradient = np.zeros_like(where)
    gradient[:, : systemic.factor_count] = by_driver @ systemic.driver_slopes
    if systemic.model.shock is not None:
        rate = (1 / systemic.shocks(points + 1e-4) - 1 / shocks) / 1e-4
        gradient[:, systemic.factor_count] = by_inverse_shock * rate
    gradient[:, -1] = sd
    return loss, gradient


@kernel
def _sensitivities(
    cutoffs: Floats, state_loss: Floats, shifts: Floats, shocks: Floats, luck: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """mean + luck * sd and sd at each point, and the former's derivatives by shift and by 1 / shock."""
    count, obligors = shifts.shape
    loss, sd, by_scale = np.empty(count), np.empty(count), np.empty(count)
    by_shift, variance_by_shift = np.empty((count, obligors)), np.empty(obligors)
    cumulative, densities = np.empty(cutoffs.shape), np.empty(cutoffs.shape)
    for m in range(count):
        total = variance = mean_by_scale = variance_by_scale = 0.0
        conditional_law(cutoffs, shifts[m], shocks[m], cumulative, densities)
        for i in range(obligors):
            best = state_loss[i, -1]
            first = second = first_rate = second_rate = first_scale = second_scale = 0.0
            for s in range(cutoffs.shape[1]):
                below, density = cumulative[i, s], densities[i, s]
                here, above = state_loss[i, s] - best, state_loss[i, s + 1] - best
                step, square_step = here - above, here * here - above * above
                first += below * step
                second += below * square_step
                first_rate += density * step
                second_rate += density * square_step
                first_scale += density * step * cutoffs[i, s]
                second_scale += density * square_step * cutoffs[i, s]
            total += best + first
            variance += second - first * first
            by_shift[m, i] = -first_rate
            variance_by_shift[i] = 2 * first * first_rate - second_rate
            mean_by_scale += first_scale
            variance_by_scale += second_scale - 2 * first * first_scale
        sd[m] = math.sqrt(max(variance, 0.0))
        loss[m] = total + luck[m] * sd[m]
        lever = luck[m] / (2 * sd[m]) if sd[m] > 0 else 0.0
        by_scale[m] = mean_by_scale + lever * variance_by_scale
        for i in range(obligors):
            by_shift[m, i] += lever * variance_by_shift[i]
    return loss, sd, by_shift, by_scale
