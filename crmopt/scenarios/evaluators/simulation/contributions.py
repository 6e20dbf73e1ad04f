"""Contributions by simulation, on draws of their own and to a tolerance of their own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crmopt.arrays import Floats
from crmopt.cluster import anywhere
from crmopt.scenarios.evaluators.protocol import Answer, Contributions, Query, adding_up
from crmopt.scenarios.evaluators.sample import Sample, out_of_reach
from crmopt.scenarios.evaluators.simulation.allocation import tail_sums
from crmopt.scenarios.evaluators.simulation.replicates import Replicates, replicate
from crmopt.scenarios.sampling.simulation import Simulation
from crmopt.scenarios.targets import Quantile
from crmopt.scenarios.weighted import NO_FRINGE, Fringe, Window, error_parts, standard_error

_REPLICATES = 64  # hundreds of figures are read off at once, so their errors must be well known
_ENOUGH_TIES = 12  # each draw speaks for every name
_FIRST_CELLS = 2**25  # draws times obligors' states
_MOST_CELLS = 2e10
_MOST_DRAWS = 2**23
_REACH = 4.0  # standard errors
_NEAR = 1.5


def add_contributions(run: Replicates, sample: Sample, query: Query, answer: Answer) -> None:
    """Split the figures that the run has put in the answer."""
    target, exposure, cells = query.allocate, run.exposures[:, 0], run.systemic.model.probabilities.size
    assert target is not None
    if isinstance(target, Quantile):
        risk = answer.risk[target.alpha]
        level, start, totals = risk.var, risk.var + sample.tie, [(risk.var, risk.var_error), (risk.es, risk.es_error)]
    else:
        level, start, tail = target.loss, target.loss - sample.tie, answer.tail[target.loss]
        if tail.tail_mean is None or level < sample.losses.min() - sample.tie:
            raise out_of_reach(level)
        totals = [(level, None), (tail.tail_mean, tail.tail_mean_error)]

    draws = run.draws
    if query.contribution_tolerance is not None:
        draws = int(np.clip(2 ** int(np.log2(_FIRST_CELLS / cells)), 2**13, 2**17))
    while True:
        scenarios = -(-draws // (_REPLICATES * run.sampler.specific))
        simulate = partial(replicate, run.sampler, run.systemic, scenarios, query.seed.child("split").child(draws))
        window = sample.window(level, sample.tie, draws, _ENOUGH_TIES)
        is_atom, fringe = window.reach <= sample.tie, NO_FRINGE
        if isinstance(target, Quantile):
            doubt = (_REACH if is_atom else _NEAR) * (sample.error(sample.losses > start) or 0.0)
            fringe = sample.fringe(target.alpha, doubt, sample.tie)
        work = partial(_sums, simulate, exposure, window, start, fringe)
        sums = np.array(anywhere(work, range(_REPLICATES))) / _REPLICATES
        parts = _estimates(sums, 1 - target.alpha if isinstance(target, Quantile) else None, is_atom)
        at, beyond = (_with_total(*part, *total) for part, total in zip(parts, totals, strict=True))
        answer.contributions = found = Contributions(at[0], beyond[0], at[1], beyond[1])
        factor = query.growth(None, found.relative_error, room=min(_MOST_CELLS / cells, _MOST_DRAWS) / draws)
        if factor == 1:
            break
        draws *= factor
    answer.notes.append(f"Contributions: {draws:,} further draws, with each obligor's own state integrated out.")
    if not is_atom:
        answer.notes.append(
            f"Those at the loss {level:,.6g} are averaged over losses within {window.reach:,.3g} of it."
        )
    query.remark(None, found.relative_error, draws, answer)


def _sums(
    simulate: Callable[[int], Simulation], exposure: Floats, window: Window, start: float, fringe: Fringe, number: int
) -> Floats:
    return tail_sums(simulate(number), exposure, window, start, fringe)


def _estimates(sums: Floats, tail_mass: float | None, is_atom: bool) -> list[tuple[Floats, Floats]]:
    """At the level and in the tail: the contributions, and the parts of their errors."""
    (at_losses, losses, in_fringe), (at_masses, masses, fringe_masses) = sums.transpose(1, 2, 0, 3)
    at, at_errors = _ratio(at_losses, at_masses)
    if tail_mass is None:
        return [(at, at_errors), _ratio(losses, masses)]
    # Whatever mass the tail lacks beyond VaR lies at VaR. That also takes out the error of VaR itself.
    lacking = tail_mass - masses.sum(axis=0)
    errors = error_parts(losses - at * masses) + lacking * at_errors
    beyond = (losses.sum(axis=0) + at * lacking) / tail_mass
    if not is_atom:  # the losses next to VaR may be made of other names than the window around it is
        nearest = np.where(fringe_masses.any(axis=0), _ratio(in_fringe, fringe_masses)[0], at)
        errors = np.vstack([errors, np.hypot(lacking, standard_error(masses)) * (nearest - at)])
        return [(at, at_errors), (beyond, errors / tail_mass)]
    # More than is at VaR cannot lie there. Then VaR is another outcome, made of other names.
    elsewhere = np.maximum(np.abs(lacking - at_masses.sum(axis=0) / 2) - at_masses.sum(axis=0) / 2, 0)
    errors = np.vstack([errors, elsewhere * np.maximum(np.abs(at), np.abs(beyond))])
    # And a rare outcome next to VaR may be on its other side. For a small name, that outcome can be much of its part.
    errors = np.vstack([errors, in_fringe.sum(axis=0) / (_REACH - 1)])
    return [(at, at_errors), (beyond, errors / tail_mass)]


def _ratio(losses: Floats, masses: Floats) -> tuple[Floats, Floats]:
    mass = np.where(masses.sum(axis=0) > 0, masses.sum(axis=0), np.inf)
    mean = losses.sum(axis=0) / mass
    return mean, error_parts(losses - mean * masses) / mass


def _with_total(parts: Floats, errors: Floats, total: float, total_error: float | None) -> tuple[Floats, Floats]:
    """They miss the total by the noise of both. Each takes a share of that by its size, and so of the total's error."""
    shares = np.abs(parts) / (np.abs(parts).sum() or 1.0)
    errors = np.vstack([errors - np.outer(errors.sum(axis=1), shares), shares * (total_error or 0.0)])
    return adding_up(parts, total), errors
