"""Running blocks of work on threads, so that their number never changes a result."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from operator import call
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from crmopt import progress
from crmopt.errors import InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

BLOCK_CELLS = 400_000  # a few arrays of this many doubles stay in cache
_is_worker = ContextVar("is_worker", default=False)


def thread_count() -> int:
    setting = os.environ.get("CRMOPT_THREADS", "").strip()
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"CRMOPT_THREADS is {setting!r}. Set it to a whole number of at least 1.")
    return int(setting)


def serial_blas() -> AbstractContextManager[object]:
    """Keep BLAS on one thread: its order of summation depends on how many it has."""
    import scipy.linalg  # noqa: F401  (limits reach only the libraries already loaded)

    limits: AbstractContextManager[object] = _libraries(len(sys.modules)).limit(limits=1, user_api="blas")
    return limits


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and finds more only after an import."""
    return ThreadpoolController()


@contextmanager
def as_worker() -> Iterator[None]:
    """For a task of someone else's pool: start no threads, and hold BLAS to one for good, as tasks overlap."""
    serial_blas()
    token = _is_worker.set(True)
    try:
        yield
    finally:
        _is_worker.reset(token)


def blocks(rows: int, width: int) -> list[slice]:
    """Cut `rows` rows of `width` cells into blocks. The cuts depend on the sizes alone."""
    step = max(1, BLOCK_CELLS // max(width, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def in_order(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterator[Outcome]:
    """Yield `work(task)` in the tasks' order, holding only a few outcomes at a time.

    Work that calls this again runs its own tasks on its own thread.
    """
    threads = 1 if _is_worker.get() else min(thread_count(), len(tasks))
    if threads <= 1:
        for done, task in enumerate(tasks, 1):
            yield work(task)
            progress.advance(done, len(tasks))
        return
    ahead, pool = 4 * threads, _pool(thread_count(), os.getpid())
    pending: deque[Future[Outcome]] = deque()
    try:
        pending.extend(pool.submit(work, task) for task in tasks[:ahead])
        for done in range(len(tasks)):
            outcome = pending.popleft().result()
            if done + ahead < len(tasks):
                pending.append(pool.submit(work, tasks[done + ahead]))
            yield outcome
            progress.advance(done + 1, len(tasks))
    finally:
        wait([future for future in pending if not future.cancel()])


def side_by_side(cells: int, *works: Callable[[], Outcome]) -> list[Outcome]:
    """Each work's outcome; on threads if each has enough `cells` to pay for that."""
    return list(in_order(call, works) if cells > BLOCK_CELLS else map(call, works))


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, as short work gains little from threads that have just started. A fork needs its own."""
    return ThreadPoolExecutor(threads, "crmopt", initializer=_is_worker.set, initargs=(True,))
