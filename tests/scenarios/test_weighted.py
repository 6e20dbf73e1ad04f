import numpy as np
import pytest

from crmopt.scenarios.weighted import WeightedLosses


def test_maussers_slide():
    losses = np.r_[np.linspace(-400, 800, 94), 825, 850, 875, 900, 950, 1100]
    sample = WeightedLosses(losses, np.full(100, 0.01))
    assert (sample.var(0.95), sample.es(0.95)) == pytest.approx((825, 935))


def test_es_splits_an_atom():
    sample = WeightedLosses(np.array([0.0, 10, 10, 30]), np.array([0.9, 0.04, 0.04, 0.02]))
    assert sample.es(0.95) == pytest.approx((0.02 * 30 + 0.03 * 10) / 0.05)
    assert sample.tail_weights(0.95) == pytest.approx([0, 0.3, 0.3, 0.4])


def test_weights_at_a_level_reproduce_a_linear_regression():
    losses = np.random.default_rng(1).exponential(size=5000)
    weights = WeightedLosses(losses, np.exp(-losses)).weights_at(2.0)
    assert weights @ (3 * losses - 1) == pytest.approx(5)
