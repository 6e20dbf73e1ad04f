"""The decision variables: one multiple of the initial holding for each position or group."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr import LinearExpression

from crmopt.arrays import Floats
from crmopt.book.book import Book
from crmopt.errors import InputError
from crmopt.scenarios.columns import Columns


class Decision:
    """What constraints build on. Amounts in the Pyomo model are shares of the gross exposure."""

    def __init__(self, book: Book, by: str | None) -> None:
        self.book = book
        self.gross = float(np.abs(book.exposure).sum())
        if not self.gross:
            raise InputError("Every exposure is 0, so there is nothing to rebalance. Give the holdings.")
        of_position, names = pd.factorize(book.label(by or "id"))
        self.names: list[str] = names.tolist()
        self.columns = Columns(of_position.astype(np.intp), book.exposure / self.gross, len(names))
        self.start: Floats = np.ones(len(names))
        self.notes: list[str] = []

    def total(self, by_position: Floats) -> Floats:
        """Values of the positions, added up for each variable."""
        return np.asarray(np.bincount(self.columns.of_position, by_position, self.columns.count), dtype=float)

    def weighted(self, model: Any, per_unit: Floats | float = 1.0) -> Any:
        """The Pyomo expression of the sum, over positions, of `per_unit` times the new holding."""
        return linear(self.total(per_unit * self.columns.amount), model.multiple.values())

    def exposure(self, x: Floats) -> Floats:
        return self.book.exposure * x[self.columns.of_position]


def linear(coefficients: Floats, variables: Iterable[Any]) -> Any:
    """A Pyomo sum of products, built in one step."""
    return LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=list(variables))
