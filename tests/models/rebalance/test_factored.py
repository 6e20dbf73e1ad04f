"""Tables on a grid of each driver, against the same problem with every scenario worked out."""

import numpy as np
import pandas as pd
import pytest
from awkward_books import large_book
from exact_law import ExactLaw

import crmopt as cr
from crmopt.models.rebalance.terms import approximation, entropic
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.factored_moments import factored_moments
from crmopt.scenarios.conditional.moments import Legs
from crmopt.scenarios.systemic import Systemic
from tests.helpers import migration_book


def facilities(count, seed=0):
    """Two loans to an obligor, some short, with a random LGD."""
    rng, obligor = np.random.default_rng(seed), np.arange(count) // 2
    table = pd.DataFrame({"obligor": obligor, "exposure": rng.uniform(1, 2, count), "lgd": 0.5, "lgd_sd": 0.2})
    table = table.assign(pd=rng.uniform(0.005, 0.03, count)[obligor], factor=np.array([*"ab"])[obligor % 2])
    table.loc[::17, "exposure"] *= -1
    return table.assign(**{"return": table["pd"] * rng.uniform(1, 2, count)})


@pytest.mark.parametrize("group", [1, 3])
def test_every_use_of_the_moments_agrees(group):
    book, rng = migration_book(60, obligors=25), np.random.default_rng(0)
    systemic, columns = Systemic.of(book), Columns(np.arange(60) // group, book.exposure, 60 // group)
    points = 1.5 * rng.normal(size=(40, systemic.dimension))
    known = np.array([2, 7]), rng.dirichlet(np.ones(len(book.losses.states)), (40, 2))
    x, weights, free = rng.uniform(-1, 2, columns.count), rng.random(40), np.arange(0, columns.count, 2)

    def uses(moments):
        part = moments.restricted(x, free)
        return [
            *(moments.total_mean(x), moments.total_variance(x), moments.variance_gradient(x, weights)),
            *(moments.covariance_rows(x, np.array([3, 9])), moments.covariance(weights).toarray()),
            *(part.total_variance(x[free] / 2), part.covariance_rows(x[free], np.arange(5))),
        ]

    direct = uses(Legs(systemic, columns).moments(points, known))
    for found, true in zip(uses(factored_moments(systemic, columns, points, known)), direct, strict=True):
        assert found == pytest.approx(true, abs=1e-6 * np.abs(true).max())


def test_the_optimum_is_the_dense_one(monkeypatch):
    table = facilities(1000)
    table.loc[2:3, ["exposure", "pd"]] = 60, 1e-4
    book = cr.read_book(table)
    problem, calls = cr.Rebalance(book), []
    monkeypatch.setattr(approximation, "factored_moments", lambda *given: calls.append(1) or factored_moments(*given))
    found = problem.solve(method="clt", scenarios=512, validate=False)
    assert (bool(calls), found.status) == (True, "optimal")
    monkeypatch.setattr(approximation, "_FEWEST_FACTORED", np.inf)
    dense = problem.solve(method="clt", scenarios=512, validate=False)
    assert found.objective == pytest.approx(dense.objective, rel=1e-5)


def test_evar_by_table_is_the_direct_one(monkeypatch):
    book = cr.read_book(facilities(3200).assign(desk=np.arange(3200) % 7))
    problem = cr.Rebalance(book, minimize=cr.EVaR(0.99), by="desk")
    grid_for, grids = entropic.grid_for, []
    monkeypatch.setattr(entropic, "grid_for", lambda *given: grids.append(grid_for(*given)) or grids[-1])
    found = problem.solve(scenarios=256, validate=False)
    assert grids[0] is not None
    monkeypatch.setattr(entropic, "grid_for", lambda *_: None)
    assert found.objective == pytest.approx(problem.solve(scenarios=256, validate=False).objective, rel=1e-6)


def test_a_vast_book_has_its_large_names_drawn():
    awkward = large_book(2)
    book = awkward.book()
    result = cr.Rebalance(book, subject_to=[cr.Limits(1, 1)]).solve(validate=False)
    assert result.method == "clt"
    assert result.objective == pytest.approx(
        ExactLaw(awkward.model, awkward.exposure, 1, 161).var_and_es(0.999)[1], rel=0.01
    )
