"""The least ES or VaR of a book, scenarios included: by crmopt, and by each formulation of Mausser (2009).

Those draw 10,000 plain scenarios, in vectorised NumPy and SciPy. All keep the budget, the return and limits of [0, 2].
A solver takes the book, "ES" or "VaR", and alpha, and returns the new exposures.
"""

from functools import partial

import cyipopt
import numpy as np
from lp_solvers import with_cvxpy
from scipy import optimize, special

import crmopt as cr
from crmopt.files.example import example_tables

PLAIN_DRAWS = 10_000


def plain_scenarios(book: cr.Book, rng: np.random.Generator):
    """For one block of scenarios after another: its rows, and the specific normal's cutoffs between the states."""
    model = book.losses
    loadings = model.loadings @ np.linalg.cholesky(model.factor_correlation)
    specific_sd = np.sqrt(1 - (loadings**2).sum(axis=1))
    thresholds = special.ndtri(np.minimum(np.cumsum(model.probabilities, axis=1)[:, :-1], 1))
    factors = rng.standard_normal((PLAIN_DRAWS, loadings.shape[1]))
    for start in range(0, PLAIN_DRAWS, 250):
        rows = slice(start, start + 250)
        yield rows, (thresholds - (factors[rows] @ loadings.T)[:, :, None]) / specific_sd[:, None]


def conditional_moments(book: cr.Book) -> tuple[np.ndarray, np.ndarray]:
    """Scenarios by positions, per unit."""
    loss, (mean, variance) = book.losses.unit_loss, np.empty((2, PLAIN_DRAWS, len(book)))
    for rows, cutoffs in plain_scenarios(book, np.random.default_rng(0)):
        below = special.ndtr(cutoffs)
        mean[rows] = loss[:, -1] - np.einsum("mjs,js->mj", below, np.diff(loss))
        variance[rows] = loss[:, -1] ** 2 - np.einsum("mjs,js->mj", below, np.diff(loss**2)) - mean[rows] ** 2
    return mean, np.maximum(variance, 0)


def drawn_losses(book: cr.Book) -> np.ndarray:
    rng, losses = np.random.default_rng(0), np.empty((PLAIN_DRAWS, len(book)))
    for rows, cutoffs in plain_scenarios(book, rng):
        states = (rng.standard_normal((*cutoffs.shape[:2], 1)) > cutoffs).sum(axis=2)
        losses[rows] = book.losses.unit_loss[np.arange(len(book)), states]
    return losses


class CltProblem:
    """IPOPT's callbacks."""

    def __init__(self, book: cr.Book, risk: str, alpha: float) -> None:
        self.mean, self.variance = conditional_moments(book)
        self.rows, self.risk, self.alpha, self.x = np.array([np.ones(len(book)), book.returns]), risk, alpha, None

    def objective(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self.x):
            mean, sd = self.mean @ x, np.sqrt(self.variance @ x**2)
            ends = (mean - 9 * sd).min(), (mean + 9 * sd).max()
            var = optimize.brentq(lambda z: special.ndtr((mean - z) / sd).mean() - (1 - self.alpha), *ends)
            score, tail = (mean - var) / sd, len(mean) * (1 - self.alpha)
            above, density = special.ndtr(score) / tail, np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / tail
            if self.risk == "ES":
                self.value, self.by_mean, self.by_variance = above @ mean + density @ sd, above, density / sd
            else:
                shares = density / sd / (density / sd).sum()
                self.value, self.by_mean, self.by_variance = var, shares, -shares * score / sd
            self.x = x.copy()
        return self.value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.objective(x)
        return self.by_mean @ self.mean + x * (self.by_variance @ self.variance)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ x

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.rows.ravel()


def by_clt(book: cr.Book, risk: str, alpha: float) -> np.ndarray:
    """IPOPT with L-BFGS, the quicker of the paper's two settings."""
    unit, callbacks = book.exposure.mean(), CltProblem(book, risk, alpha)
    held = book.exposure / unit
    totals = callbacks.rows @ held
    problem = cyipopt.Problem(len(held), 2, callbacks, 0 * held, 2 * held, totals, [totals[0], np.inf])
    for name, value in {"sb": "yes", "print_level": 0, "hessian_approximation": "limited-memory", "tol": 1e-6}.items():
        problem.add_option(name, value)
    holdings, info = problem.solve(held)
    assert info["status"] in (0, 1), info["status_msg"]
    return unit * holdings


def by_lp(losses_of, book: cr.Book, risk: str, alpha: float) -> np.ndarray:
    unit, weights = book.exposure.mean(), np.full(PLAIN_DRAWS, 1 / PLAIN_DRAWS)
    return unit * with_cvxpy("HIGHS", losses_of(book), weights, alpha, book.exposure / unit, book.returns)


def with_crmopt(book: cr.Book, risk: str, alpha: float) -> np.ndarray:
    result = cr.Rebalance(book, minimize=getattr(cr, risk)(alpha)).solve(method="clt", validate=False)
    assert result.status.is_finished
    return result.holdings["new_exposure"].to_numpy()


SOLVERS = {
    "crmopt": with_crmopt,
    "paper-CLT": by_clt,
    "paper-MC": partial(by_lp, drawn_losses),
    "paper-mean": partial(by_lp, lambda book: conditional_moments(book)[0]),
}
FOR_VAR = ["crmopt", "paper-CLT"]


def warm_ups() -> list[dict]:
    return [{"book": cr.read_book(**example_tables(30)), "risk": "ES", "alpha": 0.99}]
