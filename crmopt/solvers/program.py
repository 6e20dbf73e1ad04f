"""A Pyomo model's linear part as sparse arrays, and the risk terms that are attached to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Mask, Sparse
from crmopt.errors import InputError, SolveError
from crmopt.solvers.solution import Status


class Convex(Protocol):
    """A function of the program's leading columns."""

    @property
    def size(self) -> int:
        """How many columns it takes."""

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        """Its value and a subgradient."""


Function = TypeVar("Function", bound=Convex, covariant=True)


@dataclass(frozen=True)
class Term(Generic[Function]):
    """The constraint ``function(x) <= v[column]``."""

    function: Function
    column: int


@dataclass(frozen=True)
class LinearProgram:
    """Minimise ``cost @ v + offset`` with ``row_lower <= matrix @ v <= row_upper`` and bounds on v."""

    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    integer: Mask

    def equilibrated(self, column_scale: Floats) -> tuple["LinearProgram", float]:
        """The program in v / column_scale, with its rows and cost brought to size 1; and the cost's unit."""
        matrix = self.matrix @ sparse.diags_array(column_scale)
        size = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
        size[size == 0] = 1
        cost = self.cost * column_scale
        unit = float(np.abs(cost).max()) or 1.0
        scaled = replace(
            self,
            cost=cost / unit,
            offset=self.offset / unit,
            lower=self.lower / column_scale,
            upper=self.upper / column_scale,
            matrix=sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
            row_lower=self.row_lower / size,
            row_upper=self.row_upper / size,
        )
        return scaled, unit

    def restricted(self, point: Floats, free: Ints) -> "LinearProgram":
        """The program over the `free` columns, the others staying at `point`. Rows left empty go."""
        fixed = point.copy()
        fixed[free] = 0
        matrix = sparse.csr_array(self.matrix[:, free])
        rows = np.flatnonzero(np.diff(matrix.indptr))
        used = (self.matrix @ fixed)[rows]
        return LinearProgram(
            self.cost[free], self.offset + float(self.cost @ fixed), self.lower[free], self.upper[free],
            matrix[rows], self.row_lower[rows] - used, self.row_upper[rows] - used, self.integer[free],
        )  # fmt: skip

    def violation(self, point: Floats) -> float:
        """The worst breach of a row or bound, relative to its size where that is above 1."""
        values = np.concatenate([self.matrix @ point, point])
        lower, upper = np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)
        return float((np.maximum(lower - values, values - upper) / np.maximum(np.abs(values), 1)).max(initial=0))


def compile_model(model: Any, leading: Sequence[Any]) -> tuple[LinearProgram, list[Any]]:
    """The model as arrays, and its variables by column. The `leading` ones come first, used or not."""
    from pyomo.common.errors import InfeasibleConstraintException, PyomoException
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

    try:
        form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    except InfeasibleConstraintException as error:
        raise SolveError(f"The problem is infeasible: the {error}. Relax it.", Status.INFEASIBLE) from None
    except (PyomoException, ValueError) as error:
        raise InputError(f"The Pyomo model cannot be solved here: {error} Keep it linear.") from None
    if len(form.objectives) != 1:
        raise InputError(f"The Pyomo model has {len(form.objectives)} active objectives. Keep exactly one.")

    known = {id(variable) for variable in leading}
    variables = [*leading, *(variable for variable in form.columns if id(variable) not in known)]
    place = {id(variable): column for column, variable in enumerate(variables)}
    columns = [place[id(variable)] for variable in form.columns]
    spread = sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), len(variables))
    )
    bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variables], dtype=float)
    side, rhs = np.array([int(row.bound_type) for row in form.rows]), np.asarray(form.rhs, dtype=float)
    program = LinearProgram(
        cost=(form.c @ spread).toarray().ravel(),
        offset=float(form.c_offset[0]),
        lower=np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]),
        upper=np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]),
        matrix=sparse.csr_array(form.A @ spread),
        row_lower=np.where(side <= 0, rhs, -np.inf),
        row_upper=np.where(side >= 0, rhs, np.inf),
        integer=np.array([not variable.is_continuous() for variable in variables]),
    )
    return program, variables
