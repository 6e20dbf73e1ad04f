"""One optimisation: solve, and aim the scenarios again until they cover the solution's tail."""

from dataclasses import dataclass
from typing import Any

from crmopt import progress
from crmopt.arrays import Floats
from crmopt.models.rebalance.algorithms import solve_once
from crmopt.models.rebalance.approximation import Plan
from crmopt.models.rebalance.clock import Clock
from crmopt.models.rebalance.compilation import check_uses_of_risk
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.objectives import EVaR, Goal, SecondMoment, Variance
from crmopt.models.rebalance.sources import sources_of
from crmopt.scenarios.seeds import Seed
from crmopt.solvers.program import Term
from crmopt.solvers.pyomo_model import Compiled
from crmopt.solvers.solution import Solution, Status

_MOST_AIMS = 4


@dataclass(frozen=True)
class Solved:
    method: str
    solution: Solution
    compiled: Compiled
    terms: list[Term[Any]]
    notes: list[str]
    warnings: list[str]

    @property
    def x(self) -> Floats:
        assert self.solution.values is not None
        return self.solution.values[: self.compiled.leading]


class Engine:
    """Keeps its scenarios from one solve to the next."""

    def __init__(
        self, decision: Decision, goal: Goal, plan: Plan, seed: Seed, clock: Clock, aims: list[Floats]
    ) -> None:
        self.decision, self.goal, self.plan, self._clock = decision, goal, plan, clock
        with clock.timing("scenarios", "Drawing scenarios"):
            self._sources = [
                (variable, source)
                for number, (variable, risk) in enumerate(decision.terms)
                for source in sources_of(decision, risk, plan, seed.child(number))
            ]
            for _, source in self._sources:
                for x in aims:
                    source.aim(x)
            self.functions = [(variable, source.function()) for variable, source in self._sources]

    @property
    def notes(self) -> list[str]:
        descriptions = dict.fromkeys(source.description for _, source in self._sources if source.description)
        return [f"Optimised on {description}." for description in descriptions]

    def terms(self, compiled: Compiled) -> list[Term[Any]]:
        return [Term(function, compiled.column(variable)) for variable, function in self.functions]

    def solve(self, compiled: Compiled, start: Floats) -> Solved:
        """Solve, and aim again wherever the solution has moved its tail away from the scenarios."""
        clock, warnings = self._clock, []
        check_uses_of_risk(self.decision, self.goal, compiled)
        for aims in range(1, _MOST_AIMS + 1):
            terms = self.terms(compiled)
            with clock.timing("solve", "Solving"):
                solution = solve_once(self.goal, compiled, terms, start, clock.left)
            if solution.values is None or solution.status is Status.TIME_LIMIT:
                break
            start = solution.values[: len(start)]
            with clock.timing("scenarios"):
                stale = [number for number, (_, source) in enumerate(self._sources) if not source.covers(start)]
                if not stale:
                    break
                if aims == _MOST_AIMS:
                    warnings.append("The optimiser keeps moving the tail away from the scenarios. Use more of them.")
                    break
                progress.begin("Aiming the scenarios at the new holdings' tail")
                for number in stale:
                    variable, source = self._sources[number]
                    source.aim(start)
                    self.functions[number] = variable, source.function()
        return Solved(self.method, solution, compiled, terms, self.notes, warnings)

    @property
    def method(self) -> str:
        if isinstance(self.goal, EVaR):
            return "chernoff"
        return "moments" if isinstance(self.goal, Variance | SecondMoment) else self.plan.method
