from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from awkward_books import large_book
from awkward_sweep import check_measure

import crmopt as cr
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.moments import Legs
from crmopt.scenarios.conditional.tables import Tables
from crmopt.scenarios.systemic import Systemic
from tests.helpers import migration_tables


def loans(count=4000, largest=1.0):
    rng, sectors = np.random.default_rng(0), [*"abcd"]
    obligor = np.arange(count) // 2
    table = pd.DataFrame({"obligor": obligor, "exposure": rng.uniform(0.2, 1, count), "lgd": 0.5, "lgd_sd": 0.2})
    table = table.assign(
        pd=rng.uniform(0.005, 0.04, count)[obligor], factor=np.array(sectors)[obligor % 4], loading=0.55
    )
    table.loc[::17, "exposure"] *= -1
    table.loc[1, "exposure"] = largest
    return cr.read_book(table, factors=pd.DataFrame(0.3 + 0.7 * np.eye(4), sectors, sectors))


@pytest.mark.parametrize("book", [loans(200), cr.read_book(**migration_tables(200))])
def test_tables_give_the_moments_that_are_worked_out_directly(book):
    systemic = Systemic.of(book)
    points = 1.5 * np.random.default_rng(1).normal(size=(50, systemic.dimension))
    direct = Legs(systemic, Columns.single(book.exposure)).moments(points)
    for found, true in zip(
        Tables.of(systemic, book.exposure).moments(points), (direct.mean, direct.variance), strict=True
    ):
        assert found == pytest.approx(true[:, 0], rel=1e-4, abs=1e-6 * true.max())


def test_a_large_book_agrees_with_simulation():
    book = loans(largest=3.0)
    asked = {"alpha": 0.995, "threshold": 200, "tranches": [(200, 250)], "contributions": True}
    found = cr.measure(book, **asked)
    true = cr.measure(book, **asked, method=cr.Importance(draws=2**14))
    assert found.method == "tabulated"
    for name, (value, error) in true.figures().items():
        assert found.figures()[name][0] == pytest.approx(value, abs=4 * (error or 0) + 1e-3 * abs(value)), name
    for figure in ("var", "es"):
        own, other = (result.contributions for result in (found, true))
        misses = (own[figure] - other[figure]) / np.hypot(own[f"{figure}_error"], other[f"{figure}_error"])
        assert np.sqrt((misses**2).mean()) < 2


def test_too_many_large_names_are_left_to_simulation():
    book = cr.read_book(pd.DataFrame({"exposure": [1] * 1500 + [300] * 250, "pd": 0.01, "factor": [*"ab"] * 875}))
    assert cr.measure(book, alpha=0.995, tolerance=0.05).method == "importance"
    assert "poor here" in cr.measure(book, alpha=0.995, method="tabulated").warnings[0]


@pytest.mark.parametrize("number", [0, 2])
def test_a_few_huge_names_on_a_large_book_give_the_exact_figures(number):
    awkward = replace(large_book(number), nodes=161)
    figures, warnings, _ = check_measure(awkward, number)
    assert {name: np.max(miss) for name, miss in figures.items() if np.max(miss) > 1} == {}
    assert not warnings
    book = awkward.book()
    assert "drawn" in cr.measure(book, alpha=awkward.alpha).notes[-1]


def test_the_control_variate_corrects_a_wrong_law(monkeypatch):
    book = loans()
    holdings = pd.DataFrame({"now": book.exposure}, book.index)
    true = cr.measure(book, alpha=0.995, tolerance=3e-4).risk[0]
    moments = Tables.moments
    monkeypatch.setattr(Tables, "moments", lambda self, points: np.array(moments(self, points)) * [[1.01], [1]])
    found = cr.measure_holdings(book, holdings, alpha=0.995)["now"]
    assert "control variate" in found.notes[-1]
    assert found.risk[0].es == pytest.approx(true.es, rel=0.002)
    assert found.risk[0].es_error < 6e-4 * true.es
    assert found.risk[0].var == pytest.approx(true.var, abs=4 * found.risk[0].var_error + 1e-3 * true.var)


def test_a_larger_names_contributions_are_the_exact_ones():
    book = cr.read_book(pd.DataFrame({"exposure": [5.0] + [1.0] * 2000, "pd": 0.01, "lgd": 1, "loading": 0.5}))
    found, exact = (cr.measure(book, method=name, contributions=True).contributions for name in ("tabulated", "exact"))
    assert found["es"].iloc[:2].tolist() == pytest.approx(exact["es"].iloc[:2].tolist(), rel=0.003)
    assert found["var"].iloc[:2].tolist() == pytest.approx(exact["var"].iloc[:2].tolist(), rel=0.01)


def test_a_stressed_book_agrees_with_simulation():
    book = loans(8000).stressed({"a": -3})
    found = cr.measure(book, alpha=0.995)
    true = cr.measure(book, alpha=0.995, method=cr.Importance(draws=2**14, twist=False)).risk[0]
    assert found.method == "tabulated"
    assert found.risk[0].es == pytest.approx(true.es, abs=4 * np.hypot(true.es_error, found.risk[0].es_error))
