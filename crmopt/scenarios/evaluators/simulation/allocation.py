"""Each position's losses in the tail and at its edge, with its own obligor's state integrated out.

A draw leaves the rest of the book as it fell, and tries every state of one obligor in turn, at its true chance. So
a name counts in every draw, however seldom it defaults (Rao-Blackwellisation), and the estimate stays unbiased.
"""

import math
from typing import NamedTuple

import numpy as np

from crmopt.arrays import Floats, Ints
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.kernels import conditional_law, kernel
from crmopt.scenarios.sampling.simulation import Block, Simulation
from crmopt.scenarios.sampling.states import States
from crmopt.scenarios.weighted import Fringe, Window


class _Sampling(NamedTuple):
    """What it takes to tell how likely the sampler was to draw the other states too."""

    weights: Floats  # of each draw, before its states count
    unforced: Floats  # each scenario's share
    untwisted: float
    twisted: Floats
    thetas: Floats
    exponents: Floats
    jump_obligor: Ints
    jump_shares: Floats
    odds: Floats


def tail_sums(simulation: Simulation, exposure: Floats, window: Window, start: float, fringe: Fringe) -> Floats:
    """By position, its loss in an event and that event's chance: (loss, chance) by events by positions.

    The events are the window, the losses above `start`, and the fringe less any atom that is the window.
    """
    systemic, model = simulation.systemic, simulation.systemic.model
    obligors, states = model.probabilities.shape
    holding, fixed = Columns(model.obligor, exposure, obligors), model.state_loss(exposure)[None]

    def sums(block: Block) -> Floats:
        count, unit_losses, tables = len(block.points), model.unit_loss[None], fixed
        drawn = holding.sum(simulation.unit_losses(block.states, block.points, block.rng))
        if model.has_random_losses:  # what each state would cost: one more draw for each scenario
            each = np.tile(np.arange(states, dtype=np.uint8)[:, None], (count, obligors))
            tried = simulation.unit_losses(each, block.points, block.rng)
            unit_losses = tried.reshape(count, states, -1).swapaxes(1, 2)
            tables = np.ascontiguousarray(holding.sum(tried).reshape(count, states, -1).swapaxes(1, 2))
        masses = _masses(
            systemic.cutoffs, systemic.shifts(block.points), systemic.shocks(block.points), block.states, drawn,
            tables, _sampling(simulation, block), window, start, fringe,
        )  # fmt: skip
        losses = np.einsum("emjs,mjs->ej", masses[:, :, model.obligor], unit_losses) * exposure
        return np.array([losses, masses.sum(axis=(1, 3))[:, model.obligor]])

    return np.asarray(sum(simulation.stream(sums)))


def _sampling(simulation: Simulation, block: Block) -> _Sampling:
    twist, forcing = simulation.twist, simulation.forcing and simulation.forcing[block.scenarios]
    count = len(block.points)
    return _Sampling(
        weights=np.repeat(simulation.scenarios.weights[block.scenarios] / simulation.specific, simulation.specific),
        unforced=forcing.unforced if forcing else np.ones(count),
        untwisted=float(twist.untwisted) if twist else 1.0,
        twisted=block.twisted,
        thetas=block.thetas,
        exponents=twist.exponents if twist else np.zeros((0, 0)),
        jump_obligor=np.ascontiguousarray(forcing.jumps.obligor) if forcing else np.zeros(0, np.intp),
        jump_shares=forcing.shares if forcing else np.zeros((count, 0)),
        odds=block.odds,
    )


