"""Independent replicates of one simulation, here or on a cluster."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crmopt.arrays import Floats
from crmopt.cluster import anywhere
from crmopt.scenarios.aiming import Sampler
from crmopt.scenarios.evaluators.protocol import Contributions, tie_of
from crmopt.scenarios.evaluators.sample import Sample
from crmopt.scenarios.sampling import LossSample, Simulation
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile, Target

FEWEST_REPLICATES = 32
_LARGEST_REPLICATE = 2**14


class Replicates:
    """Replicates of one sampler. Only total losses are kept; the rest can be replayed."""

    def __init__(self, systemic: Systemic, exposures: Floats, sampler: Sampler, draws: int, seed: Seed) -> None:
        self.systemic, self.exposures, self.sampler, self._seed = systemic, exposures, sampler, seed
        self.count = max(FEWEST_REPLICATES, -(-draws // _LARGEST_REPLICATE))
        self._scenarios = -(-draws // (self.count * sampler.specific))
        self.draws = self.count * self._scenarios * sampler.specific
        self._replicate = partial(_replicate, sampler, systemic, self._scenarios, seed)
        self._parts = anywhere(partial(_totals, self._replicate, exposures), range(self.count))

    def enlarged(self, factor: int) -> "Replicates":
        """Fresh and larger replicates: quasi-random points gain more from that than from more replicates."""
        return Replicates(self.systemic, self.exposures, self.sampler, self.draws * factor, self._seed.child("more"))

    def samples(self) -> list[Sample]:
        losses = np.vstack([part.losses for part in self._parts])
        weights = np.concatenate([part.weights for part in self._parts]) / self.count
        ties = [tie_of(self.systemic.model.state_loss(exposure)) for exposure in self.exposures.T]
        return [Sample(loss, weights, self.count, tie) for loss, tie in zip(losses.T, ties, strict=True)]

    def contributions(self, sample: Sample, target: Target) -> Contributions:
        """Those of the first holdings, by a replay of the same draws."""
        weights = sample.allocation_weights(target).reshape(2, self.count, -1).swapaxes(0, 1)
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
