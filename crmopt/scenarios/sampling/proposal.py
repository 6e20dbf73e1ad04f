"""Drawing weighted systemic scenarios, plainly or shifted into the tail."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.stats import qmc

from crmopt.arrays import Floats, Ints
from crmopt.scenarios.seeds import Seed

DEFENSIVE_SHARE = 0.1  # left unshifted, which bounds every likelihood ratio by its inverse
_BITS = 30  # of SciPy's Sobol points


@dataclass(frozen=True)
class Scenarios:
    """Points of the systemic space, with weights whose sums estimate expectations."""

    points: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def join(cls, replicates: list["Scenarios"]) -> "Scenarios":
        """The average of independent replicates."""
        weights = np.concatenate([replicate.weights for replicate in replicates]) / len(replicates)
        return cls(np.vstack([replicate.points for replicate in replicates]), weights)


def midpoint_rule(edges: Floats) -> Scenarios:
    """A rule for one factor. On even cells it converges geometrically for smooth integrands."""
    middles = (edges[:-1] + edges[1:]) / 2
    weights = np.diff(edges) * np.exp(-0.5 * middles**2)
    return Scenarios(middles[:, None], weights / weights.sum())


class Proposal(Protocol):
    def draw(self, count: int, seed: Seed) -> Scenarios: ...


@dataclass(frozen=True)
class PlainDraws:
    """Independent draws from the model itself."""

    dimension: int

    def draw(self, count: int, seed: Seed) -> Scenarios:
        points = seed.generator().standard_normal((count, self.dimension))
        return Scenarios(points, np.full(count, 1 / count))


@dataclass(frozen=True)
class ShiftMixture:
    """Scrambled Sobol points from a mixture of shifted unit normals and the model itself.

    The first Sobol coordinate picks the component and then runs along its shift, the direction in
    which the loss changes. The others follow `axes`.
    """

    shifts: Floats
    shares: Floats
    axes: Floats

    @classmethod
    def blend(cls, mixtures: list["ShiftMixture"], parts: list[float] | None = None) -> "ShiftMixture":
        """In equal parts, unless they are given."""
        parts = parts or [1 / len(mixtures)] * len(mixtures)
        shares = np.concatenate([part * mixture.shares for part, mixture in zip(parts, mixtures, strict=True)])
        return cls(np.vstack([mixture.shifts for mixture in mixtures]), shares, mixtures[0].axes)

    def log_components(self, points: Floats) -> Floats:
        """Points by shifts: the log of share times density, over the model's density."""
        return np.asarray(points @ self.shifts.T - 0.5 * (self.shifts**2).sum(axis=1) + np.log(self.shares))

    def likelihood_ratio(self, points: Floats) -> Floats:
        return np.asarray(1 / self._densities(points).sum(axis=1))

    def _densities(self, points: Floats) -> Floats:
        """Points by components, the model itself last: share times density, over the model's density."""
        densities = np.full((len(points), len(self.shares) + 1), DEFENSIVE_SHARE)
        densities[:, :-1] = (1 - DEFENSIVE_SHARE) * np.exp(np.minimum(self.log_components(points), 600))
        return densities

    def shortfall_in(self, points: Floats, shares: Floats) -> float:
        """By what factor this mixture draws these points less often than one aimed at them would."""
        ideal = ShiftMixture(points, shares, self.axes)
        return float(shares @ (self.likelihood_ratio(points) / ideal.likelihood_ratio(points)))

    def draw(self, count: int, seed: Seed) -> Scenarios:
        return self.draw_components(count, seed)[0]

    def draw_components(self, count: int, seed: Seed) -> tuple[Scenarios, Ints, Floats]:
        """Scenarios, the component that drew each, and each component's chance of having done so."""
        dimension = len(self.axes)
        shift = seed.generator().integers(2**_BITS, size=dimension, dtype=np.uint32)
        cube = ((_net(dimension, (count - 1).bit_length())[:count] ^ shift) + 0.5) / 2**_BITS

        shares = np.append((1 - DEFENSIVE_SHARE) * self.shares, DEFENSIVE_SHARE)
        starts = np.cumsum(shares) - shares
        component = np.searchsorted(starts, cube[:, 0], side="right") - 1
        cube[:, 0] = np.clip((cube[:, 0] - starts[component]) / shares[component], 1e-12, 1 - 1e-12)
        normals = special.ndtri(cube)

        directions = np.vstack([self.shifts, self.shares @ self.shifts]) @ self.axes.T
        mirrors = _mirrors(directions)[component]
        normals -= 2 * mirrors * (mirrors * normals).sum(axis=1, keepdims=True)
        points = normals @ self.axes + np.vstack([self.shifts, np.zeros(dimension)])[component]
        densities = self._densities(points)
        ratios = 1 / densities.sum(axis=1)
        return Scenarios(points, ratios / count), component, densities * ratios[:, None]


@lru_cache(maxsize=4)
def _net(dimension: int, power: int) -> NDArray[np.uint32]:
    """Scrambling is slow, so it is done once. A random shift of the digits then makes each draw an unbiased one."""
    return np.asarray(qmc.Sobol(dimension, bits=_BITS, rng=0).random_base2(power) * 2**_BITS, np.uint32)


def _mirrors(directions: Floats) -> Floats:
    """Unit normals of the Householder reflections that turn the first axis onto each direction's line."""
    lengths = np.linalg.norm(directions, axis=1)
    mirrors = directions.copy()
    mirrors[:, 0] += np.where(directions[:, 0] < 0, -1, 1) * np.where(lengths > 1e-9, lengths, 1)
    return np.asarray(mirrors / np.linalg.norm(mirrors, axis=1, keepdims=True))
