"""What a rebalancing returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from crmopt.scenarios.measurement import Measurement
from crmopt.solvers.solution import Status
from crmopt.summary import Section, Summary, amount


@dataclass(frozen=True)
class Seconds:
    scenarios: float
    solve: float
    validate: float


@dataclass(frozen=True, kw_only=True)
class RebalanceResult:
    """New holdings, and how good they are. Amounts are in the book's currency.

    Attributes
    ----------
    status
        Only `Status.OPTIMAL` claims an optimum, and it is that of the scenarios drawn.
    objective, gap
        The in-sample optimum, and how far above the best possible it is proven to lie at most, relatively.
    holdings
        By position id: exposure, multiple, new_exposure.
    before, after
        The risk of the old and new holdings on fresh, common draws; None without validation.
    turnover
        The sum of the trades' sizes over the initial gross exposure.
    """

    status: Status
    method: str
    goal: str
    objective: float
    gap: float | None
    before: Measurement | None
    after: Measurement | None
    turnover: float
    expected_return: tuple[float, float] | None  # before and after
    seconds: Seconds
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    holdings: pd.DataFrame = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The object that `crmopt rebalance --json` prints."""
        returns = self.expected_return
        return {
            "status": str(self.status),
            "method": self.method,
            "goal": self.goal,
            "objective": self.objective,
            "gap": self.gap,
            "before": self.before and self.before.to_dict(),
            "after": self.after and self.after.to_dict(),
            "turnover": self.turnover,
            "expected_return": returns and {"before": returns[0], "after": returns[1]},
            "seconds": asdict(self.seconds),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def summary(self) -> Summary:
        solve = [
            ["Status", str(self.status)],
            ["Method", self.method],
            [f"In-sample {self.goal}", amount(self.objective)],
            ["Certified gap", "none" if self.gap is None else f"{self.gap:.1e}"],
            ["Turnover", f"{self.turnover:.1%}"],
            *([f"Seconds: {step}", f"{seconds:.2f}"] for step, seconds in asdict(self.seconds).items()),
        ]
        sections = [Section("Solve", [""], solve)]
        headline = f"In-sample {self.goal} is {amount(self.objective)} ({self.status}; not validated)."
        if self.before and self.after:
            old, new = self.before.figures(), self.after.figures()
            if self.expected_return:
                old["Expected return"], new["Expected return"] = ((value, None) for value in self.expected_return)
            rows = [[name, amount(*old[name]), amount(*new[name]), _change(old[name][0], new[name][0])] for name in old]
            sections.insert(0, Section("Risk", ["before", "after", "change"], rows))
            if self.goal in old:
                before, after = old[self.goal][0], new[self.goal][0]
                headline = f"{self.goal} goes from {amount(before)} to {amount(after)}"
                headline += f" ({_change(before, after) or 'from zero'}; {self.status})."
        return Summary(headline, sections, self.warnings, self.notes)

    def __str__(self) -> str:
        return str(self.summary())


def _change(before: float, after: float) -> str:
    return f"{round((after - before) / abs(before), 4) + 0.0:+.2%}" if before else ""
