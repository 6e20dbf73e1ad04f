import numpy as np
import pandas as pd
import pytest

import crmopt as cr
from tests.helpers import assert_within_errors, default_book, enumerate_defaults, enumerate_law, var_and_es

EXPOSURE = np.array([9.1, 5.3, 3.7, 2.2, 1.6, 1.1, -2.9])
PDS = np.array([0.002, 0.01, 0.02, 0.05, 0.03, 0.1, 0.02])
LOADINGS = np.array([0.6, 0.4, 0.5, -0.3, 0.2, 0.5, 0.55])


@pytest.mark.parametrize("dof", [None, 4])
@pytest.mark.parametrize(
    "method", [cr.MonteCarlo(draws=300_000), *(cr.Importance(draws=60_000, twist=twist) for twist in (False, True))]
)
def test_against_enumeration(method, dof):
    parts, chances = enumerate_defaults(EXPOSURE, PDS, LOADINGS, dof=dof)
    losses = parts.sum(axis=1)
    book = default_book(EXPOSURE, PDS, LOADINGS, dof=dof)
    result = cr.measure(book, alpha=0.995, threshold=9.1, tranches=[(4, 8)], method=method)
    (risk,), (tail,), (tranche,) = result.risk, result.tail, result.tranches
    var, es = var_and_es(losses, chances, 0.995)
    assert_within_errors(risk.var, risk.var_error, var)
    assert_within_errors(risk.es, risk.es_error, es)
    assert risk.es_error < 0.02 * es
    assert_within_errors(tail.probability, tail.error, chances[losses > 9.1 + 1e-9].sum())
    reached = losses > 9.1 - 1e-9
    assert_within_errors(tail.tail_mean, tail.tail_mean_error, np.average(losses[reached], weights=chances[reached]))
    assert_within_errors(tranche.expected_loss, tranche.error, chances @ np.clip(losses - 4, 0, 4))
    assert result.expected_loss == pytest.approx(EXPOSURE @ PDS)
    assert_within_errors(result.std, result.std_error or 1e-7, np.sqrt(chances @ (losses - EXPOSURE @ PDS) ** 2))


def test_migration_with_correlated_factors_and_a_shared_obligor():
    transitions = pd.DataFrame([[0.9, 0.09, 0.01], [0.1, 0.84, 0.06]], ["A", "B"], ["A", "B", "D"])
    positions = pd.DataFrame(
        {
            "obligor": ["x", "x", "y", "z"],
            "exposure": [5, -2, 4, 3],
            "rating": ["A", "A", "B", "A"],
            "lgd": [0.6, 0.4, 0.5, 0.7],
            "loading_u": [0.5, 0.5, 0, 0.3],
            "loading_v": [0, 0, 0.6, 0.4],
        }
    )
    factors = pd.DataFrame([[1, 0.4], [0.4, 1]], ["u", "v"], ["u", "v"])
    book = cr.read_book(positions, transitions=transitions, values=pd.Series({"A": 1.0, "B": 0.8}), factors=factors)
    parts, chances = enumerate_law(
        [[0.01, 0.09, 0.9], [0.06, 0.84, 0.1], [0.01, 0.09, 0.9]],
        [[3 - 0.8, 0.6, 0], [2, 0, -1], [2.1, 0.6, 0]],
        np.array([[0.5, 0], [0, 0.6], [0.3, 0.4]]) @ np.linalg.cholesky(factors),
    )
    losses = parts.sum(axis=1)
    var, es = var_and_es(losses, chances, 0.999)
    result = cr.measure(book, method=cr.Importance(draws=100_000), by="obligor")
    assert_within_errors(result.risk[0].es, result.risk[0].es_error, es)
    at, above = np.isclose(losses, var), losses > var + 1e-9
    tail = chances * (above + at * (0.001 - chances[above].sum()) / chances[at].sum()) / 0.001
    for row, expected in zip(result.contributions.itertuples(), tail @ parts, strict=True):
        assert_within_errors(row.es, row.es_error, expected)
    assert result.contributions[["var", "es"]].sum().tolist() == pytest.approx([var, result.risk[0].es])


def test_a_tolerance_is_met():
    risk = cr.measure(default_book(np.arange(1, 101), 0.1), method=cr.Importance(draws=512), tolerance=1e-3).risk[0]
    assert max(risk.es_error / risk.es, risk.var_error / risk.var) <= 1e-3


def test_plain_draws_that_miss_the_tail_say_so():
    book = default_book(np.ones(50), 0.01)
    with pytest.raises(cr.InputError, match="Too few scenarios in the tail"):
        cr.measure(book, method=cr.MonteCarlo(draws=1000))
    assert "unreliable" in cr.measure(book, alpha=(), threshold=45, method=cr.MonteCarlo(draws=1000)).warnings[0]


def test_a_default_rarer_than_the_tail_is_found():
    risk = cr.measure(default_book([1e6], 1e-7), method="importance").risk[0]
    assert risk.var == 0
    assert risk.es == pytest.approx(1e6 * 1e-7 / 1e-3, rel=0.05)
