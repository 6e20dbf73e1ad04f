"""The time that a run's steps take, and the solver's share of a time limit."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from crmopt import progress


@dataclass(frozen=True)
class Seconds:
    scenarios: float
    solve: float
    validate: float


class Clock:
    def __init__(self, time_limit: float | None) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._limit = time_limit

    @property
    def spent(self) -> Seconds:
        return Seconds(self._seconds["scenarios"], self._seconds["solve"], self._seconds["validate"])

    @property
    def left(self) -> float | None:
        """Of the solver's time."""
        return None if self._limit is None else self._limit - self._seconds["solve"]

    @contextmanager
    def portion(self, parts: int) -> Iterator[None]:
        """Allow one of so many equal parts of the time that is left."""
        whole = self._limit
        if (left := self.left) is not None:
            self._limit = self._seconds["solve"] + left / parts
        try:
            yield
        finally:
            self._limit = whole

    @contextmanager
    def timing(self, step: str, announcement: str | None = None) -> Iterator[None]:
        if announcement:
            progress.begin(announcement)
        started = time.perf_counter()
        yield
        self._seconds[step] += time.perf_counter() - started
