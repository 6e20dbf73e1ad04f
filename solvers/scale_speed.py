"""How the work grows, on the example book: with positions, with threads, and with draws.

Each job runs in a fresh process, so that its peak memory is its own.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from memory import peak_megabytes
from plain_samplers import Plain
from timing import show, timed

import crmopt as cr
from crmopt.files.example import example_tables

DRAWS = 300_000


def rebalance(count: int) -> float:
    def solve(book: cr.Book) -> None:
        assert cr.Rebalance(book, minimize=cr.ES(0.999)).solve(validate=False).status is cr.Status.OPTIMAL

    book = cr.read_book(**example_tables(count))
    solve(cr.read_book(**example_tables(1000)))
    return timed(lambda: solve(book), repeats=3 if count <= 3000 else 1)[0]


def simulate(draws: int, threads: int) -> float:
    os.environ["CRMOPT_THREADS"] = str(threads)
    book = cr.read_book(**example_tables())
    cr.measure(book, alpha=0.9, method=cr.MonteCarlo(draws=1000))
    return timed(lambda: cr.measure(book, method=cr.MonteCarlo(draws=draws)))[0]


def simulation_rates(rounds: int = 7) -> list[dict[str, object]]:
    """The contestants take turns, so that a slow minute on a shared machine hits them alike."""
    book = cr.read_book(**example_tables())
    peer = Plain(book)
    peer.es(0.999, 1000)
    seconds = np.array(
        [
            [10 * timed(lambda: peer.es(0.999, DRAWS // 10))[0], simulate(DRAWS, 1), simulate(DRAWS, 2)]
            for _ in range(rounds)
        ]
    )
    plain, one, two = seconds.T
    figures = {
        "million position draws a second, on two threads": DRAWS * len(book) / two / 1e6,
        "over the plain threaded loop": plain / two,
        "over one thread": one / two,
    }
    return [
        {"": name, "median": np.median(x).round(2), "least": x.min().round(2), "most": x.max().round(2)}
        for name, x in figures.items()
    ]


def with_peak(job, *arguments) -> dict[str, float]:
    seconds = job(*arguments)
    peak = peak_megabytes()
    return {"seconds": round(seconds, 2), "MB": round(peak)}


if __name__ == "__main__":
    jobs = {f"rebalance {count:,} positions": (rebalance, count) for count in (3000, 30_000, 100_000)}
    jobs["6,000,000 draws"] = simulate, 6 * 10**6, 2
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        show([{"": name, **pool.submit(with_peak, *job).result()} for name, job in jobs.items()])
    show(simulation_rates())
