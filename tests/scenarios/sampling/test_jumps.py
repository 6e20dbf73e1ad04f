"""Large losses that are very unlikely, against the exact law."""

from dataclasses import replace

import numpy as np
import pytest
from awkward_books import MOVES, Awkward, awkward_book, loans
from exact_law import ExactLaw

import crmopt as cr
from crmopt.scenarios.sampling import aiming
from tests.helpers import assert_within_errors, default_book, enumerate_defaults, var_and_es


def with_sovereigns(sizes, pds, loading=0.4, count=60, **model):
    """Corporate loans in one sector, and these names in another."""
    law, exposure = loans(np.random.default_rng(1), count + len(sizes), 1, size=6)
    rare = slice(count, None)
    exposure[rare], law.sector[rare], law.loading[rare] = sizes, 1, loading
    law.chances[rare] = np.c_[pds, 1 - np.array(pds)]
    return Awkward("", replace(law, **model), exposure)


def migrating(rating, size, loss):
    """One name, long or short, that loses only on a move that is rarer than the tail."""
    law, exposure = loans(np.random.default_rng(2), 40, 1, size=6)
    chances, losses = np.tile(MOVES[0], (40, 1)), np.tile([1.0, 0, 0, 0], (40, 1))
    chances[0], losses[0], exposure[0] = MOVES[rating], loss, size
    return Awkward("", replace(law, chances=chances, unit_loss=losses), exposure)


BOOKS = {
    "one": with_sovereigns([3000], [1e-5]),
    "several, of every size": with_sovereigns([20000, 2000, 400, 120], [1e-6, 1e-5, 3e-5, 1e-4], loading=0.75),
    "many": with_sovereigns([500] * 40, [1e-6] * 40),
    "t copula": with_sovereigns([1500], [2e-5], count=25, dof=5.0),
    "downgrade": migrating(2, 4000, [0.5, 0.5, 0, 0]),
    "a short's upgrade": migrating(0, -2000, [0.01, 0, 0, -0.5]),
}


@pytest.mark.parametrize("kind", BOOKS)
def test_importance_sampling_sees_them(kind):
    awkward = BOOKS[kind]
    law = ExactLaw(awkward.model, awkward.exposure, 1)
    (var, es), (parts,) = law.var_and_es(0.999), law.contributions(law.tail_weights(0.999)[None])
    result = cr.measure(awkward.book(), method=cr.Importance(draws=2**15), contributions=True)
    risk, largest = result.risk[0], np.argmax(np.abs(awkward.exposure))
    assert parts[largest] > 0.002 * es
    assert risk.es_error < 0.01 * es
    assert_within_errors(risk.es, risk.es_error, es)
    assert_within_errors(risk.var, risk.var_error, var)
    assert_within_errors(*result.contributions.iloc[largest][["es", "es_error"]], parts[largest])
    assert_within_errors(result.std, result.std_error or 1e-6, law.std())
    assert result.warnings == ()


def test_an_integration_rule_reaches_the_factors_at_which_they_default():
    awkward = with_sovereigns([20000], [1e-6], loading=0.9)
    risk = cr.measure(awkward.book(), method="saddlepoint", points=2048).risk[0]
    assert risk.es == pytest.approx(ExactLaw(awkward.model, awkward.exposure, 1).var_and_es(0.999)[1], rel=0.01)


def test_plain_draws_that_miss_one_say_how_much():
    result = cr.measure(with_sovereigns([1e6], [1e-7]).book(), method=cr.MonteCarlo(draws=100_000))
    assert "(positions number 61), so ES may be 99.9" in result.warnings[0]


def test_validation_contradicts_an_aim_that_is_blind(monkeypatch):
    monkeypatch.setattr(aiming, "_LARGE", np.inf)
    monkeypatch.setattr(aiming, "_TRY_TWIST", np.inf)
    monkeypatch.setattr(aiming, "_WELL_AIMED", 0.0)
    result = cr.Rebalance(with_sovereigns([1e6], [1e-8]).book()).solve(method="mean", scenarios=256)
    assert any("miss large losses of nearly safe names" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [cr.Importance(draws=2**15), cr.MonteCarlo(draws=2**19)])
def test_every_contribution_has_an_honest_error(method):
    exposure, pds = np.array([40, 9.1, 5.3, 3.7, 2.2, 1.6, 0.01, -2.9]), np.array([1e-5, *[0.02] * 5, 1e-6, 0.03])
    parts, chances = enumerate_defaults(exposure, pds, np.full(8, 0.4))
    losses = parts.sum(axis=1)
    var = var_and_es(losses, chances, 0.999)[0]
    at, above = np.isclose(losses, var), losses > var + 1e-9
    tail = chances * (above + at * (0.001 - chances[above].sum()) / chances[at].sum()) / 0.001
    book = default_book(exposure, pds, 0.4)
    tables = [cr.measure(book, method=method, contributions=True, rng=seed).contributions for seed in range(10)]
    scores = np.array([(table["es"] - tail @ parts) / table["es_error"] for table in tables])
    assert np.abs(scores).max() < 4
    assert 0.6 < scores.std() < 1.4


def test_contributions_over_many_sectors_meet_their_own_tolerance():
    awkward = awkward_book(10)  # two of its seven sectors are no local maximum of the loss
    law = ExactLaw(awkward.model, awkward.exposure, 1)
    (exact,) = law.contributions(law.tail_weights(0.999)[None])
    result = cr.measure(awkward.book(), contributions=True, tolerance=0.01, contribution_tolerance=0.03)
    table = result.contributions
    assert (table["es_error"] <= 0.03 * np.maximum(table["es"], table["es"].mean())).all()
    assert (np.abs(table["es"] - exact) <= 4 * table["es_error"] + 0.005 * exact).all()
    assert result.warnings == ()


def test_auto_takes_no_rough_saddlepoint_contributions():
    book = default_book(np.random.default_rng(0).uniform(1, 9, 600), 0.004)
    assert cr.measure(book).method == "saddlepoint"
    assert cr.measure(book, contributions=True, tolerance=0.01, contribution_tolerance=0.1).method == "importance"


def test_a_twist_with_random_lgds_beats_plain_draws():
    book = default_book(np.linspace(5, 90, 12), np.resize([0.5, 0.5, 0.06], 12), 0.35, lgd=0.45, lgd_sd=0.25)
    aimed, plain = (
        np.std([cr.measure(book, method=kind(draws=2**14), rng=seed).risk[0].es for seed in range(12)])
        for kind in (cr.Importance, cr.MonteCarlo)
    )
    assert aimed < plain / 2


def test_a_twist_that_adds_noise_is_dropped(monkeypatch):
    book, real = default_book(np.linspace(5, 90, 12), 0.3, 0.35), aiming._twist
    assert "twisted" in cr.measure(book, alpha=0.99, method=cr.Importance(draws=4096)).notes[-1]
    monkeypatch.setattr(aiming, "_twist", lambda *given: replace(real(*given), level=book.exposure.sum()))
    assert "twisted" not in cr.measure(book, alpha=0.99, method=cr.Importance(draws=4096)).notes[-1]


def test_an_alpha_that_other_tools_would_call_the_tail():
    book = default_book([1, 2], 0.1)
    for result in (cr.measure(book, alpha=0.05), cr.Rebalance(book, minimize=cr.ES(0.05)).solve(validate=False)):
        assert "as some tools mean by it, give 0.95" in result.warnings[0]
    assert cr.measure(book, alpha=0.5).warnings == ()
