"""Seeds. Every block of draws has its own, named by its place in the computation."""

from dataclasses import dataclass

import numpy as np

from crmopt.errors import check_count

DEFAULT_SEED = 0

Rng = int | np.random.Generator | None


@dataclass(frozen=True)
class Seed:
    entropy: int
    path: tuple[int, ...] = ()

    @classmethod
    def of(cls, rng: Rng) -> "Seed":
        if isinstance(rng, np.random.Generator):
            return cls(int(rng.integers(2**53)))
        check_count("The seed", rng, least=0)
        return cls(DEFAULT_SEED if rng is None else int(rng))

    def child(self, name: int | str) -> "Seed":
        key = name if isinstance(name, int) else int.from_bytes(name.encode())
        return Seed(self.entropy, (*self.path, key))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.entropy, spawn_key=self.path)))
