"""Conditional moments by table, so that a scenario costs the number of drivers and not of positions.

Given the factors, an obligor's moments are smooth functions of its own driver. They are worked out at Chebyshev
nodes and added up by driver. Each position's part of any weighted sum over scenarios costs one more pass.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from crmopt.arrays import Floats, Ints
from crmopt.cluster import streamed
from crmopt.scenarios.kernels import kernel, kernel_part, normal_law
from crmopt.scenarios.systemic import Systemic
from crmopt.threads import in_order

_REACH = 8.5  # a driver beyond this has a chance of 1e-17, and counts as if it were here
_CELLS = 4096
_STEEPEST = 2.0  # a loading of 0.89
_FEWEST_OBLIGORS = 1500
_OBLIGORS_A_DRIVER = 8
_BLOCK = 2048
_VERY_LARGE = 50_000  # positions
_KEPT = 3
_recent: list["Tables"] = []  # one run asks for the same many times


def pays_to_tabulate(systemic: Systemic) -> bool:
    fewest = max(_FEWEST_OBLIGORS, _OBLIGORS_A_DRIVER * len(systemic.driver_slopes))
    centre = systemic.drivers(np.zeros((1, systemic.dimension)))  # which a stress moves
    return len(systemic.strength) >= fewest and np.abs(centre).max() <= _REACH / 2 and is_gentle(systemic)


def is_gentle(systemic: Systemic) -> bool:
    """Whether each obligor's moments are a gentle function of one driver."""
    model = systemic.model
    return not (model.shock or model.lgd_law.is_systematic) and bool(systemic.strength.max() <= _STEEPEST)


@cache
def _interpolation(count: int) -> tuple[Floats, Floats]:
    """The nodes, and the matrix that takes values there to an even grid."""
    nodes = chebyshev.chebpts1(count)
    spread = chebyshev.chebvander(np.linspace(-1, 1, _CELLS + 1), count - 1) @ np.linalg.inv(
        chebyshev.chebvander(nodes, count - 1)
    )
    return _REACH * nodes, spread


class Tables:
    """Of holdings that lose `loss`, with the variance `noise`: both are holdings by states."""

    def __init__(self, systemic: Systemic, obligor: Ints, loss: Floats, noise: Floats) -> None:
        self._systemic, self._obligor, self._loss, self._noise = systemic, obligor, loss, noise
        count = len(systemic.strength)
        self._whole: list[Any] = [
            np.column_stack([np.bincount(obligor, column, count) for column in t.T]) for t in (loss, noise)
        ]
        self._nodes, self._spread = _interpolation(int(np.clip(16 + 36 * systemic.strength.max(), 32, 88)))
        driver = systemic.driver_of[obligor]
        order = np.argsort(driver, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(driver))[:-1])
        self._blocks = [(d, rows[k : k + _BLOCK]) for d, rows in enumerate(groups) for k in range(0, len(rows), _BLOCK)]
        sums = np.zeros((2, len(systemic.driver_slopes), len(self._nodes)))
        for d, _, total in self._pass(_total):
            sums[:, d] += total
        self._grid = np.ascontiguousarray((sums @ self._spread.T).transpose(1, 2, 0))

    @classmethod
    def of(cls, systemic: Systemic, exposure: Floats) -> "Tables":
        model, held = systemic.model, exposure[:, None]
        return cls._kept(systemic, model.obligor, held * model.unit_loss, (held * model.unit_loss_sd) ** 2)

    @classmethod
    def of_obligors(cls, systemic: Systemic, state_loss: Floats) -> "Tables":
        return cls._kept(systemic, np.arange(len(state_loss)), state_loss, np.zeros(state_loss.shape))

    @classmethod
    def _kept(cls, systemic: Systemic, obligor: Ints, loss: Floats, noise: Floats) -> "Tables":
        for known in _recent:
            own = known._obligor, known._loss, known._noise
            if known._systemic is systemic and all(map(np.array_equal, own, (obligor, loss, noise))):
                return known
        _recent[:] = [made := cls(systemic, obligor, loss, noise), *(t for t in _recent if t._systemic is systemic)][
            :_KEPT
        ]
        return made

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the whole loss at each point."""
        sums = np.zeros((2, len(points)))
        _look_up(self._grid, self._systemic.drivers(points), sums)
        return sums[0], np.maximum(sums[1], 0)

    def slopes(self, points: Floats) -> Floats:
        """Of the mean and of the variance, by points by drivers."""
        places = np.clip((self._systemic.drivers(points) + _REACH) * (_CELLS / 2 / _REACH), 0, _CELLS - 1).astype(
            np.intp
        )
        drivers = np.arange(len(self._grid))
        return np.asarray(
            np.moveaxis(self._grid[drivers, places + 1] - self._grid[drivers, places], 2, 0) * (_CELLS / 2 / _REACH)
        )

    def on_nodes(self, points: Floats, weights: Floats) -> Floats:
        """Sets of weights on the points, as weights on each driver's nodes: drivers by sets by nodes."""
        return np.asarray(
            _spread_out(self._systemic.drivers(points), np.ascontiguousarray(weights.T)).swapaxes(1, 2) @ self._spread
        )

    def by_holding(self, weights: Floats) -> Floats:
        """Sums by holdings. The weights are drivers by sums by orders by nodes.

        The orders are the holding's mean, its covariance with the whole loss, and its third joint cumulant with it.
        """
        found = np.empty((weights.shape[1], len(self._obligor)))
        flat = weights.reshape(*weights.shape[:2], -1)
        for _, rows, sums in self._pass(partial(_weighted, flat)):
            found[:, rows] = sums
        return found

    def _pass(self, reduce: Callable[[int, Floats], Floats]) -> Iterator[tuple[int, Ints, Floats]]:
        """On the cluster, if there is one and the book is very large."""
        systemic, losses = self._systemic, (self._loss, self._noise, self._whole[0], self._whole[1])
        work = partial(_reduced, reduce, self._obligor, systemic.cutoffs, systemic.strength, self._nodes, *losses)
        outcomes = (streamed if len(self._obligor) >= _VERY_LARGE else in_order)(work, self._blocks)
        return ((*block, outcome) for block, outcome in zip(self._blocks, outcomes, strict=True))


