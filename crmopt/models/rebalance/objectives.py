"""What a rebalancing can minimise or maximise."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from crmopt.book.book import Book
from crmopt.errors import InputError, check_alpha
from crmopt.scenarios.measure import DEFAULT_ALPHA
from crmopt.summary import percent


@dataclass(frozen=True)
class _AtLevel:
    alpha: float = DEFAULT_ALPHA

    def __post_init__(self) -> None:
        check_alpha(self.alpha)

    def __str__(self) -> str:
        return f"{type(self).__name__} {percent(self.alpha)}"


@dataclass(frozen=True)
class ES(_AtLevel):
    """Expected shortfall: the mean of the worst ``1 - alpha`` of losses."""


@dataclass(frozen=True)
class VaR(_AtLevel):
    """Value at risk. It is not convex, so only `exact`, a mixed-integer program, proves an optimum."""

    _: KW_ONLY
    exact: bool = False


@dataclass(frozen=True)
class EVaR(_AtLevel):
    """Entropic VaR, which is Kostadinov's bound: a convex ceiling on both VaR and ES."""


@dataclass(frozen=True)
class WorstES(_AtLevel):
    """The greatest ES among the problem's book and `models`: books with the same ids and other laws."""

    _: KW_ONLY
    models: Sequence[Book]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.models or not all(isinstance(model, Book) for model in self.models):
            raise InputError(
                "The worst ES needs other models of the book. Give a list of them, or [[models]] in a case."
            )

    def __str__(self) -> str:
        return f"Worst ES {percent(self.alpha)}"


@dataclass(frozen=True)
class Variance:
    """The variance of the loss."""

    def __str__(self) -> str:
        return "Variance"


@dataclass(frozen=True)
class SecondMoment:
    """The mean squared loss: its variance plus its squared mean."""

    def __str__(self) -> str:
        return "Second moment"


@dataclass(frozen=True)
class Return:
    """The expected return, less trading costs. Hold the risk with `MaxES`."""

    def __str__(self) -> str:
        return "Expected return"


@dataclass(frozen=True)
class Concentration:
    """The length of the vector of the obligors' exposures, which `MaxHHI` limits."""


Risk = ES | VaR | EVaR | WorstES | Variance | SecondMoment
Goal = Risk | Return
