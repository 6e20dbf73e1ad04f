"""What an accurate tail figure costs.

1. ES at 99.9%: variance times time of importance sampling, beside a plain threaded numba loop.
2. Huang's Portfolio A: the saddlepoint VaR with all 11,325 contributions.
"""

import sys
from pathlib import Path

import numba
import numpy as np
from scipy import special
from timing import book_from_arguments, show, timed

import crmopt as cr

sys.path.append(str(Path(__file__).parents[1] / "models"))
from published_books import portfolio_a

ALPHA = 0.999
PLAIN_DRAWS = 500_000
SEEDS = 12


@numba.njit(parallel=True)
def plain_loop(factors, driver, loading, thresholds, state_loss):
    losses = np.zeros(len(factors))
    specific_sd = np.sqrt(1 - loading**2)
    for chunk in numba.prange(len(factors) // 1000):
        np.random.seed(chunk)  # noqa: NPY002
        for n in range(1000 * chunk, 1000 * (chunk + 1)):
            for j in range(len(driver)):
                noise = np.random.standard_normal()  # noqa: NPY002
                index, state = loading[j] * factors[n, driver[j]] + specific_sd[j] * noise, thresholds.shape[1]
                while state > 0 and index <= thresholds[j, state - 1]:
                    state -= 1
                losses[n] += state_loss[j, state]
    return losses


def plain_es(book: cr.Book, draws: int) -> tuple[float, float]:
    """ES and its standard error, for a Gaussian book with one position and one driver for each obligor."""
    model = book.losses
    factors = np.random.default_rng(1).multivariate_normal(
        np.zeros(len(model.factors)), model.factor_correlation, draws
    )
    thresholds = special.ndtri(np.minimum(np.cumsum(model.probabilities, axis=1)[:, :-1], 1))
    driver, loading = np.abs(model.loadings).argmax(axis=1), model.loadings.sum(axis=1)
    losses = plain_loop(factors, driver, loading, thresholds, model.unit_loss * book.exposure[:, None])
    var = np.quantile(losses, ALPHA)
    excess = np.maximum(losses - var, 0) / (1 - ALPHA)
    return var + excess.mean(), excess.std() / np.sqrt(draws)


def main() -> None:
    book = book_from_arguments(__doc__)
    plain_es(book, 1000), cr.measure(book, method=cr.Importance(draws=1024))
    plain_seconds, (plain, plain_error) = timed(lambda: plain_es(book, PLAIN_DRAWS))
    # The variance is that between seeds, not the method's own claim, and the time is that of a whole call.
    runs = [timed(lambda s=seed: cr.measure(book, method=cr.Importance(draws=2**15), rng=s)) for seed in range(SEEDS)]
    estimates = [result.risk[0].es for _, result in runs]
    seconds, error = np.mean([time for time, _ in runs]), np.std(estimates, ddof=1)
    figures = [("plain loop", plain_seconds, plain, plain_error), ("importance", seconds, np.mean(estimates), error)]
    costs = [time * (sd / es / 1e-3) ** 2 for _, time, es, sd in figures]
    header = ["", "seconds", "ES", "relative error", "seconds for 0.1%"]
    rows = [
        [name, round(time, 2), f"{es:.6g}", f"{sd / es:.2e}", f"{cost:.3g}"]
        for (name, time, es, sd), cost in zip(figures, costs, strict=True)
    ]
    show([dict(zip(header, row, strict=True)) for row in rows])
    print(f"Importance sampling costs {costs[0] / costs[1]:,.0f} times less.")

    book = portfolio_a()
    seconds, result = timed(lambda: cr.measure(book, method="saddlepoint", contributions=True), repeats=5)
    print(f"Portfolio A: saddlepoint VaR {result.risk[0].var:,.0f} with all contributions in {seconds:.2f} s.")


if __name__ == "__main__":
    main()
