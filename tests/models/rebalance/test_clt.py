import numpy as np
import pytest
from scipy import integrate, optimize, stats

import crmopt as cr
from crmopt.models.rebalance.terms import clt
from crmopt.models.rebalance.terms.clt import CltQuantile, CltShortfall
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.moments import ConditionalMoments, Legs
from crmopt.scenarios.sampling.proposal import PlainDraws
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from tests.helpers import migration_book

X = np.random.default_rng(0).uniform(0.2, 1.8, 30)


def shortfall(kind=CltShortfall, **options):
    book = migration_book(30, **options)
    systemic = Systemic(book.losses)
    scenarios = PlainDraws(systemic.dimension).draw(300, Seed(1))
    moments = Legs(systemic, Columns(np.arange(30), book.exposure, 30)).moments(scenarios.points)
    return kind(moments, scenarios.weights, 0.95)


def differences(function, x, step=1e-5):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def test_the_value_is_the_mean_of_the_mixtures_tail():
    mean, sd, weights = np.array([1.0, 3.0]), np.array([0.5, 2.0]), np.array([0.8, 0.2])
    var = optimize.brentq(lambda z: weights @ stats.norm.sf(z, mean, sd) - 0.01, 0, 20)
    expected = integrate.quad(lambda z: z * (weights @ stats.norm.pdf(z, mean, sd)), var, 30)[0] / 0.01
    function = CltShortfall(ConditionalMoments(mean[:, None], sd[:, None] ** 2), weights, 0.99)
    assert function.evaluate(np.ones(1))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{}, {"obligors": 9}, {"obligors": 9, "lgd": cr.BetaRegressionLGD(slope=-0.3, dispersion=4)}]
)
def test_the_gradient_agrees_with_finite_differences(options):
    function = shortfall(**options)
    assert function.evaluate(X)[1] == pytest.approx(differences(lambda x: function.evaluate(x)[0], X), abs=1e-8)


@pytest.mark.parametrize("kind", [CltShortfall, CltQuantile])
@pytest.mark.parametrize("obligors", [None, 9])
def test_the_hessian_agrees_with_finite_differences(obligors, kind, monkeypatch):
    monkeypatch.setattr(clt, "_NEGLIGIBLE", 0.0)  # the solver's Hessian leaves out scenarios far from VaR
    function = shortfall(kind, obligors=obligors)
    assert function.evaluate(X)[1] == pytest.approx(differences(lambda x: function.evaluate(x)[0], X), abs=1e-8)
    assert function.curvature(X).dense() == pytest.approx(differences(lambda x: function.evaluate(x)[1], X), abs=1e-7)


@pytest.mark.parametrize("obligors", [None, 9])
def test_fixing_columns_changes_nothing(obligors):
    function, free = shortfall(obligors=obligors), np.array([2, 3, 11, 29])
    moved = X.copy()
    moved[free] = [0, 2, 1, 0.3]
    part = function.restricted(X, free)
    assert part.evaluate(moved[free])[0] == pytest.approx(function.evaluate(moved)[0])
    assert part.evaluate(moved[free])[1] == pytest.approx(function.evaluate(moved)[1][free])
    assert part.curvature(moved[free]).dense() == pytest.approx(function.curvature(moved).dense()[np.ix_(free, free)])
