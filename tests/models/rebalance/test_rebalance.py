import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import crmopt as cr
from crmopt.files.cases.case import read_case
from crmopt.models.rebalance.terms.approximation import Approximation
from crmopt.solvers.backends import ipopt
from tests.helpers import default_book, migration_book, migration_tables, shared

DESK = [cr.Budget(), cr.MinReturn(), cr.Limits(0.25, 1.8), cr.Turnover(0.3)]


def solve_textbook(model):
    assert pyo.check_optimal_termination(pyo.SolverFactory("appsi_highs").solve(model))
    return pyo.value(model.objective)


@pytest.mark.parametrize("by", [None, "g10"])
@pytest.mark.parametrize("method", ["clt", "mc", "mean"])
def test_holdings_meet_the_constraints_and_cut_the_tail(method, by):
    book = migration_book(150, obligors=110)
    result = cr.Rebalance(book, subject_to=DESK, by=by).solve(method=method, scenarios=1024, validate=False)
    holdings, gross = result.holdings, np.abs(book.exposure).sum()
    assert (result.status, result.method) == ("optimal", method)
    assert result.gap <= 1e-6
    assert holdings["multiple"].between(0.25, 1.8).all()
    assert holdings["new_exposure"].sum() == pytest.approx(book.exposure.sum(), abs=1e-7 * gross)
    assert book.returns @ holdings["new_exposure"] >= book.returns @ book.exposure * (1 - 1e-7)
    assert np.abs(holdings["new_exposure"] - book.exposure).sum() / gross == pytest.approx(0.3, abs=1e-7)
    if by:
        assert (holdings["multiple"].groupby(book.label(by)).nunique() == 1).all()
    old, new = (
        cr.measure(held, method=cr.Importance(draws=8192)).risk[0].es
        for held in (book, book.with_exposure(holdings["new_exposure"]))
    )
    assert new < 0.99 * old


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mc", "scenarios": 256, "specific": 4},
        {"method": "mc", "scenarios": 800, "sampling": "plain"},
        {"method": "mean", "scenarios": 512},
    ],
)
def test_row_generation_agrees_with_the_textbook_model(options, monkeypatch):
    monkeypatch.setattr(Approximation, "covers", lambda *_: True)  # a new aim would draw other scenarios
    book = migration_book(40, obligors=30)
    problem = cr.Rebalance(book, minimize=cr.ES(0.99), subject_to=DESK)
    expected = solve_textbook(problem.full_model(**options, rng=3)) * np.abs(book.exposure).sum()
    assert problem.solve(**options, rng=3, validate=False).objective == pytest.approx(expected, rel=1e-7)


def test_clt_without_systemic_risk_is_the_cone_program():
    rng = np.random.default_rng(4)
    exposure, pds = rng.uniform(1, 3, 60), rng.uniform(0.02, 0.1, 60)
    x = cp.Variable(60, bounds=[0, 2])
    normal_es = 2.665214220345808  # of a standard normal at 99%
    risk = (exposure * pds) @ x + normal_es * cp.norm(cp.multiply(exposure * np.sqrt(pds * (1 - pds)), x))
    expected = cp.Problem(cp.Minimize(risk), [exposure @ x == exposure.sum()]).solve(cp.CLARABEL)
    problem = cr.Rebalance(default_book(exposure, pds, 0.0), minimize=cr.ES(0.99))
    result = problem.solve(method="clt", sampling="plain", scenarios=500, validate=False)
    assert result.objective == pytest.approx(expected, rel=1e-7)
    assert result.holdings["multiple"].to_numpy() == pytest.approx(x.value, abs=1e-3)


def test_the_lifted_hessian_finds_the_dense_ones_optimum(monkeypatch):
    problem = cr.Rebalance(migration_book(120, obligors=90))
    dense = problem.solve(method="clt", scenarios=512, validate=False)
    monkeypatch.setattr(ipopt, "_DENSE_COLUMNS", 5)
    lifted = problem.solve(method="clt", scenarios=512, validate=False)
    assert lifted.status == "optimal"
    assert lifted.objective == pytest.approx(dense.objective, rel=1e-6)


