"""Progress of long steps. The library only announces them; a front end may listen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    def begin(self, step: str) -> None: ...

    def advance(self, done: int, total: int) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def begin(step: str) -> None:
    if listener := _listener.get():
        listener.begin(step)


def advance(done: int, total: int) -> None:
    if listener := _listener.get():
        listener.advance(done, total)
