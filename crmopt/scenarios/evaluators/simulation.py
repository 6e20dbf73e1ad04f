"""Full simulation, plain or importance-sampled, in independent replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from crmopt.arrays import Floats
from crmopt.cluster import anywhere
from crmopt.errors import InputError, check_count
from crmopt.scenarios.aiming import Aim, Sampler, aim_at
from crmopt.scenarios.design_points import Quantile, Target
from crmopt.scenarios.evaluators.protocol import Answer, Contributions, Query, describe, tie_of
from crmopt.scenarios.evaluators.sample import Sample
from crmopt.scenarios.proposal import PlainDraws
from crmopt.scenarios.sampling import LossSample, Simulation
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.weighted import effective_count

REPLICATES = 32
_MOST_DRAWS = 2**24
_MOST_POSITION_DRAWS = 2e10  # a minute or two: where a tolerance gives up
_LARGEST_REPLICATE = 2**14
_FEWEST_IN_TAIL = 5
_ENOUGH_IN_TAIL = 50


@dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Plain simulation of `draws` scenarios; by default as many as a few seconds allow."""

    draws: int | None = None
    name: ClassVar[str] = "mc"

    def __post_init__(self) -> None:
        _check_draws(self.draws)

    def evaluate(self, systemic: Systemic, exposure: Floats, query: Query) -> Answer:
        highest = max(query.alphas, default=0.0)
        wanted = max(_affordable(len(exposure), 2**20), 2 * _ENOUGH_IN_TAIL / (1 - highest))
        draws = self.draws or int(min(wanted, _limit(len(exposure))))
        if draws * (1 - highest) < _FEWEST_IN_TAIL:
            raise InputError(
                f"Too few scenarios in the tail: {draws:,} draws put {draws * (1 - highest):.2g} beyond alpha "
                f"{highest:.10g}. Use the method importance, more draws, or a lower alpha."
            )
        run = _Run(systemic, exposure[:, None], Sampler(PlainDraws(systemic.dimension)), draws, query.seed)
        return _answers(lambda _: run, query, 1)[0]


