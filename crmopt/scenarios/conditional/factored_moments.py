"""The columns' conditional moments with no matrix of scenarios by columns, so that neither number limits the other."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Sparse
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.factored import Factored, Grid, placed
from crmopt.scenarios.conditional.moments import ConditionalMoments, Legs
from crmopt.scenarios.systemic import Systemic


def factored_moments(
    systemic: Systemic, columns: Columns, points: Floats, known: tuple[Ints, Floats] | None = None
) -> ConditionalMoments:
    """What `Legs.moments` gives. The `known` obligors are no function of their drivers, so they stand beside it."""
    grid, obligor = Grid(systemic, points), systemic.model.obligor
    keys, leg = np.unique(obligor * columns.count + columns.of_position, return_inverse=True)
    amount = columns.amount * ~np.isin(obligor, known[0]) if known else columns.amount
    at_nodes = Legs(systemic.by_drivers(), Columns(leg, amount, len(keys))).moments(grid.nodes)
    driver, holding = systemic.driver_of[keys // columns.count], _holding(keys % columns.count, columns.count)
    matrices: list[Any] = [
        Factored(grid.basis, placed(table.T, driver, grid.nodes.size) @ holding)
        for table in (at_nodes.mean, at_nodes.variance)
    ]
    shared = []
    for part in at_nodes.shared:
        own = np.empty(part.probabilities.shape[1], np.intp)
        own[part.obligor] = driver[part.holding.indices]
        shared.append(replace(part, holding=sparse.csr_array(part.holding @ holding), basis=grid.basis, driver=own))
    if known:
        few, positions = systemic.of_obligors(known[0])
        used, column = np.unique(columns.of_position[positions], return_inverse=True)
        legs, holding = Legs(few, Columns(column, columns.amount[positions], len(used))), _holding(used, columns.count)
        drawn = legs.moments(points, (np.arange(len(known[0])), known[1]))
        matrices = [matrices[0].plus(drawn.mean, holding), matrices[1].plus(drawn.variance, holding)]
        shared += [replace(part, holding=sparse.csr_array(part.holding @ holding)) for part in drawn.shared]
    return ConditionalMoments(matrices[0], matrices[1], tuple(shared))


def _holding(column: Ints, count: int) -> Sparse:
    return sparse.csc_array((np.ones(len(column)), (np.arange(len(column)), column)), (len(column), count))
