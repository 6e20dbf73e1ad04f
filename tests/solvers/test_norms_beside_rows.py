"""Row generation with norms and with limits, against the full model in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from crmopt.solvers.cutting_planes import row_generation
from crmopt.solvers.cutting_planes.master import Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.terms.norm import Norm, Square
from crmopt.solvers.terms.tail_average import TailAverage

COUNT, ROWS = 40, 2000
RNG = np.random.default_rng(0)
SIZES, RETURNS = RNG.lognormal(0, 1, COUNT), RNG.uniform(0, 1, COUNT)
LOSSES = SIZES * (RNG.normal(size=(ROWS, 1)) + 1.5 * RNG.normal(size=(ROWS, COUNT)) > 4 - 2 * RETURNS)
SHORTFALL = TailAverage(LOSSES, np.full(ROWS, 1 / 100))
ISSUERS = sparse.csr_array((SIZES, (np.arange(COUNT) // 2, np.arange(COUNT))))
NORM, START = Norm(ISSUERS, 0.1 * SIZES[None]), np.ones(COUNT)


def program(cost, most_es=np.inf, most_norm=np.inf):
    """Holdings within a budget, then the ES, then the norm."""
    rows = sparse.block_diag([SIZES[None], [[1.0]], [[1.0]]], "csr")
    lower, upper = np.append(0 * START, [-np.inf] * 2), np.append(3 * START, [np.inf] * 2)
    sides = np.array([SIZES.sum(), -np.inf, -np.inf]), np.array([SIZES.sum(), most_es, most_norm])
    return LinearProgram(cost, 0.0, lower, upper, rows, *sides, np.zeros(COUNT + 2, bool))


@pytest.mark.parametrize("has_cones", [True, False])
@pytest.mark.parametrize(
    ("is_square", "weight", "share"), [(False, 0, 0.9), (False, 0, 9), (False, 1, 9), (True, 0.1, 9)]
)
def test_optimum_and_price_are_the_full_models(is_square, weight, share, has_cones, monkeypatch):
    if has_cones:
        monkeypatch.delattr(row_generation._Squares, "add_misplaced")
    else:
        monkeypatch.setattr(row_generation, "_SETTLED", ())
    function = Square(NORM, 0.5) if is_square else NORM
    most, x = share * function.evaluate(START)[0], cp.Variable(COUNT, bounds=[0, 3])
    size = 0.5 * cp.sum_squares(NORM.entries(x)) if is_square else cp.norm(NORM.entries(x))
    rules = [SIZES @ x == SIZES.sum(), size <= most]
    expected = cp.Problem(cp.Minimize(cp.cvar(LOSSES @ x, 0.95) + weight * size), rules).solve(cp.CLARABEL)

    stated = program(np.append(0 * START, [1, weight]), most_norm=most)
    found = row_generation.solve_by_row_generation(stated, [Term(SHORTFALL, COUNT), Term(function, COUNT + 1)], START)
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected, rel=1e-6))
    assert found.values[-1] >= function.evaluate(found.values[:COUNT])[0] * (1 - 1e-9)
    assert -found.prices[0][2] == pytest.approx(rules[1].dual_value, rel=1e-2, abs=1e-6)
    assert (rules[1].dual_value > 1e-3) == (share < 1)


def test_cuts_stop_once_they_are_near_a_limit_that_the_start_breaks(monkeypatch):
    most, x = 0.8 * SHORTFALL.evaluate(START)[0], cp.Variable(COUNT, bounds=[0, 3])
    rules = [SIZES @ x == SIZES.sum(), cp.cvar(LOSSES @ x, 0.95) <= most]
    best = cp.Problem(cp.Maximize(SIZES * RETURNS @ x), rules).solve(cp.CLARABEL)
    stated = program(np.append(-SIZES * RETURNS, [0, 0]), most)
    _, corners = Master(stated, [Term(SHORTFALL, COUNT)], START, None).approach(1e-2, 500)
    assert SIZES * RETURNS @ corners[-1][:COUNT] == pytest.approx(best, rel=0.02)

    monkeypatch.setattr(Master, "_breach", lambda *_: np.inf)
    _, without_the_stop = Master(stated, [Term(SHORTFALL, COUNT)], START, None).approach(1e-2, 500)
    assert len(corners) < len(without_the_stop) / 2
