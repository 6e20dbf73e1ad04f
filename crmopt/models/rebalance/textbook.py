"""The complete textbook models, with every scenario written out in Pyomo."""

from typing import Any

import pyomo.core as pyo

from crmopt.models.rebalance.approximation import Shortfall
from crmopt.models.rebalance.decision import linear
from crmopt.solvers.row_generation import TailAverage


def add_shortfall(block: Any, multiples: list[Any], risk: Any, shortfall: Shortfall) -> None:
    """State ``risk >= ES`` on the block: Rockafellar and Uryasev's LP."""
    assert isinstance(shortfall, TailAverage)
    block.scenarios = pyo.RangeSet(0, len(shortfall.weights) - 1)
    block.level = pyo.Var()
    block.excess = pyo.Var(block.scenarios, domain=pyo.NonNegativeReals)
    block.loss = pyo.Constraint(
        block.scenarios,
        rule=lambda b, m: linear(shortfall.rows[m] * shortfall.scale, multiples) - b.level <= b.excess[m],
    )
    block.shortfall = pyo.Constraint(expr=block.level + linear(shortfall.weights, block.excess.values()) <= risk)
