"""Progress of long steps. The library only announces them; a front end may listen."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    def begin(self, step: str) -> None: ...

    def advance(self, done: int, total: int) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_on_first_compilation: list[Callable[[], None]] = []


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


def compiling() -> None:
    """Kernels compile on any thread, where no listener is set."""
    while _on_first_compilation:
        _on_first_compilation.pop()()


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    _on_first_compilation.append(announce)
    try:
        yield
    finally:
        _on_first_compilation.clear()


def advance(done: int, total: int) -> None:
    if listener := _listener.get():
        listener.advance(done, total)
