"""Contributions under the tabulated law.

A small position's part of any ``E[g(L)]`` is the sum, over k, of its joint cumulant of order k + 1 with L, times the
mean k-th derivative of g, over k!. Three terms are kept. What is left shrinks with the cube of the name's size over
the tail's own scale. A large name is tried in each of its states instead, while the other names stay as they fell.
"""

from functools import partial

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.evaluators.protocol import Contributions, adding_up
from crmopt.scenarios.evaluators.sample import out_of_reach
from crmopt.scenarios.evaluators.simulation.allocation import weights_without
from crmopt.scenarios.evaluators.tabulated.replicates import REPLICATES, TabledRun
from crmopt.scenarios.kernels import INV_SQRT_2PI
from crmopt.scenarios.sampling.simulation import Block
from crmopt.scenarios.weighted import error_parts
from crmopt.threads import blocks, in_order


def contributions(run: TabledRun, level: float, is_quantile: bool) -> Contributions:
    (law,), tabled = run.laws, run.tabled
    score, above, density = law.split(level)
    # The chance of the tail, and its derivatives in the mean.
    derivatives = law.weights * np.array(
        [above, density / law.sd, -score * density / law.sd**2, (score**2 - 1) * density / law.sd**3]
    )
    masses = derivatives[:2].reshape(2, REPLICATES, -1).sum(axis=2, keepdims=True)
    if not masses.sum(axis=1).all():
        raise out_of_reach(level)
    pairs = list(zip(run.drawn, np.split(derivatives, REPLICATES, axis=1), strict=True))
    nodes = np.stack(list(in_order(lambda pair: tabled.tables[0].on_nodes(pair[0].points, pair[1]), pairs)), axis=1)
    halves = np.array([1, 1, 0.5])[:, None]
    sums = tabled.tables[0].by_holding(np.hstack([nodes[:, :, :3] * halves, nodes[:, :, 1:] * halves]))
    sums, mass = sums.reshape(2, REPLICATES, -1), float(masses[0].sum())
    means, known = np.empty((2, sums.shape[2])), mass if is_quantile else None

    def settle(columns: slice) -> None:
        means[:, columns], sums[:, :, columns] = _ratios(sums[:, :, columns], masses, known)

    list(in_order(settle, blocks(sums.shape[2], 8 * REPLICATES)))
    if len(tabled.large):
        large = np.stack(list(in_order(partial(_large_sums, run, level), range(REPLICATES))), axis=2) / REPLICATES
        means[:, tabled.positions], sums[:, :, tabled.positions] = _ratios(large[0], large[1], known)
    total = level + float(law.weights @ law.stop_losses(level)) / mass
    return Contributions(adding_up(means[1], level), adding_up(means[0], total), sums[1], sums[0])


def _ratios(sums: Floats, masses: Floats, tail_mass: float | None) -> tuple[Floats, Floats]:
    """The mean losses beyond the level and at it, and the parts of their errors; from each replicate's sums."""
    (beyond, at), (above, near) = sums, masses
    at_level = at.sum(axis=0) / np.maximum(near.sum(axis=0), 1e-300)
    if tail_mass is not None:  # what a replicate's tail lacks lies at VaR, which takes out its error
        beyond, above = (
            beyond + (tail_mass / REPLICATES - above) * at_level,
            np.full((REPLICATES, 1), tail_mass / REPLICATES),
        )
    in_tail = beyond.sum(axis=0) / above.sum(axis=0)
    at_errors = error_parts(at - near * at_level) / np.maximum(near.sum(axis=0), 1e-300)
    errors = error_parts(beyond - above * in_tail) / above.sum(axis=0)
    if tail_mass is not None:
        errors += (tail_mass - masses[0].sum(axis=0)) / tail_mass * at_errors
    return np.array([in_tail, at_level]), np.array([errors, at_errors])


def _large_sums(run: TabledRun, level: float, number: int) -> Floats:
    """(Loss, chance) by (beyond the level, at it) by the large positions."""
    simulation, drawn, part = run.simulations[number], run.drawn[number], run.tabled.part
    (obligors, states), obligor, held = part.model.probabilities.shape, part.model.obligor, run.tabled.held[:, 0]
    holding = Columns(obligor, held, obligors)

    def sums(block: Block) -> Floats:
        own = holding.sum(simulation.unit_losses(block.states, block.points, block.rng))
        others, sd = drawn.mean[0, block.rows, None] - own - level, drawn.sd[0, block.rows, None]
        chances = part.probabilities(block.points) * weights_without(simulation, block, np.arange(obligors))[:, :, None]
        found = np.zeros((2, 2, len(held)))
        for state in range(states):
            tried = simulation.unit_losses(np.full(own.shape, state, np.uint8), block.points, block.rng)
            score = np.clip((others + holding.sum(tried)) / sd, -38, 38)
            events = np.array([special.ndtr(score), INV_SQRT_2PI * np.exp(-0.5 * score**2) / sd]) * chances[:, :, state]
            found += [np.einsum("emj,mj->ej", events[:, :, obligor], tried) * held, events.sum(axis=1)[:, obligor]]
        return found

    return np.asarray(sum(simulation.stream(sums)))
