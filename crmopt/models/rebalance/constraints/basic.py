"""The constraints of Mausser's study: the budget, a floor on the return, and trading limits."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from crmopt.errors import InputError, SolveError, check_number, listing
from crmopt.models.rebalance.decision import Decision
from crmopt.solvers.solution import Status


@runtime_checkable
class Constraint(Protocol):
    def add_to(self, decision: Decision) -> None: ...


@dataclass(frozen=True)
class Budget:
    """Keep the total exposure, shorts counting against it."""

    def add_to(self, decision: Decision) -> None:
        total = float(decision.book.exposure.sum())
        decision.constrain("budget", decision.weighted() - decision.model.unfunded == total / decision.gross, total)


@dataclass(frozen=True)
class MinReturn:
    """Earn at least the initial expected return, or `rate` times the initial total exposure."""

    rate: float | None = None

    def __post_init__(self) -> None:
        check_number("min_return", self.rate, "a rate such as 0.02")

    def add_to(self, decision: Decision) -> None:
        book = decision.book
        if book.returns is None:
            if self.rate is not None:
                raise InputError("min_return is a rate, but the positions have no return column. Add one.")
            decision.notes.append("No return column: there is no floor on the expected return.")
            return
        limit, base = (book.returns @ book.exposure, 1.0) if self.rate is None else (self.rate, book.exposure.sum())
        per_unit = float(base / decision.gross)
        decision.constrain("min_return", decision.model.expected_return >= limit * per_unit, float(limit), per_unit)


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

    def add_to(self, decision: Decision) -> None:
        book, new, variables = decision.book, decision.is_candidate, list(decision.model.multiple.values())
        bounds = np.array([variable.bounds for variable in variables], dtype=float).T.copy()
        sides = zip(bounds, (book.lower, book.upper), (self.lower, self.upper), (np.fmax, np.fmin), strict=True)
        for side, own, usual, tighter in sides:
            limits = np.where(np.isnan(own), np.where(new, 0, usual), own / np.where(new, decision.size, 1))
            tighter.at(side, decision.columns.of_position, np.where(decision.size == 0, np.nan, limits))
        lower, upper = np.where(np.isnan(bounds), 1.0, bounds)  # nothing is held, and nothing can be
        if (empty := lower > upper).any():
            names = listing(np.array(decision.names)[empty])
            raise SolveError(
                f"The problem is infeasible: no multiple is within all the limits of {names}. Widen them.",
                Status.INFEASIBLE,
            )
        for variable, low, high in zip(variables, lower.tolist(), upper.tolist(), strict=True):
            variable.bounds = low, high
