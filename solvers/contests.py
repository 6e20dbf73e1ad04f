"""The benchmark's problems, and how an answer to each is judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import book_solvers
import lp_solvers
import numpy as np
import pandas as pd
from scipy import sparse

import crmopt as cr


@dataclass(frozen=True)
class Contest:
    title: str
    module: str  # holds its solvers
    solvers: list[str]
    problem: dict  # their arguments
    held: np.ndarray
    returns: np.ndarray
    objective: Callable[[np.ndarray], tuple[float, float]]  # of some holdings, with its standard error

    def judge(self, x: np.ndarray) -> dict[str, float]:
        held, returns = self.held, self.returns
        breaches = (
            abs(x.sum() / held.sum() - 1),
            returns @ (held - x) / (abs(returns) @ held),
            max(abs(x / held - 1)) - 1,
        )
        value, error = self.objective(x)
        return {"objective": value, "error": error, "violation": max(*breaches, 0.0)}


def on_matrix(kind: str, losses: np.ndarray, weights: np.ndarray, alpha: float, held, returns) -> Contest:
    problem = {"losses": losses, "weights": weights, "alpha": alpha, "held": held, "returns": returns}
    title = f"{kind}, {len(held):,} by {len(weights):,} at {alpha:g}"

    def shortfall(x: np.ndarray) -> tuple[float, float]:
        totals = losses @ x
        order = np.argsort(-totals)
        in_tail = np.diff(np.minimum(np.cumsum(weights[order]), 1 - alpha), prepend=0)
        return in_tail @ totals[order] / (1 - alpha), 0.0

    return Contest(title, "lp_solvers", list(lp_solvers.SOLVERS), problem, held, returns, shortfall)


def has_own_scenarios(book: cr.Book) -> bool:
    return not hasattr(book.losses, "probabilities")


def on_draws(book: cr.Book, by: str, scenarios: int, alpha: float) -> Contest:
    """The book's groups as variables of mean size 1, with plain draws or its own scenarios."""
    groups = pd.get_dummies(book.label(by or "id"), dtype=float).mul(book.exposure, axis=0)
    sizes = groups.sum().to_numpy()
    if has_own_scenarios(book):
        losses, weights = book.losses.unit_loss, book.losses.weights
    else:
        losses, weights = map(np.asarray, cr.draw_scenarios(book, count=scenarios, sampling="plain", rng=1).sample())
    shares = sparse.csr_array(groups.to_numpy() / sizes)
    losses, returns = sparse.csr_array(losses @ shares).toarray(), book.returns @ shares
    return on_matrix(f"LP by {by}" if by else "LP", losses, weights, alpha, sizes / sizes.mean(), returns)


def on_market(variables: int, scenarios: int, alpha: float) -> Contest:
    """Dense heavy-tailed losses of assets that follow a market and one of ten sectors. Riskier ones earn more."""
    rng = np.random.default_rng(0)
    betas, sizes = rng.uniform(0.5, 1.5, variables), rng.uniform(0.5, 1.5, variables)
    losses = sizes * rng.standard_t(5, (scenarios, variables)) + betas * rng.standard_t(4, (scenarios, 1))
    losses += 0.7 * rng.standard_t(5, (scenarios, 10))[:, np.arange(variables) % 10]
    returns = 0.02 * betas + rng.normal(0, 0.005, variables)
    return on_matrix("Market", losses, np.full(scenarios, 1 / scenarios), alpha, np.ones(variables), returns)


def on_noise(variables: int, scenarios: int, alpha: float) -> Contest:
    """Independent heavy-tailed losses. No scenario is bad for all holdings, so row generation gains least."""
    rng = np.random.default_rng(0)
    losses, returns = rng.standard_t(4, (scenarios, variables)), rng.uniform(0.01, 0.03, variables)
    return on_matrix("Noise", losses, np.full(scenarios, 1 / scenarios), alpha, np.ones(variables), returns)


def is_like_the_papers(book: cr.Book) -> bool:
    model = book.losses
    if has_own_scenarios(book):
        return False
    return len(model.probabilities) == len(book) and not (model.shock or model.has_random_losses or model.fixed_factors)


def on_book(book: cr.Book, risk: str, alpha: float) -> Contest:
    """Each solver draws its own scenarios, so the objective is the true risk over the initial, on fresh draws."""

    def true_risk(exposure: np.ndarray) -> tuple[float, float]:
        held = book.with_exposure(dict(zip(book.ids, exposure, strict=True)))
        found = cr.measure(held, alpha=alpha, method=cr.Importance(draws=2**19), rng=99).risk[0]
        return (found.es, found.es_error) if risk == "ES" else (found.var, found.var_error)

    book = replace(book, lower=np.full(len(book), np.nan), upper=np.full(len(book), np.nan))  # all get [0, 2]
    initial, initial_error = true_risk(book.exposure)

    def ratio(exposure: np.ndarray) -> tuple[float, float]:
        value, error = true_risk(exposure)
        return value / initial, np.hypot(error, initial_error * value / initial) / initial

    solvers = list(book_solvers.SOLVERS) if risk == "ES" else book_solvers.FOR_VAR
    problem, title = {"book": book, "risk": risk, "alpha": alpha}, f"Book to least {risk} at {alpha:g}"
    return Contest(title, "book_solvers", solvers, problem, book.exposure, book.returns, ratio)
