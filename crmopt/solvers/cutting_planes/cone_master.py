"""A master that holds its norms exactly, as cones. Tangents to a long norm close in too slowly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats
from crmopt.solvers.backends.cones import Cones
from crmopt.solvers.cutting_planes.master import Master
from crmopt.solvers.program import LinearProgram, Term
from crmopt.solvers.terms.norm import Norm, Square


class ConeMaster(Master[Any]):
    def __init__(
        self, program: LinearProgram, terms: Sequence[Term[Any]], start: Floats, seconds: float | None
    ) -> None:
        super().__init__(program, terms, start, seconds, Cones)
        for term in terms:
            if isinstance(term.function, Norm | Square):
                self._add_cone(term.function, term.column, start)

    def _add_cone(self, function: Norm | Square, column: int, start: Floats) -> None:
        norm, width = function.norm if isinstance(function, Square) else function, len(self.program.cost)
        entries = sparse.vstack([norm.rows, sparse.csr_array(norm.factors)], "csr")
        entries.resize((entries.shape[0], width))
        bound, zeros = sparse.eye_array(1, width, k=column), np.zeros(entries.shape[0])
        if isinstance(function, Norm):
            self.highs.add_cone(sparse.vstack([bound, entries / self.unit], "csr"), np.append(0.0, zeros))
        else:  # |e|² <= t is |(t - c, 2 e √c)| <= t + c, which is best scaled with c near t
            c = function.evaluate(start)[0] / self.unit or 1.0
            entries *= 2 * np.sqrt(c * function.factor / self.unit)
            self.highs.add_cone(sparse.vstack([bound, bound, entries], "csr"), np.append([c, -c], zeros))

    def add_cut(self, term: Term[Any], x: Floats, value: float, slopes: Floats) -> None:
        if not isinstance(term.function, Norm | Square):
            super().add_cut(term, x, value, slopes)

    def visit(self, values: Floats, *, cut: bool = True) -> Floats:
        return super().visit(self.snapped(values[: len(self.program.cost)]), cut=cut)
