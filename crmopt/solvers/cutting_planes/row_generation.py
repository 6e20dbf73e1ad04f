"""Linear programs with tail averages (Rockafellar and Uryasev), by row generation.

A tail average is ``min_z z + sum_m weights[m] * max(rows[m] @ x - z, 0)``. Near a given point most
rows lie clearly above z, where their terms add up to one linear row, or clearly below it, where
they vanish. Only rows that turn up on the other side get a constraint of their own. Every such LP
is a relaxation, and the last one has the full model's optimum.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints
from crmopt.solvers.backends.grouped import relaxation
from crmopt.solvers.backends.highs import Highs
from crmopt.solvers.cutting_planes.cone_master import ConeMaster
from crmopt.solvers.cutting_planes.integers import relaxed, with_integers
from crmopt.solvers.cutting_planes.master import Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.solution import Solution, Status
from crmopt.solvers.terms.norm import Norm, Square
from crmopt.solvers.terms.tail_average import TailAverage

_GAP = 1e-9
_OPTIMAL_GAP = 1e-7
_LARGEST_BATCH = 60
_SETTLED = (Status.OPTIMAL, Status.INFEASIBLE, Status.TIME_LIMIT)
_FEW_ROWS = 50  # a tail of fewer rows is not worth approaching by cuts first


class _Rows:
    """One term's rows in the master LP."""

    def __init__(self, master: Master[Any], function: TailAverage, column: int, x: Floats) -> None:
        self._master, self._function = master, function
        tail, rest = function.tail(function.values(x), _LARGEST_BATCH)
        above, weights = tail[:-1], function.weights
        self._side = np.ones(len(weights))  # -1 for rows in the linear part: max(t, 0) = t + max(-t, 0)
        self._side[above] = -1
        self._is_waiting = weights > 0
        self._batch = int(np.clip(len(tail) // 4, 32, _LARGEST_BATCH))

        (self._level,) = master.highs.add_columns(np.array([-np.inf]), np.array([np.inf]))
        row = np.zeros((1, self._level + 1))
        row[0, : len(x)] = function.weighted_sum(above, weights[above]) / master.unit
        row[0, [column, self._level]] = -1, 1 - weights[above].sum()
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
        rows = self._function.sparse_rows(which, highs.column_count)
        rows.data *= np.repeat(side / self._master.unit, np.diff(rows.indptr))
        places = np.tile(np.arange(count), 2), np.append(np.full(count, self._level), excess)
        rows += sparse.csr_array((np.append(-side, -np.ones(count)), places), rows.shape)
        highs.add_rows(rows, np.full(count, -np.inf), np.zeros(count))


class _Squares:
    """A norm in a master without cones: sum_i e_i**2 / t <= t, with tangents to each square on its own.

    Those close in far faster than tangents to the whole norm.
    """

    def __init__(self, master: Master[Any], function: Norm, column: int) -> None:
        self._master, self._column = master, column
        self._entries = sparse.vstack([function.rows, sparse.csr_array(function.factors)], format="csr")
        count = self._entries.shape[0]
        # In this unit the entries are about 1, so that the LP's tolerance does not add up over them.
        self._root = np.sqrt(count)
        self._entries *= self._root / master.unit
        self._squares = master.highs.add_columns(np.zeros(count), np.full(count, np.inf))
        row = np.zeros((1, master.highs.column_count))
        row[0, self._squares], row[0, column] = 1 / count, -1
        master.highs.add_rows(row, np.array([-np.inf]), np.zeros(1))

    def add_misplaced(self, values: Floats) -> bool:
        entries = self._entries @ values[: self._master.size]
        norm = np.linalg.norm(entries) / self._root
        if norm <= values[self._column] * (1 + 1e-10) + 1e-12:
            return False
        short = np.flatnonzero(entries**2 / norm > values[self._squares] + 2e-9)
        ratio, count = entries[short] / norm, len(short)
        rows = sparse.csr_array(sparse.diags_array(2 * ratio) @ self._entries[short])
        rows.resize((count, self._master.highs.column_count))
        places = np.tile(np.arange(count), 2), np.append(np.full(count, self._column), self._squares[short])
        rows += sparse.csr_array((np.append(-(ratio**2), -np.ones(count)), places), rows.shape)
        self._master.highs.add_rows(rows, np.full(count, -np.inf), np.zeros(count))
        return bool(count)

    def add_all(self) -> bool:
        return False


class _Parabolas(_Squares):
    """A norm's square: the same tangents, with 1 in place of t."""

    def __init__(self, master: Master[Any], function: Square, column: int) -> None:
        super().__init__(master, function.norm, column)
        self._entries *= np.sqrt(function.factor * master.unit)

    def add_misplaced(self, values: Floats) -> bool:
        entries = self._entries @ values[: self._master.size]
        short = np.flatnonzero(entries**2 > values[self._squares] * (1 + 1e-10) + 2e-9)
        rows = sparse.csr_array(sparse.diags_array(2 * entries[short]) @ self._entries[short])
        rows.resize((len(short), self._master.highs.column_count))
        rows -= sparse.csr_array((np.ones(len(short)), (np.arange(len(short)), self._squares[short])), rows.shape)
        self._master.highs.add_rows(rows, np.full(len(short), -np.inf), entries[short] ** 2)
        return bool(len(short))


def solve_by_row_generation(
    program: LinearProgram,
    terms: Sequence[Term[TailAverage | Norm | Square]],
    start: Floats,
    seconds: float | None = None,
) -> Solution:
    if not program.integer.any() and not all(isinstance(term.function, TailAverage) for term in terms):
        exact = ConeMaster(program, terms, start, seconds)
        if (solution := _with_exact_norms(exact, program, start)).status in _SETTLED:
            return solution
        seconds = exact.seconds_left  # tangents are slower, but they need no interior
    is_bare = not terms and not program.integer.any()
    master = Master(program, terms, start, seconds, relaxation if is_bare else lambda own: Highs(relaxed(own)))
    return _solve(master, program, terms, start)


def _with_exact_norms(master: ConeMaster, program: LinearProgram, start: Floats) -> Solution:
    """Limits on norms may well be slack, and the LP without them is far quicker."""
    averages = [term for term in master.terms if isinstance(term.function, TailAverage)]
    if averages and not any(
        program.cost[term.column] for term in master.terms if isinstance(term.function, Norm | Square)
    ):
        free = solve_by_row_generation(program, averages, start, master.seconds_left)
        if free.values is not None:
            master.visit(master.scaled(free.values), cut=False)
        if master.best is not None:
            return replace(free, values=master.conclude(free.status).values)
    return _solve(master, program, averages, start)


def _solve(master: Master[Any], program: LinearProgram, terms: Sequence[Term[Any]], start: Floats) -> Solution:
    """`terms` are those that the master does not hold already."""
    averages = [term.function for term in terms if isinstance(term.function, TailAverage)]
    centre = start
    in_tail = max((np.count_nonzero(f.weights[f.tail(f.values(start), 0)[0]]) for f in averages), default=0)
    # A cut takes a pass over all rows, and saves the simplex method work that grows with the square of the tail.
    if in_tail > _FEW_ROWS and 3 * in_tail**2 > max(len(f.weights) for f in averages):
        centre = _near_optimum(program, terms, master, start, int(in_tail))
    parts = [
        _Rows(master, term.function, term.column, centre)
        if isinstance(term.function, TailAverage)
        else _Parabolas(master, term.function, term.column)
        if isinstance(term.function, Square)
        else _Squares(master, term.function, term.column)
        for term in terms
    ]
    status = _generate(master, parts)
    if status is Status.OPTIMAL and program.integer.any():
        status = with_integers(master, lambda: _generate(master, parts))  # the relaxation has found most of the rows
    if status is not Status.OPTIMAL:
        return master.conclude(status, master.highs.message)
    return master.verdict(2 * _OPTIMAL_GAP if program.integer.any() else _OPTIMAL_GAP)


def _near_optimum(
    program: LinearProgram,
    terms: Sequence[Term[TailAverage | Norm | Square]],
    master: Master[Any],
    start: Floats,
    in_tail: int,
) -> Floats:
    if program.integer.any():
        continuous = replace(relaxed(program), integer=np.zeros_like(program.integer))
        master = Master(continuous, terms, start, master.seconds_left)
    # The more rows lie near the tail's edge, the more a rough centre misplaces, and the more cuts are worth taking.
    most = 60 if isinstance(master, ConeMaster) else 1000  # it starts each solve from cold
    _, corners = master.approach(gap=1e-4, rounds=int(np.clip(in_tail / 30, 60, most)))
    if master.best is not None and master.gap < 1e-2:
        return master.best[: len(start)]
    return np.mean(corners[-8:], axis=0)[: len(start)] if corners else start


def _generate(master: Master[Any], parts: Sequence[_Rows | _Squares]) -> Status:
    while True:
        status = master.relax()
        if status is Status.UNBOUNDED:
            # Rows misplaced far along the ray may close it. If there are none, it is the full model's.
            ray = master.highs.ray()
            added = [part.add_all() if ray is None else part.add_misplaced(ray) for part in parts]
        elif status is Status.OPTIMAL or master.highs.has_incumbent:
            values = master.highs.values
            master.visit(values, cut=False)
            is_done = status is not Status.OPTIMAL or master.gap <= max(_GAP, master.program.gap)
            added = [] if is_done else [part.add_misplaced(values) for part in parts]
        else:
            return status
        if not any(added):
            return status
