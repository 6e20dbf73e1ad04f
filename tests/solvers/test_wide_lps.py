"""The LP by groups of columns, against SciPy on the whole LP."""

import numpy as np
import pytest
from scipy import optimize, sparse

from crmopt.solvers.backends import grouped
from crmopt.solvers.program import LinearProgram

COUNT = 400


@pytest.fixture(autouse=True)
def small_is_wide(monkeypatch):
    monkeypatch.setattr(grouped, "_WIDE", 0)
    monkeypatch.setattr(grouped, "_MOST_GROUPS", 30)


def trading(rng, turnover, earned=1.0):
    """Holdings, their increases and decreases, and a last column to be cut. Some must move, and one may not."""
    size, rate, eye = rng.lognormal(0, 1, COUNT), rng.uniform(0, 1, COUNT), sparse.eye_array(COUNT)
    lower, upper = rng.choice([-1, 0, 1, 1.2], COUNT), rng.choice([1.2, 2, 3], COUNT)
    lower[:40], upper[:40] = 0, rng.choice([0.7, 1], 40)
    lower[40] = 0
    sign = rng.choice([-2.0, 1.0], COUNT)
    held = np.vstack([size, size * rate, size, np.eye(COUNT)[40]])
    traded = np.vstack([0 * size, -0.01 * size, 0 * size, 0 * size])
    rows = sparse.block_array(
        [
            [sparse.csr_array(held), sparse.csr_array(traded), sparse.csr_array(traded), sparse.csr_array((4, 1))],
            [None, sparse.csr_array(size[None]), sparse.csr_array(size[None]), None],
            [eye * sign, -eye * sign, eye * sign, None],
        ],
        format="csr",
    )
    return LinearProgram(
        np.concatenate([rng.normal(0, 0.1, COUNT), 0.01 * size, 0.01 * size, [1]]), 3.0,
        np.concatenate([lower, np.zeros(2 * COUNT), [-np.inf]]), np.append(upper, np.full(2 * COUNT + 1, np.inf)), rows,
        np.concatenate([[size.sum(), earned * size @ rate, -np.inf, 1, -np.inf], sign]),
        np.concatenate([[size.sum(), np.inf, 9 * size.sum(), 1, turnover * size.sum()], sign]),
        np.zeros(3 * COUNT + 1, bool),
    )  # fmt: skip


def whole(program):
    rows = optimize.LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    return optimize.milp(program.cost, constraints=rows, bounds=optimize.Bounds(program.lower, program.upper))


@pytest.mark.parametrize(("seed", "turnover"), [(0, 0.3), (1, 0.6), (2, 50)])
def test_optima_and_duals_are_those_of_the_whole_lp(seed, turnover):
    rng = np.random.default_rng(seed)
    program = trading(rng, turnover)
    lp, none = grouped.relaxation(program), np.zeros(0)
    assert isinstance(lp, grouped.Grouped)
    for _ in range(6):
        cut = np.concatenate([rng.normal(1, 1, COUNT), np.zeros(2 * COUNT), [-1]])[None]
        sides = np.array([-np.inf]), rng.normal(size=1)
        lp.add_rows(cut, *sides)
        program = program.extended(none, none, cut, *sides)
        assert lp.solve() == "optimal"
        point, (rows, columns) = lp.values, lp.duals
        assert program.violation(point) < 1e-9
        assert lp.bound == pytest.approx(whole(program).fun + 3, rel=1e-9)
        assert program.cost @ point + 3 == pytest.approx(lp.bound, rel=1e-9)
        assert rows @ program.matrix + columns == pytest.approx(program.cost, abs=1e-8)
        for prices, values, low, high in [
            (rows, program.matrix @ point, program.row_lower, program.row_upper),
            (columns, point, program.lower, program.upper),
        ]:
            assert values[prices > 1e-8] == pytest.approx(low[prices > 1e-8], abs=1e-7)
            assert values[prices < -1e-8] == pytest.approx(high[prices < -1e-8], abs=1e-7)


def test_infeasible_is_said_only_of_an_infeasible_lp():
    found = set()
    for earned in np.linspace(1, 1.6, 7):
        program = trading(np.random.default_rng(0), 0.6, earned)
        program.lower[-1] = 0
        found.add(status := grouped.relaxation(program).solve())
        assert status == ("optimal" if whole(program).success else "infeasible")
    assert len(found) == 2


def test_trades_that_pay_to_pad_are_not_folded():
    program = trading(np.random.default_rng(0), 2.0)
    program.cost[COUNT:-1], program.lower[-1] = -1, 0
    lp = grouped.relaxation(program)
    assert lp.solve() == "optimal"
    assert lp.bound == pytest.approx(whole(program).fun + 3, rel=1e-9)
