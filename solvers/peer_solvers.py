"""The contestants of `peers.py`, each run in a process of its own.

A solver takes the losses (scenarios by variables), their weights, alpha, and the present holdings and their returns.
It returns the holdings with the least ES that keep the total and the return, between 0 and twice the present ones.
"""

import json
import runpy
import sys
import time
from functools import partial

import numpy as np
from memory import peak_megabytes


def with_crmopt(losses, weights, alpha, held, returns):
    import pandas as pd

    import crmopt as cr

    positions = pd.DataFrame({"exposure": held, "return": returns})
    book = cr.read_book(positions, scenario_losses=losses, scenario_weights=weights)
    return cr.Rebalance(book, minimize=cr.ES(alpha)).solve(validate=False).holdings["new_exposure"].to_numpy()


def with_cvxpy(solver, losses, weights, alpha, held, returns):
    """The full LP of Rockafellar and Uryasev, which is the paper's formulation."""
    import cvxpy as cp

    x, level = cp.Variable(len(held), bounds=[0, 2 * held]), cp.Variable()
    excess = cp.Variable(len(losses), nonneg=True)
    rules = [excess >= losses @ x - level, cp.sum(x) == held.sum(), returns @ x >= returns @ held]
    cp.Problem(cp.Minimize(level + weights @ excess / (1 - alpha)), rules).solve(solver)
    return x.value


def with_skfolio(losses, weights, alpha, held, returns):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    assert np.ptp(weights) == 0, "takes equally likely scenarios here"
    shares = held / held.sum()
    floor = {"left_inequality": -returns[None], "right_inequality": [-returns @ shares]}
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=alpha, max_weights=2 * shares, **floor)
    return model.fit(-losses).weights_ * held.sum()


def with_cvqp(losses, weights, alpha, held, returns):
    """It takes ES only as a limit, so one more variable bounds that."""
    import cvqp
    from scipy import sparse

    assert np.ptp(weights) == 0, "takes equally likely scenarios only"
    count, totals = len(held), np.array([held.sum(), returns @ held])
    rows = sparse.vstack([sparse.eye(count, count + 1), np.pad([np.ones(count), returns], [(0, 0), (0, 1)])], "csr")
    lower, upper = np.append(0 * held, totals), np.append(2 * held, [totals[0], np.inf])
    beyond, cost = np.column_stack([losses, -np.ones(len(losses))]), np.eye(count + 1)[-1]
    settings = cvqp.Settings(abstol=1e-7, reltol=1e-7)  # by default it breaks the constraints by up to 20% here
    return cvqp.solve(None, cost, beyond, rows, lower, upper, beta=alpha, kappa=0.0, settings=settings).x[:count]


SOLVERS = {
    "crmopt": with_crmopt,
    "HiGHS": partial(with_cvxpy, "HIGHS"),
    "Clarabel": partial(with_cvxpy, "CLARABEL"),
    "skfolio": with_skfolio,
    "cvqp": with_cvqp,
}


def main(name: str, data: str) -> None:
    path, _, function = name.rpartition(":")
    solve, problem = runpy.run_path(path)[function] if path else SOLVERS[name], dict(np.load(data))
    problem["alpha"] = float(problem["alpha"])
    tiny = np.random.default_rng(0).normal(size=(200, 3))
    solve(losses=tiny, weights=np.full(200, 0.005), alpha=0.9, held=np.ones(3), returns=np.ones(3))  # pays the imports
    print("ready", flush=True)
    started = time.perf_counter()
    holdings = solve(**problem)
    seconds = time.perf_counter() - started
    peak = peak_megabytes()
    print(json.dumps({"seconds": seconds, "MB": peak, "holdings": np.asarray(holdings).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
