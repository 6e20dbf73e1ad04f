import numpy as np
import pandas as pd
import pytest
from scipy import special

import crmopt as cr
from tests.helpers import default_book, enumerate_defaults, migration_book, migration_tables, var_and_es

SHARED = migration_book(12, obligors=5, dof=6)


def test_means_and_variances_follow_from_the_factors():
    factors = pd.DataFrame([[1, 0.5], [0.5, 1]], ["a", "b"], ["a", "b"])
    book = default_book(
        [1, 2, 3], [0.01, 0.02, 0.05], [0.3, 0.4, 0.5], lgd=0.5, factor=["a", "b", "b"], factors=factors
    )
    drawn = cr.draw_scenarios(book, count=8192)
    y, loading = drawn.factors[["a", "b", "b"]].to_numpy(), np.array([0.3, 0.4, 0.5])
    chance = special.ndtr((special.ndtri([0.01, 0.02, 0.05]) - loading * y) / np.sqrt(1 - loading**2))
    assert drawn.means.to_numpy() == pytest.approx(0.5 * chance, abs=1e-10)
    assert drawn.variances.to_numpy() == pytest.approx(0.25 * chance * (1 - chance), abs=1e-10)
    assert drawn.weights @ (drawn.factors["a"] * drawn.factors["b"]) == pytest.approx(0.5, abs=0.05)
    assert list(drawn.means.columns) == list(book.ids)


def test_covariances_are_those_of_the_draws():
    drawn = cr.draw_scenarios(SHARED, count=2, sampling="plain", rng=4)
    losses = drawn.sample(specific=200_000)[0].iloc[:200_000]
    obligor = SHARED.label("obligor").mode()[0]
    expected = drawn.covariance(obligor).loc[1]
    assert len(expected) > 1
    assert losses[expected.columns].cov().to_numpy() == pytest.approx(expected.to_numpy(), rel=0.15)
    blocks = [drawn.covariance(name).loc[1] for name in SHARED.label("obligor").unique()]
    held = pd.Series(SHARED.exposure, SHARED.index)
    whole = sum(held[block.index] @ block @ held[block.index] for block in blocks)
    assert drawn.book_moments().loc[1, "variance"] == pytest.approx(whole)


def test_saved_draws_read_back_with_a_rare_names_tail(tmp_path):
    exposure, pds = [1, 2, 3, 4, 5, 6, 300], [0.05] * 6 + [1e-5]
    book = default_book(exposure, pds)
    cr.draw_scenarios(book, count=8192).save(tmp_path)
    own = cr.read_book(
        pd.DataFrame({"id": book.ids, "exposure": exposure}),
        scenario_losses=tmp_path / "losses.csv",
        scenario_weights=tmp_path / "weights.csv",
    )
    losses, chances = enumerate_defaults(exposure, pds, [0.45] * 7)
    assert cr.measure(own).risk[0].es == pytest.approx(var_and_es(losses.sum(axis=1), chances, 0.999)[1], rel=0.015)
    assert not any("scaled" in note for note in own.notes)


def test_two_problems_share_the_draws():
    book = migration_book(30)
    drawn = cr.draw_scenarios(book, alpha=0.99, count=512)
    losses, weights = drawn.sample(2)
    again = cr.read_book(**migration_tables(30))
    for limits in (cr.Limits(0, 2), cr.Limits(0.5, 1.2)):
        problem = cr.Rebalance(again, minimize=cr.ES(0.99), subject_to=[cr.Budget(), limits])
        result = problem.solve(scenarios=drawn, specific=2, validate=False)
        totals = (losses @ result.holdings["new_exposure"]).to_numpy()
        assert result.objective == pytest.approx(min(z + weights @ np.maximum(totals - z, 0) / 0.01 for z in totals))
    with pytest.raises(cr.InputError, match="another loss model"):
        cr.Rebalance(migration_book(30, dof=4)).solve(scenarios=drawn)


def test_totals_have_each_scenarios_moments():
    book = cr.read_book(pd.DataFrame({"exposure": np.arange(1.0, 31), "pd": 0.1}))
    drawn, held = cr.draw_scenarios(book, count=8, sampling="plain"), pd.Series(1.0, book.index)
    totals, weights = drawn.totals(held.to_frame("even"), 4000)
    moments, found = drawn.book_moments(held), totals["even"].to_numpy().reshape(8, -1)
    assert (np.abs(found.mean(axis=1) - moments["mean"]) < 4 * np.sqrt(moments["variance"] / 4000)).all()
    assert weights.sum() == pytest.approx(1)
