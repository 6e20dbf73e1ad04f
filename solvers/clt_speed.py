"""Least CLT expected shortfall, from loaded book to solution: crmopt beside the paper's way.

The paper's way (Mausser 2009) is 10,000 plain draws, conditional moments in vectorised NumPy and
SciPy, and IPOPT with L-BFGS on all of them. Both keep the budget, the return and limits of [0, 2].
"""

import cyipopt
import numpy as np
from memory import peak_megabytes
from scipy import optimize, special
from timing import book_from_arguments, show, timed

import crmopt as cr

ALPHA = 0.999
PLAIN_DRAWS = 10_000


def conditional_moments(book: cr.Book, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For one position of each obligor, under a Gaussian copula."""
    model = book.losses
    root = np.linalg.cholesky(model.factor_correlation)
    loadings = model.loadings @ root
    specific_sd = np.sqrt(1 - (loadings**2).sum(axis=1))
    thresholds = special.ndtri(np.minimum(np.cumsum(model.probabilities, axis=1)[:, :-1], 1))
    loss = model.unit_loss * (book.exposure / np.abs(book.exposure).mean())[:, None]
    factors = np.random.default_rng(seed).standard_normal((PLAIN_DRAWS, len(root)))
    mean, variance = np.empty((2, PLAIN_DRAWS, len(book)))
    for start in range(0, PLAIN_DRAWS, 250):
        rows = slice(start, start + 250)
        below = special.ndtr((thresholds - (factors[rows] @ loadings.T)[:, :, None]) / specific_sd[:, None])
        mean[rows] = loss[:, -1] - np.einsum("mjs,js->mj", below, np.diff(loss))
        variance[rows] = loss[:, -1] ** 2 - np.einsum("mjs,js->mj", below, np.diff(loss**2)) - mean[rows] ** 2
    return mean, np.maximum(variance, 0)


class PaperProblem:
    def __init__(self, mean: np.ndarray, variance: np.ndarray, rows: np.ndarray) -> None:
        self.mean, self.variance, self.rows, self.x = mean, variance, rows, None

    def objective(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self.x):
            mean, self.sd = self.mean @ x, np.sqrt(self.variance @ x**2)
            var = optimize.brentq(lambda z: special.ndtr((mean - z) / self.sd).mean() - (1 - ALPHA), 0, len(x))
            score, tail = (mean - var) / self.sd, len(mean) * (1 - ALPHA)
            self.above, self.density = special.ndtr(score) / tail, np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / tail
            self.x, self.es = x.copy(), self.above @ mean + self.density @ self.sd
        return self.es

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.objective(x)
        return self.above @ self.mean + x * (self.density / self.sd @ self.variance)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ x

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.rows.ravel()


def papers_way(book: cr.Book, seed: int) -> np.ndarray:
    size, count = book.exposure / np.abs(book.exposure).mean(), len(book)
    rows = np.array([size, size * book.returns])
    totals = rows.sum(axis=1)
    callbacks = PaperProblem(*conditional_moments(book, seed), rows)
    problem = cyipopt.Problem(count, 2, callbacks, np.zeros(count), np.full(count, 2.0), totals, [totals[0], np.inf])
    for name, value in {"sb": "yes", "print_level": 0, "hessian_approximation": "limited-memory", "tol": 1e-6}.items():
        problem.add_option(name, value)
    multiples, info = problem.solve(np.ones(count))
    assert info["status"] in (0, 1), info["status_msg"]
    return multiples * book.exposure


def ours(book: cr.Book, seed: int) -> np.ndarray:
    result = cr.Rebalance(book, minimize=cr.ES(ALPHA)).solve(method="clt", validate=False, rng=seed)
    assert result.status is cr.Status.OPTIMAL
    return result.holdings["new_exposure"].to_numpy()


def true_es(book: cr.Book, exposure: np.ndarray) -> cr.Measurement:
    held = book.with_exposure(dict(zip(book.ids, exposure, strict=True)))
    return cr.measure(held, alpha=ALPHA, method=cr.Importance(draws=2**19), rng=99).risk[0]


def main() -> None:
    book = book_from_arguments(__doc__)
    ours(book, 0)  # loads the compiled kernels
    seconds, exposure = timed(lambda: ours(book, 0), repeats=5)
    peak = peak_megabytes()
    peer_seconds, peer_exposure = timed(lambda: papers_way(book, 0))
    initial = true_es(book, book.exposure)
    rows = []
    for name, time, holdings in [("crmopt", seconds, exposure), ("the paper's way", peer_seconds, peer_exposure)]:
        risk = true_es(book, holdings)
        ratio = risk.es / initial.es
        error = ratio * np.hypot(risk.es_error / risk.es, initial.es_error / initial.es)
        rows.append({"": name, "seconds": round(time, 3), "true ES over the initial": f"{ratio:.4f} ± {error:.4f}"})
    show(rows)
    print(f"crmopt is {peer_seconds / seconds:.1f} times as fast; its process peaked at {peak:.0f} MB.")


if __name__ == "__main__":
    main()
