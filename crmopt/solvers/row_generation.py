"""Linear programs with tail averages (Rockafellar and Uryasev), by row generation.

A tail average is ``min_z z + sum_m weights[m] * max(rows[m] @ x - z, 0)``. Near a given point most
rows lie clearly above z, where their terms add up to one linear row, or clearly below it, where
they vanish. Only rows that turn up on the other side get a constraint of their own. Every such LP
is a relaxation, and the last one has the full model's optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints
from crmopt.solvers.master import Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.solution import Solution, Status
from crmopt.threads import blocks, in_order

_GAP = 1e-9
_OPTIMAL_GAP = 1e-7
_FEW_ROWS = 50  # a tail of fewer rows is not worth approaching by cuts first


@dataclass(frozen=True)
class TailAverage:
    """The weighted average of the largest entries of ``rows @ (scale * x)``, until the weights reach 1."""

    rows: Floats
    weights: Floats
    scale: Floats | float = 1.0  # spares a scaled copy of the rows

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])

    def values(self, x: Floats) -> Floats:
        scaled = self.scale * x
        parts = blocks(len(self.rows), self.size // 8)  # a product is light work, so its blocks are large
        return np.concatenate(list(in_order(lambda rows: self.rows[rows] @ scaled, parts)))

    def tail(self, values: Floats) -> tuple[Ints, Ints]:
        """The rows in the tail and those outside it, largest first. The tail's last may count in part."""
        order = np.argsort(-values)
        count = int(np.searchsorted(np.cumsum(self.weights[order]), 1.0)) + 1
        return order[:count], order[count:]

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        values = self.values(x)
        tail, _ = self.tail(values)
        weights = self.weights[tail]
        weights[-1] = 1 - weights[:-1].sum()
        return float(weights @ values[tail]), self.weighted_sum(tail, weights)

    def weighted_sum(self, which: Ints, weights: Floats) -> Floats:
        selector = sparse.csr_array((weights, which, [0, len(which)]), (1, len(self.rows)))
        return np.asarray((selector @ self.rows).ravel() * self.scale)


class _Rows:
    """One term's rows in the master LP."""

    def __init__(self, master: Master[TailAverage], term: Term[TailAverage], x: Floats) -> None:
        self._master, self._function = master, term.function
        tail, rest = term.function.tail(term.function.values(x))
        above, weights = tail[:-1], term.function.weights
        self._side = np.ones(len(weights))  # -1 for rows in the linear part: max(t, 0) = t + max(-t, 0)
        self._side[above] = -1
        self._is_waiting = weights > 0
        self._batch = int(np.clip(len(tail) // 4, 12, 60))

        (self._level,) = master.highs.add_columns(np.array([-np.inf]), np.array([np.inf]))
        row = np.zeros((1, self._level + 1))
        row[0, : len(x)] = term.function.weighted_sum(above, weights[above]) / master.unit
        row[0, [term.column, self._level]] = -1, 1 - weights[above].sum()
        self._row = master.highs.add_rows(row, np.array([-np.inf]), np.zeros(1))
        self._add(np.concatenate([tail[-self._batch :], rest[: self._batch]]))

    def add_misplaced(self, values: Floats) -> bool:
        """Give rows on the wrong side of z their own constraints. Returns whether there were any."""
        function = self._function
        excess = function.values(values[: function.size]) / self._master.unit - values[self._level]
        cost = np.where(self._is_waiting, self._side * excess * function.weights, 0)
        misplaced = np.flatnonzero(cost > 0)
        self._add(misplaced[np.argsort(-cost[misplaced], kind="stable")[: self._batch]])
        self._batch += self._batch // 8
        return bool(len(misplaced))

    def add_all(self) -> bool:
        waiting = np.flatnonzero(self._is_waiting)
        self._add(waiting)
        return bool(len(waiting))

    def _add(self, which: Ints) -> None:
        if not (count := len(which)):
            return
        highs, side = self._master.highs, self._side[which]
        self._is_waiting[which] = False
        in_sum = (self._function.weights[which], (np.full(count, self._row), np.arange(count)))
        excess = highs.add_columns(np.zeros(count), np.full(count, np.inf), sparse.coo_array(in_sum))
        rows = sparse.csr_array(self._function.rows[which] * self._function.scale * (side / self._master.unit)[:, None])
        rows.resize((count, highs.column_count))
        places = np.tile(np.arange(count), 2), np.append(np.full(count, self._level), excess)
        rows += sparse.csr_array((np.append(-side, -np.ones(count)), places), rows.shape)
        highs.add_rows(rows, np.full(count, -np.inf), np.zeros(count))


def solve_with_tail_averages(
    program: LinearProgram, terms: Sequence[Term[TailAverage]], start: Floats, seconds: float | None = None
) -> Solution:
    master = Master(program, terms, start, seconds)
    centre = start
    if any(len(term.function.tail(term.function.values(start))[0]) > _FEW_ROWS for term in terms):
        _, points = master.approach(gap=1e-4, rounds=60)
        if points:
            centre = (points[-1] if master.best is None else master.best)[: len(start)]
    parts = [_Rows(master, term, centre) for term in terms]

    while True:
        status = master.relax()
        if status is Status.UNBOUNDED:
            # Rows misplaced far along the ray may close it. If there are none, it is the full model's.
            ray = master.highs.ray()
            if any([part.add_all() if ray is None else part.add_misplaced(ray) for part in parts]):  # noqa: C419
                continue
        if status is not Status.OPTIMAL:
            return master.conclude(status, master.highs.message)
        values = master.highs.values
        master.visit(values, cut=False)
        if master.gap <= _GAP or not any([part.add_misplaced(values) for part in parts]):  # noqa: C419
            return master.conclude(Status.OPTIMAL if master.gap <= _OPTIMAL_GAP else Status.ACCEPTABLE)