@kernel
def _masses(
    cutoffs: Floats, shifts: Floats, shocks: Floats, states: States, drawn: Floats, tables: Floats,
    sampling: _Sampling, window: Window, start: float, fringe: Fringe,
) -> Floats:  # fmt: skip
    """Events by tables by obligors by states: the chance of the event with the obligor in that state."""
    obligors, edges = cutoffs.shape
    masses, specific = np.zeros((3, len(tables), obligors, edges + 1)), len(states) // len(shifts)
    below, density = np.empty(cutoffs.shape), np.empty(cutoffs.shape)
    chances, tilts, weights = np.empty((obligors, edges + 1)), np.ones((obligors, edges + 1)), np.empty(obligors)
    worst = np.empty(obligors)
    for m in range(len(shifts)):
        row, is_known = min(m, len(tables) - 1), False
        if m < len(tables):
            for i in range(obligors):
                worst[i] = tables[row, i].max()
        for n in range(m * specific, (m + 1) * specific):
            total = rise = 0.0
            for i in range(obligors):
                total, rise = total + drawn[n, i], max(rise, worst[i] - drawn[n, i])
            if total + rise < min(window.level - window.reach, start, fringe.low - fringe.tie):
                continue
            if not is_known:
                conditional_law(cutoffs, shifts[m], shocks[m], below, density)
                _state_chances(below, sampling.thetas[m], sampling.exponents, chances, tilts)
                is_known = True
            _weights_without(sampling, m, n, states[n], tilts, weights)
            for i in range(obligors):
                for s in range(edges + 1):
                    loss, mass = total - drawn[n, i] + tables[row, i, s], weights[i] * chances[i, s]
                    is_at = abs(loss - window.level) <= window.reach
                    if is_at:
                        masses[0, row, i, s] += mass * (1 - window.slope * (loss - window.level - window.centre))
                    is_atom = is_at and window.reach <= fringe.tie
                    if fringe.low - fringe.tie <= loss <= fringe.high + fringe.tie and not is_atom:
                        share = fringe.high_share if loss >= fringe.high - fringe.tie else 1.0
                        masses[2, row, i, s] += mass * (fringe.low_share if loss <= fringe.low + fringe.tie else share)
                    if loss > start:
                        masses[1, row, i, s] += mass
    return masses


@kernel
def _state_chances(below: Floats, theta: float, exponents: Floats, chances: Floats, tilts: Floats) -> None:
    """Fill in each state's chance, and that chance over its twisted one."""
    edges = below.shape[1]
    for i in range(len(below)):
        previous = 0.0
        for s in range(edges):
            chances[i, s], previous = max(below[i, s] - previous, 0.0), max(below[i, s], previous)
        chances[i, edges] = max(1 - previous, 0.0)
    for i in range(len(exponents)):
        total = 0.0
        for s in range(edges + 1):
            tilts[i, s] = math.exp(theta * exponents[i, s])
            total += chances[i, s] * tilts[i, s]
        for s in range(edges + 1):
            tilts[i, s] = total / tilts[i, s]


@kernel
def _weights_without(sampling: _Sampling, m: int, n: int, states: States, tilts: Floats, weights: Floats) -> None:
    """Fill in, for each obligor, the likelihood ratio of the draw without that obligor's state."""
    untwisted, odds, weight = sampling.untwisted, sampling.odds[n], sampling.weights[n]
    if untwisted == 1 and not len(odds):
        weights[:] = weight
        return
    for i in range(len(weights)):
        weights[i] = sampling.unforced[m] * (untwisted + (1 - untwisted) * sampling.twisted[n] * tilts[i, states[i]])
    for k in range(len(odds)):
        weights[sampling.jump_obligor[k]] += sampling.jump_shares[m, k]
        if odds[k] > 0:
            for i in range(len(weights)):
                weights[i] += odds[k] * (i != sampling.jump_obligor[k])
    for i in range(len(weights)):
        weights[i] = weight / weights[i]


def weights_without(simulation: Simulation, block: Block, obligors: Ints) -> Floats:
    """Draws by these obligors: the likelihood ratio of the draw without that obligor's state."""
    systemic = simulation.systemic
    if simulation.twist is None and not simulation.forcing:
        return np.repeat(block.weights[:, None], len(obligors), axis=1)
    shifts, shocks = systemic.shifts(block.points), systemic.shocks(block.points)
    return _some_weights(systemic.cutoffs, shifts, shocks, block.states, _sampling(simulation, block), obligors)


@kernel
def _some_weights(
    cutoffs: Floats, shifts: Floats, shocks: Floats, states: States, sampling: _Sampling, some: Ints
) -> Floats:
    obligors, edges = cutoffs.shape
    found, specific = np.empty((len(states), len(some))), len(states) // len(shifts)
    below, density = np.empty(cutoffs.shape), np.empty(cutoffs.shape)
    chances, tilts, weights = np.empty((obligors, edges + 1)), np.ones((obligors, edges + 1)), np.empty(obligors)
    for m in range(len(shifts)):
        conditional_law(cutoffs, shifts[m], shocks[m], below, density)
        _state_chances(below, sampling.thetas[m], sampling.exponents, chances, tilts)
        for n in range(m * specific, (m + 1) * specific):
            _weights_without(sampling, m, n, states[n], tilts, weights)
            for k in range(len(some)):
                found[n, k] = weights[some[k]]
    return found
