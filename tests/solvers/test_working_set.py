"""How many columns the cuts leave to IPOPT."""

import numpy as np
import pandas as pd
import pytest

import crmopt as cr
from crmopt.solvers.cutting_planes import working_set


def test_further_cuts_leave_fewer_columns_and_the_same_optimum(monkeypatch):
    rng, count = np.random.default_rng(0), 20_000
    sizes, pds = rng.lognormal(0, 0.5, count), rng.lognormal(-5, 1, count).clip(5e-4, 0.25)
    sizes[:3] = sizes.sum() * np.array([0.02, 0.015, 0.01])
    returns = 0.005 + 0.4 * pds * rng.uniform(1, 2, count)
    sectors = [f"Sector {k}" for k in range(20)]
    table = pd.DataFrame({"exposure": sizes, "pd": pds, "lgd": 0.4, "return": returns})
    factors = pd.DataFrame(0.6 + 0.4 * np.eye(20), sectors, sectors)
    book = cr.read_book(table.assign(factor=rng.choice(sectors, count)), factors=factors)
    solve = working_set.solve_with_ipopt

    def solved(many):
        widths = []
        monkeypatch.setattr(working_set, "_MANY_COLUMNS", many)
        monkeypatch.setattr(
            working_set, "solve_with_ipopt", lambda own, *rest: widths.append(len(own.cost)) or solve(own, *rest)
        )
        result = cr.Rebalance(book, minimize=cr.ES(0.999)).solve(method="clt", scenarios=256, validate=False, rng=0)
        assert result.status is cr.Status.OPTIMAL
        return result.objective, max(widths)

    (objective, width), (expected, without) = solved(50), solved(2 * count)
    assert objective == pytest.approx(expected, rel=1e-6)
    assert width < without / 2
