"""The risk measures that a rebalancing can minimise."""

from dataclasses import dataclass

from crmopt.errors import check_alpha
from crmopt.scenarios.measure import DEFAULT_ALPHA


@dataclass(frozen=True)
class ES:
    """Expected shortfall: the mean of the worst ``1 - alpha`` of losses."""

    alpha: float = DEFAULT_ALPHA

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
