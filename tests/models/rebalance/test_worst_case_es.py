import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import crmopt as cr
from tests.helpers import migration_tables
from tests.models.worst_case.unlike_books import Small

RULES = [cr.Budget(), cr.Limits(0, 2)]


def written_out(small, alpha, match, x):
    """The cone program, from the covariances by quadrature."""
    pds, sizes = small.chances[:, 0], small.loss[:, 0]
    root = np.linalg.cholesky(small.products - np.outer(pds * sizes, pds * sizes)).T
    u = {"marginals": x, "variance": np.zeros(len(pds))}.get(match, cp.Variable(len(pds)))
    up, down = np.minimum(pds / (1 - alpha), 1), np.maximum(pds - alpha, 0) / (1 - alpha)
    alone = cp.sum(cp.maximum(cp.multiply(up * sizes, u), cp.multiply(down * sizes, u)))
    return alone + (pds * sizes) @ (x - u) + np.sqrt(alpha / (1 - alpha)) * cp.norm(root @ (x - u))


@pytest.mark.parametrize("match", ["marginals", "variance", "default-correlation"])
@pytest.mark.parametrize("seed", [0, 7])
def test_the_least_equals_that_of_the_written_out_cone_program(seed, match):
    small = Small(seed)
    x, sizes = cp.Variable(len(small.loss), bounds=[0, 2]), small.loss[:, 0]
    least = cp.Problem(cp.Minimize(written_out(small, 0.97, match, x)), [sizes @ x == sizes.sum()]).solve(cp.CLARABEL)
    result = cr.Rebalance(small.book, minimize=cr.WorstCaseES(0.97, match=match), subject_to=RULES).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least, rel=2e-3)  # the moments of two factors are estimated
    reached = cp.Problem(
        cp.Minimize(written_out(small, 0.97, match, cp.Constant(result.holdings["multiple"].to_numpy())))
    )
    assert reached.solve(cp.CLARABEL) == pytest.approx(least, rel=1e-5)
    assert result.trades["contribution_after"].sum() == pytest.approx(result.objective, rel=1e-5)
    (worst, own) = result.cost_of_safety.to_dict("records")
    assert worst["safe"] <= worst["trusting"] * 1.002
    assert own["trusting"] * 0.98 <= own["safe"] <= worst["safe"] + 3 * own["safe_error"]


def bonds():
    tables = migration_tables(24)
    positions = tables.pop("positions")
    shared = positions.iloc[np.arange(24) // 2].reset_index(drop=True).drop(columns="id", errors="ignore")
    amounts = np.tile([3.0, 2.0, 4.0, -1.0], 6)
    return cr.read_book(shared.assign(obligor=np.arange(24) // 2, exposure=amounts, lgd_sd=0.2), **tables)


@pytest.mark.parametrize(("match", "solver"), [("marginals", "highs"), ("default-correlation", "ipopt")])
def test_shared_obligors_shorts_and_random_lgd(match, solver):
    problem = cr.Rebalance(bonds(), minimize=cr.WorstCaseES(0.99, match=match), subject_to=RULES)
    result = problem.solve(validate=False)
    assert problem.solve(solver=solver, validate=False).objective == pytest.approx(result.objective, rel=1e-4)
    x, exposure = cp.Variable(24, bounds=[0, 2]), problem.book.exposure
    own = cp.Problem(cp.Minimize(problem.cvxpy_risk(x)), [exposure @ x == exposure.sum()])
    assert own.solve(cp.CLARABEL) == pytest.approx(result.objective, rel=1e-5)
    if match == "marginals":
        new = problem.book.with_exposure(result.holdings["new_exposure"])
        bounds = cr.WorstCase.from_book(new, match=match).solve(1e3, alpha=0.99).es.worst
        assert bounds.attained <= result.objective <= 1.02 * bounds.bound


@pytest.mark.parametrize("method", ["clt", "mc"])
def test_a_cap_binds_at_its_shadow_price(method):
    rng = np.random.default_rng(1)
    book = cr.read_book(
        pd.DataFrame({"exposure": 1.0, "pd": rng.uniform(0.001, 0.03, 60), "loading": rng.uniform(0.1, 0.6, 60)})
    )
    risk = cr.WorstCaseES(0.99, match="variance")
    safety = cr.Rebalance(book, minimize=risk, subject_to=RULES).solve(method=method).cost_of_safety.iloc[0]
    cap, step = (safety["safe"] + safety["trusting"]) / 2, (safety["trusting"] - safety["safe"]) / 50
    found = [
        cr.Rebalance(book, minimize=cr.ES(0.99), subject_to=[*RULES, cr.MaxRisk(risk, cap + change)]).solve(
            method=method, validate=False
        )
        for change in (-step, 0, step)
    ]
    assert [result.status for result in found] == ["optimal"] * 3
    price = found[1].binding.filter(like="max_risk", axis=0)["shadow_price"].item()
    assert price == pytest.approx((found[2].objective - found[0].objective) / (2 * step), rel=0.02)
    assert price < 0
