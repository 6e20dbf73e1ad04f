"""The whole chessboard LP, with every column written out in Pyomo."""

import itertools
from typing import Any

import numpy as np
import pyomo.core as pyo

from crmopt.errors import InputError
from crmopt.models.worst_case.board import Board, Payoff
from crmopt.solvers.pyomo_model import linear

_MOST_COLUMNS = 200_000


def chessboard_model(board: Board, payoff: Payoff) -> Any:
    if board.size > _MOST_COLUMNS:
        raise InputError(
            f"The full grid has 10^{len(str(board.size)) - 1} columns or more, above the limit of "
            f"{_MOST_COLUMNS:,}. Use `solve`, which generates only those it needs."
        )
    histograms = np.array(list(itertools.product(*board.all_histograms)))
    rows, model = board.columns(histograms).T, pyo.ConcreteModel("chessboard")
    model.mass = pyo.Var(range(len(histograms)), domain=pyo.NonNegativeReals)
    mass = np.array(list(model.mass.values()), dtype=object)

    def row(_: Any, number: int) -> Any:
        used = np.flatnonzero(rows[number])
        return board.row_lower[number], linear(rows[number, used], mass[used]), board.row_upper[number]

    model.marginals = pyo.Constraint(range(board.mass.size), rule=row)
    model.covariances = pyo.Constraint(range(board.mass.size, len(rows)), rule=row)
    model.tail = pyo.Objective(expr=linear(payoff.of(board.losses(histograms), board.tie), mass), sense=pyo.maximize)
    return model