@dataclass(frozen=True, kw_only=True)
class Importance:
    """Simulation aimed at each alpha and threshold in turn.

    Parameters
    ----------
    draws
        For each alpha or threshold; by default as many as a few seconds allow.
    twist
        Whether to twist the obligors' states as well as shift the factors. By default, where it pays.
    """

    draws: int | None = None
    twist: bool | None = None
    name: ClassVar[str] = "importance"

    def __post_init__(self) -> None:
        _check_draws(self.draws)

    def evaluate(self, systemic: Systemic, exposure: Floats, query: Query) -> Answer:
        return self.evaluate_together(systemic, exposure[:, None], query)[0]

    def evaluate_together(self, systemic: Systemic, exposures: Floats, query: Query) -> list[Answer]:
        """Several holdings (positions by holdings) on common draws."""

        def run_at(target: Target) -> _Run:
            seed = query.seed.child(repr(target))
            aims = [aim_at(systemic, held.copy(), target, seed.child("aim"), self.twist) for held in exposures.T]
            aim = Aim.blend(aims)
            draws = _affordable(len(exposures) * (2 if aim.twist else 1), 2**18)
            if query.tolerance is not None and target != query.allocate:
                draws = max(draws // 8, 2**12)
            return _Run(systemic, exposures, aim, self.draws or draws, seed)

        return _answers(run_at, query, exposures.shape[1])


def _check_draws(draws: int | None) -> None:
    check_count("draws", draws, least=8 * REPLICATES)
    if draws is not None and draws > _MOST_DRAWS:
        raise InputError(f"{draws:,} draws are more than the limit of {_MOST_DRAWS:,}. Ask for fewer.")


def _affordable(positions: int, most: int) -> int:
    return int(np.clip(2 ** int(np.log2(4e8 / positions)), 2**13, most))


def _limit(positions: int) -> float:
    return min(_MOST_DRAWS, _MOST_POSITION_DRAWS / positions)


class _Run:
    """Replicates of one sampler. Only total losses are kept; the rest can be replayed."""

    def __init__(self, systemic: Systemic, exposures: Floats, sampler: Sampler, draws: int, seed: Seed) -> None:
        self.systemic, self.exposures, self.sampler, self._seed = systemic, exposures, sampler, seed
        self.replicates = max(REPLICATES, -(-draws // _LARGEST_REPLICATE))
        self._scenarios = -(-draws // (self.replicates * sampler.specific))
        self.draws = self.replicates * self._scenarios * sampler.specific
        self._replicate = partial(_replicate, sampler, systemic, self._scenarios, seed)
        self._parts = anywhere(partial(_totals, self._replicate, exposures), range(self.replicates))

    def enlarged(self, factor: int) -> "_Run":
        """Fresh and larger replicates: quasi-random points gain more from that than from more replicates."""
        return _Run(self.systemic, self.exposures, self.sampler, self.draws * factor, self._seed.child("more"))

    def samples(self) -> list[Sample]:
        losses = np.vstack([part.losses for part in self._parts])
        weights = np.concatenate([part.weights for part in self._parts]) / self.replicates
        ties = [tie_of(self.systemic.model.state_loss(exposure)) for exposure in self.exposures.T]
        return [Sample(loss, weights, self.replicates, tie) for loss, tie in zip(losses.T, ties, strict=True)]

    def contributions(self, sample: Sample, target: Target) -> Contributions:
        """Those of the first holdings, by a replay of the same draws."""
        weights = sample.allocation_weights(target).reshape(2, self.replicates, -1).swapaxes(0, 1)
        sums = anywhere(partial(_weighted_sums, self._replicate), list(enumerate(weights)))
        at, beyond = (np.array(sums) * self.exposures[:, 0]).swapaxes(0, 1)
        at_mass, beyond_mass = weights.sum(axis=2).T
        # A replicate's excess mass in the tail is offset at VaR, or, at a given loss, in the whole tail.
        offset = at if isinstance(target, Quantile) else beyond
        return Contributions(
            at.sum(axis=0),
            beyond.sum(axis=0),
            at - np.outer(at_mass, at.sum(axis=0)),
            beyond - np.outer(beyond_mass, offset.sum(axis=0)),
        )


def _replicate(sampler: Sampler, systemic: Systemic, scenarios: int, seed: Seed, number: int) -> Simulation:
    return sampler.simulation(systemic, scenarios, seed.child(number))


def _totals(replicate: Callable[[int], Simulation], exposures: Floats, number: int) -> LossSample:
    return replicate(number).totals(exposures)


def _weighted_sums(replicate: Callable[[int], Simulation], task: tuple[int, Floats]) -> Floats:
    number, weights = task
    weights = np.ascontiguousarray(weights)  # as it is after pickling: the layout decides how BLAS rounds
    return replicate(number).weighted_sums(weights)


def _answers(run_at: Callable[[Target], _Run], query: Query, holdings: int) -> list[Answer]:
    if query.integration != "auto" or query.points is not None:
        raise InputError("A simulation draws its own factors. Leave the integration rule and its points out.")
    answers = [Answer() for _ in range(holdings)]
    for target in query.targets:
        run = run_at(target)
        while True:
            samples = run.samples()
            for sample, answer in zip(samples, answers, strict=True):
                sample.answer(target, query, answer)
            error = max(answer.relative_error(target) for answer in answers)
            factor = query.growth(target, error, room=_limit(len(run.exposures)) / run.draws)
            if factor == 1:
                break
            run = run.enlarged(factor)
        for exposure, sample, answer in zip(run.exposures.T, samples, answers, strict=True):
            _remark(run, exposure, sample, target, answer)
            answer.warnings += query.shortfall(target, error, run.draws)
        if target == query.allocate:
            answers[0].contributions = run.contributions(samples[0], target)
    return answers


def _remark(run: _Run, exposure: Floats, sample: Sample, target: Target, answer: Answer) -> None:
    level = sample.var(target.alpha) if isinstance(target, Quantile) else target.loss
    in_tail = effective_count(sample.weights * (sample.losses > level + sample.tie))
    how = "plain draws"
    if isinstance(run.sampler, Aim):
        shifts = len(run.sampler.proposal.shifts)
        how = f"draws ({shifts} shift{'s' * (shifts > 1)} of the factors{', twisted' * bool(run.sampler.twist)})"
    answer.notes.append(f"At {describe(target)}: {run.draws:,} {how}, worth {in_tail:,.0f} in the tail.")
    if in_tail < _ENOUGH_IN_TAIL and level + sample.tie < run.systemic.model.loss_range(exposure)[1]:
        answer.warnings.append(
            f"Only {in_tail:.0f} draws count beyond {describe(target)}, so the figures there and their errors "
            "are unreliable. Use more draws or another method."
        )
