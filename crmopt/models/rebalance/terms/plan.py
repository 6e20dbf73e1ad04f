"""The user's choices of method and scenarios."""

from dataclasses import dataclass, field, replace

from crmopt.errors import InputError, check_choice, check_count
from crmopt.scenarios.drawn import DrawnScenarios
from crmopt.scenarios.seeds import Seed

METHODS = ("auto", "clt", "mc", "mean")


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: str
    sampling: str
    scenarios: int | None
    specific: int | None
    shared: DrawnScenarios | None = None  # to be used as they are
    is_written_out: bool = False  # as one explicit model, which must stay small
    holdout: float | None = None  # the share of the user's own scenarios that is kept for validation
    holdout_seed: Seed = field(default_factory=lambda: Seed(0))
    gap: float | None = None  # at which a search over integers may end

    def __post_init__(self) -> None:
        check_choice("The method", self.method, METHODS)
        check_choice("sampling", self.sampling, ["tail", "plain"])
        check_count("scenarios", self.scenarios)
        check_count("specific", self.specific)
        if self.holdout is not None and not 0 < self.holdout < 1:
            raise InputError(f"holdout is {self.holdout:g}. Give a share of the scenarios, such as 0.25.")
        if self.gap is not None and not 0 <= self.gap < 1:
            raise InputError(f"gap is {self.gap:g}. Give a share of the objective, such as 0.001.")
        if self.specific is not None and self.method in ("clt", "mean"):
            raise InputError(f"The method {self.method} draws no specific losses. Use mc, or leave specific out.")

    @classmethod
    def of(cls, method: str, sampling: str, scenarios: int | DrawnScenarios | None, specific: int | None) -> "Plan":
        if isinstance(scenarios, DrawnScenarios):
            return cls(method=method, sampling=sampling, scenarios=len(scenarios), specific=specific, shared=scenarios)
        return cls(method=method, sampling=sampling, scenarios=scenarios, specific=specific)

    def refuse_shared(self, name: str) -> None:
        if self.shared is not None:
            raise InputError(f"{name} needs scenarios of its own. Give `scenarios` as a number, or leave it out.")

    def written_out(self) -> "Plan":
        return replace(self, method="mc" if self.method == "auto" else self.method, is_written_out=True)