def _reduced(
    reduce: Callable[[int, Floats], Floats], obligor: Ints, cutoffs: Floats, strength: Floats, nodes: Floats,
    loss: Floats, noise: Floats, whole: Floats, whole_noise: Floats, block: tuple[int, Ints],
) -> Floats:  # fmt: skip
    (driver, rows), own = block, obligor[block[1]]
    table = np.empty((3, len(nodes), len(rows)))
    steps = _steps(loss[rows], noise[rows], whole[own], whole_noise[own])
    _cumulants(cutoffs[own].T.copy(), strength[own], nodes, steps, loss[rows, -1], np.empty((7, len(rows))), table)
    return reduce(driver, table)


def _total(driver: int, table: Floats) -> Floats:
    return np.asarray(table[:2].sum(axis=2))


def _weighted(weights: Floats, driver: int, table: Floats) -> Floats:
    return np.asarray(weights[driver] @ table.reshape(weights.shape[2], -1))


def _steps(loss: Floats, noise: Floats, whole: Floats, whole_noise: Floats) -> Floats:
    """States by five raw moments by holdings: what each gains from the next state, and its value in the best.

    They are of a holding's loss a and its obligor's b, from the best state: a, b, ab, bb and abb.
    """
    own, whole = (loss - loss[:, -1:]).T, (whole - whole[:, -1:]).T
    square = whole**2 + whole_noise.T
    steps = np.stack([own, whole, own * whole + noise.T, square, own * square + 2 * whole * noise.T], axis=1)
    steps[:-1] -= steps[1:]
    return np.ascontiguousarray(steps)


@kernel
def _cumulants(
    cutoffs: Floats, strength: Floats, nodes: Floats, steps: Floats, best: Floats, room: Floats, table: Floats
) -> None:
    """Fill in the table: orders by nodes by holdings."""
    below, count = room[5], len(strength)
    for k in range(len(nodes)):
        for moment in range(5):
            for j in range(count):
                room[moment, j] = steps[len(cutoffs), moment, j]
        for s in range(len(cutoffs)):
            for j in range(count):
                below[j] = cutoffs[s, j] - strength[j] * nodes[k]
            normal_law(below, room[6])
            for moment in range(5):
                for j in range(count):
                    room[moment, j] += steps[s, moment, j] * below[j]
        for j in range(count):
            a, b, ab = room[0, j], room[1, j], room[2, j]
            table[0, k, j], table[1, k, j] = best[j] + a, ab - a * b
            table[2, k, j] = room[4, j] - 2 * b * ab - a * room[3, j] + 2 * a * b * b


@kernel_part
def _cell(driver: float) -> tuple[int, float]:
    place = min(max((driver + _REACH) * (_CELLS / 2 / _REACH), 0.0), _CELLS - 1e-9)
    return int(place), place - int(place)


@kernel
def _look_up(grid: Floats, drivers: Floats, sums: Floats) -> None:
    for d in range(drivers.shape[1]):
        for m in range(len(drivers)):
            cell, share = _cell(drivers[m, d])
            for order in range(2):
                sums[order, m] += (1 - share) * grid[d, cell, order] + share * grid[d, cell + 1, order]


@kernel
def _spread_out(drivers: Floats, weights: Floats) -> Floats:
    sums = np.zeros((drivers.shape[1], _CELLS + 1, weights.shape[1]))
    for d in range(drivers.shape[1]):
        for m in range(len(drivers)):
            cell, share = _cell(drivers[m, d])
            for k in range(weights.shape[1]):
                sums[d, cell, k] += (1 - share) * weights[m, k]
                sums[d, cell + 1, k] += share * weights[m, k]
    return sums
