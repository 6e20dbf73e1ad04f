"""How a solve ended."""

from dataclasses import dataclass
from enum import StrEnum

from crmopt.arrays import Floats


class Status(StrEnum):
    """How a solve ended. Only `OPTIMAL` claims a proven optimum."""

    OPTIMAL = "optimal"
    LOCAL_OPTIMUM = "local_optimum"  # of a problem that is not convex
    FEASIBLE = "feasible"  # a heuristic's answer
    ACCEPTABLE = "acceptable"  # feasible and close, but short of the requested tolerance
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"

    @property
    def is_finished(self) -> bool:
        """Whether the solver ran to its own end with usable holdings."""
        return self in (Status.OPTIMAL, Status.LOCAL_OPTIMUM, Status.FEASIBLE, Status.ACCEPTABLE)


@dataclass(frozen=True)
class Solution:
    status: Status
    values: Floats | None = None  # a feasible point, if one was found
    objective: float | None = None
    bound: float | None = None  # no feasible point does better
    gap: float | None = None
    message: str = ""
    prices: tuple[Floats, Floats] | None = None  # the objective's slope in each row's and each column's bound
