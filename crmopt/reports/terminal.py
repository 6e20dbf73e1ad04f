"""Progress and remarks on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from crmopt import progress
from crmopt.summary import printable


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Lines:
    """For logs and pipes: one line for each step."""

    _last = ""

    def begin(self, step: str) -> None:
        if step != self._last:
            tell(f"{step} ...")
        self._last = step

    def advance(self, done: int, total: int) -> None:
        pass


class _Bar:
    def __init__(self, display: Progress) -> None:
        self._display, self._task = display, display.add_task("Starting", total=None)

    def begin(self, step: str) -> None:
        self._display.remove_task(self._task)
        self._task = self._display.add_task(printable(step), total=None)

    def advance(self, done: int, total: int) -> None:
        # One short of the end, since a step may hold several batches and rich would stop its clock.
        self._display.update(self._task, completed=done, total=total + 1)


@contextmanager
def showing_progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        with progress.listening(_Lines()):
            yield
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with display, progress.listening(_Bar(display)):
        yield
