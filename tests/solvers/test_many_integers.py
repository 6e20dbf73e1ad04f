import numpy as np
import pytest

import crmopt as cr
from crmopt.solvers.cutting_planes import integers
from crmopt.solvers.cutting_planes.fixing import Fixing
from tests.helpers import scenario_book


@pytest.mark.parametrize(
    ("rules", "worth"),
    [
        ([cr.MaxTrades(3)], 3e-5),
        ([cr.MaxTrades(4), cr.MinReturn()], 1e-7),
        ([cr.MaxTrades(6), cr.MinTrade(0.012), cr.Turnover(0.1)], 1e-4),
        ([cr.MinTrade(0.011), cr.Turnover(0.08)], 3e-5),
    ],
)
def test_fixing_integers_keeps_the_full_models_optimum(monkeypatch, rules, worth):
    book = scenario_book(60, 40)[0]
    problem = cr.Rebalance(book, minimize=cr.ES(0.8), subject_to=[cr.Budget(), cr.Limits(0.2, 1.7), *rules])
    within, fixed = Fixing.within, []
    monkeypatch.setattr(Fixing, "within", lambda *given: fixed.append(within(*given)) or fixed[-1])
    monkeypatch.setattr(integers, "_MANY", 10)
    monkeypatch.setattr(integers, "_FIRST_WORTH", worth)
    found = problem.solve(validate=False)
    assert np.sum(fixed[0]) > 40
    assert found.status == "optimal"
    assert found.objective == pytest.approx(problem.solve(validate=False, solver="highs").objective, rel=1e-6)


@pytest.mark.parametrize(("goal", "rule"), [(cr.ES(0.8), cr.MaxTrades(3)), (cr.VaR(0.9, exact=True), cr.Turnover(0.2))])
def test_a_gap_ends_the_search_early_and_the_answer_lies_within_it(goal, rule):
    problem = cr.Rebalance(scenario_book(60, 40)[0], minimize=goal, subject_to=[cr.Budget(), rule])
    best, near = problem.solve(), problem.solve(gap=0.3)
    assert (best.status, near.status) == ("optimal", "feasible")
    assert near.objective * (1 - near.gap) <= best.objective <= near.objective * (1 + 1e-9)
    assert 1e-4 < near.gap <= 0.3
    assert any("by at most" in note for note in near.notes)
    for wrong in ({"gap": 5}, {"gap": 0.01, "solver": "highs"}):
        with pytest.raises(cr.InputError, match="gap"):
            problem.solve(**wrong)
