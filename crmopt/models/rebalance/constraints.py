"""Constraints: small objects that each add themselves to the problem's Pyomo model."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pyomo.core as pyo

from crmopt.errors import InputError, SolveError, listing
from crmopt.models.rebalance.decision import Decision, linear
from crmopt.solvers.solution import Status


@runtime_checkable
class Constraint(Protocol):
    def add_to(self, model: Any, decision: Decision) -> None: ...


def attach(model: Any, name: str, component: Any) -> Any:
    """Add a component under `name`, numbered if that is taken."""
    numbered = (name if number == 1 else f"{name}_{number}" for number in range(1, 10**6))
    model.add_component(next(free for free in numbered if model.component(free) is None), component)
    return component


@dataclass(frozen=True)
class Budget:
    """Keep the total exposure, shorts counting against it."""

    def add_to(self, model: Any, decision: Decision) -> None:
        total = decision.book.exposure.sum() / decision.gross
        attach(model, "budget", pyo.Constraint(expr=decision.weighted(model) == total))


@dataclass(frozen=True)
class MinReturn:
    """Earn at least the initial expected return, or `rate` times the initial total exposure."""

    rate: float | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not math.isfinite(self.rate):
            raise InputError(f"min_return is {self.rate}. Give a rate such as 0.02.")

    def add_to(self, model: Any, decision: Decision) -> None:
        book = decision.book
        if book.returns is None:
            if self.rate is not None:
                raise InputError("min_return is a rate, but the positions have no return column. Add one.")
            decision.notes.append("No return column: there is no floor on the expected return.")
            return
        floor = book.returns @ book.exposure if self.rate is None else self.rate * book.exposure.sum()
        attach(
            model, "min_return", pyo.Constraint(expr=decision.weighted(model, book.returns) >= floor / decision.gross)
        )


@dataclass(frozen=True)
class Limits:
    """Hold between `lower` and `upper` times each initial position, unless it has limits of its own.

    A group moves as one, within the limits of all its positions.
    """

    lower: float = 0.0
    upper: float = 2.0

    def __post_init__(self) -> None:
        if not (self.lower <= self.upper and self.lower < math.inf and self.upper > -math.inf):
            raise InputError(f"The limits are [{self.lower:g}, {self.upper:g}]. Give the lower first, as in [0, 2].")

    def add_to(self, model: Any, decision: Decision) -> None:
        book, variables = decision.book, list(model.multiple.values())
        bounds = np.array([variable.bounds for variable in variables], dtype=float)
        lower, upper = bounds.T.copy()
        np.fmax.at(lower, decision.columns.of_position, np.where(np.isnan(book.lower), self.lower, book.lower))
        np.fmin.at(upper, decision.columns.of_position, np.where(np.isnan(book.upper), self.upper, book.upper))
        if (empty := lower > upper).any():
            names = listing(np.array(decision.names)[empty])
            raise SolveError(
                f"The problem is infeasible: no multiple is within all the limits of {names}. Widen them.",
                Status.INFEASIBLE,
            )
        for variable, low, high in zip(variables, lower.tolist(), upper.tolist(), strict=True):
            variable.bounds = low, high


@dataclass(frozen=True)
class Turnover:
    """Keep the sum of the trades' sizes within `limit` times the initial gross exposure."""

    limit: float

    def __post_init__(self) -> None:
        if not 0 <= self.limit < math.inf:
            raise InputError(f"turnover is {self.limit:g}. Give a share of at least 0, such as 0.3.")

    def add_to(self, model: Any, decision: Decision) -> None:
        sizes = decision.total(np.abs(decision.columns.amount))
        add_trades(model, decision)
        traded = linear(sizes, model.increase.values()) + linear(sizes, model.decrease.values())
        attach(model, "turnover", pyo.Constraint(expr=traded <= self.limit))


def add_trades(model: Any, decision: Decision) -> None:
    """Split each variable's change into an increase and a decrease, once."""
    if model.component("trade") is not None:
        return
    start = dict(zip(decision.names, decision.start.tolist(), strict=True))
    model.increase = pyo.Var(model.names, domain=pyo.NonNegativeReals)
    model.decrease = pyo.Var(model.names, domain=pyo.NonNegativeReals)
    model.trade = pyo.Constraint(
        model.names, rule=lambda m, name: m.multiple[name] - m.increase[name] + m.decrease[name] == start[name]
    )
