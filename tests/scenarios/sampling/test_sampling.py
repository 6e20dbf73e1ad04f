import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import crmopt as cr
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.moments import Legs
from crmopt.scenarios.kernels import conditional_law
from crmopt.scenarios.sampling import states
from crmopt.scenarios.sampling.aiming import aim_at
from crmopt.scenarios.sampling.proposal import Scenarios, ShiftMixture
from crmopt.scenarios.sampling.simulation import Simulation
from crmopt.scenarios.sampling.states import draw_states
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile
from tests.helpers import default_book, migration_book, migration_tables


def test_the_polynomial_normal_law():
    cutoffs = np.append(np.linspace(-24, 24, 20_001), [-1e150, 1e150])[None]
    below, density = np.empty((2, *cutoffs.shape))
    conditional_law(cutoffs, np.array([0.5]), 2.0, below, density)
    assert below == pytest.approx(special.ndtr(cutoffs / 2 - 0.5), abs=1e-11)
    assert density == pytest.approx(stats.norm.pdf(cutoffs / 2 - 0.5), abs=1e-11)
    assert below[0, -2:].tolist() == [0, 1]


def test_states_have_their_probabilities_also_within_one_cell():
    probabilities = np.array([4e-6, 8e-6, 6e-5, 0.3, 0.699922, 6e-6])
    cutoffs = np.tile(special.ndtri(np.cumsum(probabilities)[:-1]), (1000, 1))
    systemic = Systemic(cr.read_book(pd.DataFrame({"exposure": [1] * 1000, "pd": 0.01, "loading": 0})).losses)
    systemic.cutoffs = cutoffs
    drawn = draw_states(systemic, np.zeros((1, 1)), 8000, np.random.default_rng(3))
    assert stats.chisquare(np.bincount(drawn.ravel()), probabilities * drawn.size).pvalue > 0.001


def test_the_rough_law_is_within_the_doubt():
    scores = np.linspace(-9, 9, 200_001)
    near = scores.clip(-states._REACH, states._REACH).astype(np.float32)
    rough = np.polyval(states._ROUGH_LAW, near * near) * near
    assert np.abs(rough - (special.ndtr(scores) - 0.5) * 2**16).max() < states._DOUBT - 2


@pytest.mark.parametrize(("dof", "loading"), [(None, 0.5), (4, 0.8), (None, 0.9999999)])
def test_every_obligor_defaults_at_its_conditional_rate_and_on_its_own(dof, loading):
    rng, count, draws = np.random.default_rng(0), 4100, 2000
    table = pd.DataFrame({"exposure": 1, "pd": rng.uniform(0.01, 0.4, count), "factor": rng.choice([*"abc"], count)})
    if loading > 0.99:  # so steep that only these PDs leave a default in doubt
        table["pd"] = special.ndtr(-1 + rng.uniform(-5e-4, 5e-4, count))
    sectors = pd.DataFrame(np.eye(3), [*"abc"], [*"abc"])
    systemic = Systemic(cr.read_book(table.assign(loading=loading), factors=sectors, dof=dof).losses)
    point = np.full((1, systemic.dimension), -1.0)
    chance = systemic.probabilities(point)[0, :, 0]
    scores = ((draw_states(systemic, point, draws, rng) == 0) - chance) / np.sqrt(chance * (1 - chance))
    for axis, size in [(0, draws), (1, count)]:
        assert stats.kstest(scores.sum(axis=axis) / np.sqrt(size), "norm").pvalue > 0.001


def test_a_mixture_of_shifts_integrates_normal_tails():
    mixture = ShiftMixture(np.array([[3.0, 0, 0], [0, -2.4, 1.8]]), np.array([0.3, 0.7]), np.eye(3))
    drawn = mixture.draw(2**14, Seed(1))
    for direction in ([1, 0, 0], [0, -0.8, 0.6]):
        assert drawn.weights @ (drawn.points @ direction > 3) == pytest.approx(special.ndtr(-3), rel=0.01)
    assert drawn.weights.sum() == pytest.approx(1, rel=0.01)


def test_a_tail_with_two_directions_gets_two_shifts():
    book = default_book(np.ones(600), 0.01, np.repeat([0.5, -0.5], 300))
    shifts = aim_at(Systemic(book.losses), book.exposure, Quantile(0.999), Seed(0)).proposal.shifts
    assert sorted(np.sign(shifts[:, 0])) == [-1, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dof": 5},
        {"lgd": cr.FryeLGD(0.5)},
        {"lgd": cr.BetaRegressionLGD(slope=-0.4, dispersion=3, dispersion_slope=0.2, intercept_sd=0.3)},
    ],
)
def test_conditional_moments_are_those_of_conditional_draws(options):
    tables = migration_tables(40, obligors=12)
    tables["positions"]["lgd_sd"] = 0.2
    tables["values"]["sd"] = 0.02
    book = cr.read_book(**tables, **options)
    systemic = Systemic(book.losses)
    columns = Columns(np.arange(40) % 7, book.exposure, 7)
    point, x = np.full((1, systemic.dimension), -1.0), np.linspace(-0.5, 2, 7)
    moments = Legs(systemic, columns).moments(point)
    losses = Simulation(systemic, Scenarios(point, np.ones(1)), Seed(2), 200_000).by_column(columns).losses @ x
    squares = (losses - losses.mean()) ** 2
    assert abs(moments.total_mean(x)[0] - losses.mean()) < 4 * stats.sem(losses)
    assert abs(moments.total_variance(x)[0] - squares.mean()) < 4 * stats.sem(squares)


def test_threads_do_not_change_a_result(monkeypatch):
    book = migration_book(700, obligors=400)
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("CRMOPT_THREADS", threads)
        measured = cr.measure(book, method=cr.Importance(draws=20_000), contributions=True, rng=5)
        holdings = cr.Rebalance(book).solve(method="mc", scenarios=2048, validate=False, rng=5).holdings
        results.append((measured, measured.contributions.to_csv(), holdings.to_csv()))
    assert results[0] == results[1]


@pytest.mark.parametrize("obligors", [None, 15])
def test_totals_and_sparse_columns_are_the_same_draws(obligors):
    book = migration_book(40, obligors=obligors)
    points = np.random.default_rng(0).normal(size=(12_345, Systemic(book.losses).dimension))
    simulation = Simulation(Systemic(book.losses), Scenarios(points, np.ones(len(points))), Seed(2))
    by_position = simulation.by_column(Columns(np.arange(40), np.ones(40), 40)).losses
    assert sparse.issparse(by_position)
    for count in (2, 9):
        exposures = np.random.default_rng(count).normal(size=(40, count))
        np.testing.assert_allclose(simulation.totals(exposures).losses, by_position @ exposures, atol=1e-12)
