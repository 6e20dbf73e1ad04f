"""The scenarios that stand in for a book's loss while it is optimised."""

from dataclasses import dataclass, replace

import numpy as np

from crmopt.arrays import Floats
from crmopt.book.losses import ScenarioLosses
from crmopt.errors import InputError, check_choice, check_count
from crmopt.models.rebalance.clt import CltShortfall
from crmopt.scenarios.aiming import Aim, Sampler, aim_at
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.design_points import design_points, radius_of
from crmopt.scenarios.evaluators.own_scenarios import check_tail
from crmopt.scenarios.moments import Legs
from crmopt.scenarios.proposal import PlainDraws
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile
from crmopt.solvers.tail_average import TailAverage

METHODS = ("auto", "clt", "mc", "mean")
_PLAIN_SCENARIOS = 10_000
_FEWEST_IN_TAIL = 5
_FEWEST_AIMED = 64
_MOST_CELLS = 1e9  # 8 GB
_OFF_TARGET = 4.0  # times fewer useful scenarios than a fresh aim would give

Shortfall = CltShortfall | TailAverage


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: str
    sampling: str
    scenarios: int | None
    specific: int | None
    is_written_out: bool = False  # as one explicit model, which must stay small

    def __post_init__(self) -> None:
        check_choice("The method", self.method, METHODS)
        check_choice("sampling", self.sampling, ["tail", "plain"])
        check_count("scenarios", self.scenarios)
        check_count("specific", self.specific)
        if self.specific is not None and self.method in ("clt", "mean"):
            raise InputError(f"The method {self.method} draws no specific losses. Use mc, or leave specific out.")

    def written_out(self) -> "Plan":
        return replace(self, method="mc" if self.method == "auto" else self.method, is_written_out=True)


def own_shortfall(scenarios: ScenarioLosses, columns: Columns, alpha: float, plan: Plan) -> TailAverage:
    if plan.method not in ("auto", "mc") or plan.scenarios or plan.specific:
        raise InputError(
            "Your own scenarios are optimised as they are. Use the method auto or mc, without scenarios or specific."
        )
    check_tail(scenarios, alpha)
    weights = scenarios.weights / (1 - alpha)
    if columns.count == len(columns.amount):
        return TailAverage(scenarios.unit_loss, weights, columns.amount)
    return TailAverage(columns.sum(scenarios.unit_loss), weights)


class Approximation:
    """Draws a credit model's scenarios, aimed at the tails of all the holdings it has been shown."""

    def __init__(self, systemic: Systemic, columns: Columns, alpha: float, plan: Plan, seed: Seed) -> None:
        self._systemic, self._columns, self._alpha, self._plan, self._seed = systemic, columns, alpha, plan, seed
        self._aims: list[Aim] = []
        self.description = ""

    def aim(self, x: Floats) -> None:
        if self._plan.sampling == "tail":
            seed = self._seed.child("aim").child(len(self._aims))
            self._aims.append(aim_at(self._systemic, self._exposure(x), Quantile(self._alpha), seed))

    def covers(self, x: Floats) -> bool:
        """Whether the scenarios still reach the tail of these holdings. The optimiser moves it."""
        if not self._aims:
            return True
        exposure = self._exposure(x)
        design = design_points(self._systemic, exposure, radius_of(self._systemic, exposure, Quantile(self._alpha)))
        return Aim.blend(self._aims).proposal.shortfall_in(design.points, design.shares) < _OFF_TARGET

    def function(self) -> Shortfall:
        plan, seed = self._plan, self._seed.child("draws")
        sampler = Aim.blend(self._aims) if self._aims else Sampler(PlainDraws(self._systemic.dimension))
        specific = plan.specific or (sampler.specific if plan.method == "mc" else 1)
        count = plan.scenarios or self._default_count(specific)
        self._check_size(count, specific)
        kind = "tail-weighted" if self._aims else "plain"
        self.description = f"{count:,} {kind} systemic scenarios"
        simulation = sampler.simulation(self._systemic, count, seed, specific)
        if plan.method == "mc":
            self.description += f" with {specific} specific draw{'s' * (specific > 1)} each"
            sample = simulation.by_column(self._columns)
            return TailAverage(sample.losses, sample.weights / (1 - self._alpha))
        scenarios = simulation.scenarios
        moments = Legs(self._systemic, self._columns).moments(scenarios.points)
        if plan.method == "mean":
            return TailAverage(moments.mean, scenarios.weights / (1 - self._alpha))
        return CltShortfall(moments, scenarios.weights, self._alpha)

    def _exposure(self, x: Floats) -> Floats:
        return self._columns.amount * x[self._columns.of_position]

    def _default_count(self, specific: int) -> int:
        """As many as about a second allows, and more for every new aim."""
        if not self._aims:
            return _PLAIN_SCENARIOS
        positions, columns = len(self._columns.amount), self._columns.count
        if self._plan.is_written_out:
            return max(int(2 ** int(np.log2(np.clip(3e5 / columns, 2**8, 2**10) / specific))), _FEWEST_AIMED)
        if self._plan.method == "mc":
            count = np.clip(min(2.7e7 / columns, 2e8 / positions), 2**12, 2**17) / specific
        else:
            count = np.clip(4e6 / positions, 2**10, 2**13)
        shifts = sum(len(aim.proposal.shifts) for aim in self._aims)
        growth = np.clip(shifts, 1, np.clip(5e7 / (count * specific * columns), 1, 8))
        return max(int(2 ** int(np.log2(count * growth))), _FEWEST_AIMED)

    def _check_size(self, count: int, specific: int) -> None:
        alpha = self._alpha
        needed = _FEWEST_AIMED if self._aims else int(np.ceil(round(_FEWEST_IN_TAIL / (1 - alpha) / specific, 6)))
        if count < needed:
            raise InputError(
                f"Too few scenarios in the tail: {count:,} leave next to none beyond alpha {alpha:.10g}. "
                f"Raise scenarios to at least {needed:,}" + ("." if self._aims else ", or use tail sampling.")
            )
        cells = count * (specific * self._columns.count + self._systemic.dimension)
        if cells > _MOST_CELLS:
            raise InputError(
                f"{count * specific:,} scenarios of {self._columns.count:,} variables need {cells * 8e-9:,.0f} GB, "
                f"above the limit of {_MOST_CELLS * 8e-9:.0f} GB. Use fewer, or group the positions with `by`."
            )