@pytest.mark.parametrize("method", ["clt", "mc"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_currency_unit_does_not_matter(method, scale):
    results = []
    for factor in (1, scale):
        tables = migration_tables(100)
        tables["positions"]["exposure"] *= factor
        results.append(cr.Rebalance(cr.read_book(**tables)).solve(method=method, scenarios=1024, validate=False))
    assert results[1].holdings["multiple"].to_numpy() == pytest.approx(results[0].holdings["multiple"], abs=1e-6)
    assert results[1].objective == pytest.approx(scale * results[0].objective, rel=1e-8)


def test_positions_keep_their_own_limits():
    table = pd.DataFrame({"exposure": 1.0, "pd": [0.001, 0.002, 0.05, 0.2], "lower": [None, None, None, 0.4]})
    table["upper"] = [3, None, None, None]
    result = cr.Rebalance(cr.read_book(table), minimize=cr.ES(0.9)).solve(method="mean", validate=False)
    assert result.holdings["multiple"].tolist() == pytest.approx([3, 0.6, 0, 0.4])


@pytest.mark.parametrize("method", ["clt", "mc"])
def test_a_users_own_constraints_and_variables_are_honoured(method):
    problem = cr.Rebalance(migration_book(60))
    model = problem.model
    model.common = pyo.Var(bounds=(1.2, 1.3))
    model.pair = pyo.Constraint(["N00001", "N00002"], rule=lambda m, name: m.multiple[name] == m.common)
    model.multiple["N00003"].fix(0.77)
    multiples = problem.solve(method=method, scenarios=512, validate=False).holdings["multiple"]
    assert multiples.head(3).tolist() == pytest.approx([model.common.value, model.common.value, 0.77])
    assert 1.2 <= model.common.value <= 1.3


@pytest.mark.parametrize("method", ["clt", "mc"])
def test_an_infeasible_problem_says_so(method):
    problem = cr.Rebalance(migration_book(30), subject_to=[cr.Budget(), cr.MinReturn(0.5)])
    with pytest.raises(cr.SolveError) as caught:
        problem.solve(method=method, scenarios=256)
    assert caught.value.status == "infeasible"


def test_limits_may_be_infinite():
    losses = np.random.default_rng(2).normal(size=(600, 8))
    free = [cr.Budget(), cr.Limits(-np.inf, np.inf)]

    def problem(matrix):
        book = cr.read_book(pd.DataFrame({"exposure": np.full(8, 1 / 8)}), scenario_losses=matrix)
        return cr.Rebalance(book, minimize=cr.ES(0.95), subject_to=free)

    assert problem(losses).solve().objective == pytest.approx(solve_textbook(problem(losses).full_model()), rel=1e-7)
    losses[:, 0] = losses[:, 1] - 0.1  # an arbitrage
    with pytest.raises(cr.SolveError) as caught:
        problem(losses).solve()
    assert caught.value.status == "unbounded"


def test_weights_of_twelve_orders_of_magnitude():
    rng = np.random.default_rng(6)
    weights = 10 ** rng.uniform(-12, 0, 900)
    losses = rng.normal(size=(900, 12)) - 0.2 * np.log10(weights)[:, None] * rng.random(12)
    book = cr.read_book(
        pd.DataFrame({"exposure": np.full(12, 1 / 12)}), scenario_losses=losses, scenario_weights=weights
    )
    x, level = cp.Variable(12, bounds=[0, 2 / 12]), cp.Variable()
    risk = level + weights / weights.sum() @ cp.pos(losses @ x - level) / 0.001
    expected = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    result = cr.Rebalance(book).solve()
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.after.risk[0].es == pytest.approx(result.objective, rel=1e-9)


def test_scenarios_follow_a_tail_that_the_optimiser_moves():
    # The second sector starts too small to matter, and is where the optimiser goes.
    book = default_book(np.repeat([1.0, 0.01], 400), 0.01, 0.5, factor=np.repeat(["a", "b"], 400))
    problem = cr.Rebalance(book, subject_to=[cr.Budget(), cr.Limits(0, 200)], by="factor")
    result = problem.solve(method="clt")
    assert result.holdings["new_exposure"].iloc[:400].sum() == pytest.approx(202, rel=0.03)
    assert result.objective == pytest.approx(result.after.risk[0].es, rel=0.02)


def test_a_poor_approximation_is_flagged():
    result = cr.Rebalance(migration_book(25)).solve(method="mean")
    assert any("far from the validated" in warning for warning in result.warnings)


def test_the_study_book_reaches_its_target():
    result = cr.Rebalance(read_case(shared("books/study3000/case.toml")).read_book()).solve()
    before, after = result.before, result.after
    assert before.expected_loss / 3e9 == pytest.approx(0.0093772, abs=5e-8)
    assert (before.risk[0].var / 3e9, before.risk[0].es / 3e9) == pytest.approx((0.07576, 0.08701), rel=2e-3)
    assert after.risk[0].es / before.risk[0].es <= 0.7505


def least_cvar(losses, names, alpha):
    book = cr.read_book(pd.DataFrame({"id": names, "exposure": 1 / len(names)}), scenario_losses=losses)
    return cr.Rebalance(book, minimize=cr.ES(alpha), subject_to=[cr.Budget(), cr.Limits(0, np.inf)]).solve().objective


def test_pyportfolioopts_least_cvar():
    prices = pd.read_csv(shared("public/pypfopt/stock_prices_complete_rows.csv"), index_col="date")
    losses = -prices.pct_change().dropna()
    assert least_cvar(losses, sorted(losses.columns), 0.95) == pytest.approx(0.0170495021, abs=1e-10)


def test_fortitudos_least_cvar():
    losses = -np.load(shared("public/fortitudo/pnl_cash.npy"))
    assert least_cvar(losses, range(10), 0.9) == pytest.approx(0.01951422, abs=1e-8)
