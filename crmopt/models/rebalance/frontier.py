"""The efficient frontier: the least risk at each level of expected return."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from crmopt.charts import Chart, Series
from crmopt.errors import InputError, SolveError
from crmopt.models.rebalance.approximation import Plan
from crmopt.models.rebalance.assessment import Validation, doubts, in_currency, load
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.diagnosis import failure
from crmopt.models.rebalance.engine import Clock, Engine, Solved, compile_problem, solve_convex
from crmopt.models.rebalance.objectives import Goal, Return
from crmopt.models.rebalance.result import Seconds
from crmopt.models.rebalance.strategy import one_method
from crmopt.result import Result, records
from crmopt.scenarios.seeds import Seed
from crmopt.solvers.solution import Status
from crmopt.summary import Section, Summary, amount, percent


@dataclass(frozen=True, kw_only=True)
class Frontier(Result):
    """The least risk at rising levels of return.

    Attributes
    ----------
    points
        A row for each point: its return, in-sample objective, status, gap and turnover, and its
        validated VaR and ES at `alpha` with their errors. The row ``"present"`` is the book as it is.
    holdings
        Positions by points: the new exposures.
    """

    method: str
    goal: str
    alpha: float | None
    seconds: Seconds
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    points: pd.DataFrame = field(repr=False, compare=False)
    holdings: pd.DataFrame = field(repr=False, compare=False)
    _is_cut_short: bool = field(default=False, repr=False)

    @property
    def status(self) -> Status:
        """That of the point which fared worst."""
        if self._is_cut_short:
            return Status.TIME_LIMIT
        return max(map(Status, self.points["status"].dropna()), key=list(Status).index)

    def to_dict(self) -> dict[str, Any]:
        """The object that `crmopt frontier --json` prints."""
        *points, present = records(self.points)
        plain = {"status": str(self.status), "method": self.method, "goal": self.goal, "alpha": self.alpha}
        remarks = {"seconds": asdict(self.seconds), "warnings": list(self.warnings), "notes": list(self.notes)}
        return {**plain, "points": points, "present": present, **remarks}

    def summary(self) -> Summary:
        def cell(row: "pd.Series[Any]", name: str) -> str:
            error = row.get(f"{name}_error")
            return "" if pd.isna(row[name]) else amount(row[name], None if pd.isna(error) else error)

        figures = {"expected_return": "return", "objective": f"in-sample {self.goal}"}
        if self.alpha is not None:
            figures |= {"var": f"VaR {percent(self.alpha)}", "es": f"ES {percent(self.alpha)}"}
        rows = [
            [
                str(name),
                *(cell(row, figure) for figure in figures),
                f"{row['turnover']:.1%}",
                "" if name == "present" else row["status"],
            ]
            for name, row in self.points.sort_values("expected_return", kind="stable").iterrows()
        ]
        section = Section("Point", [*figures.values(), "turnover", "status"], rows)
        return Summary(
            f"The least {self.goal} at {len(rows) - 1} levels of return.", [section], self.warnings, self.notes
        )

    def to_frame(self) -> pd.DataFrame:
        """The points."""
        return self.points

    def _charts(self) -> list[Chart]:
        figures = {"objective": f"in-sample {self.goal}"}
        if self.alpha is not None:
            figures = {"es": f"validated ES {percent(self.alpha)}", "var": f"validated VaR {percent(self.alpha)}"}
        charts = []
        for column, label in figures.items():
            parts = {"present": self.points.tail(1).dropna(subset=column), "frontier": self.points.iloc[:-1]}
            series = [
                Series(
                    name, t["expected_return"].tolist(), t[column].tolist(), list(t.get(f"{column}_error", [])) or None
                )
                for name, t in parts.items()
                if len(t)
            ]
            charts.append(Chart("The frontier", "points", "expected return", label, series))
        return charts


@contextmanager
def _movable_floor(decision: Decision) -> Iterator[Any]:
    """A floor on the return in place of the problem's own, which comes back afterwards."""
    model = decision.model
    own = [model.component(name) for name in decision.own if name.startswith("min_return")]
    own = [constraint for constraint in own if constraint.active and not constraint.is_indexed()]  # else by label
    model.frontier_floor = pyo.Constraint(expr=model.expected_return >= -np.inf)
    try:
        for constraint in own:
            constraint.deactivate()
        yield model.frontier_floor
    finally:
        model.del_component("frontier_floor")
        for constraint in own:
            constraint.activate()


def _greatest_return(engine: Engine, clock: Clock) -> float:
    decision, objective = engine.decision, engine.decision.model.objective
    usual = objective.expr
    try:
        objective.set_value(-decision.model.expected_return)
        compiled = compile_problem(decision)
    finally:
        objective.set_value(usual)
    limits = [term for term in engine.terms(compiled) if compiled.program.matrix[:, [term.column]].nnz]
    with clock.timing("solve"):
        solution = solve_convex(compiled.program, limits, decision.start, clock.left)
    if solution.objective is None:
        raise failure(decision, compiled, limits, solution)
    return -solution.objective


def trace_frontier(
    decision: Decision, goal: Goal, count: int, plan: Plan, validate: bool, seed: Seed, clock: Clock
) -> Frontier:
    book, model = decision.book, decision.model
    if book.returns is None or isinstance(goal, Return):
        raise InputError(
            "A frontier trades risk against return. Give the positions a return column, and a risk to minimise."
        )
    with _movable_floor(decision) as floor:
        compiled = compile_problem(decision)
        if compiled.nonlinear:
            raise InputError(
                f"A frontier cannot hold the nonlinear {compiled.nonlinear[0].name}. Solve at each MinReturn instead."
            )
        engine = Engine(decision, goal, one_method(decision, goal, plan, compiled), seed, clock, [decision.start])
        solutions: list[Solved] = []
        returns, costs, is_cut_short = [], [], False

        def add_point(start: Any) -> None:
            with clock.portion(count - len(solutions)):
                solved: Solved = engine.solve(compile_problem(decision), start)
            if solved.solution.values is None:
                raise failure(decision, solved.compiled, solved.terms, solved.solution)
            load(decision, solved)
            solutions.append(solved)
            returns.append(float(pyo.value(model.expected_return)))
            costs.append(float(pyo.value(model.trading_cost)) * decision.gross)

        add_point(decision.start)
        try:
            highest = _greatest_return(engine, clock)
            # The very top has a single feasible point, which leaves an interior-point method no room.
            levels = np.linspace(returns[0], highest - 1e-7 * abs(highest), count)[1:]
            for level in levels if levels[0] > returns[0] else []:
                floor.set_value(model.expected_return >= level)
                add_point(solutions[-1].x)
        except SolveError as error:
            if not (is_cut_short := error.status == Status.TIME_LIMIT):
                raise

    holdings = [*(solved.x for solved in solutions), decision.start]
    exposures = np.column_stack([decision.exposure(x) for x in holdings])
    points = pd.DataFrame(
        {
            "expected_return": [*(value * decision.gross for value in returns), book.returns @ book.exposure],
            "objective": [*(in_currency(decision, goal, s.solution.objective or 0.0)[0] for s in solutions), None],
            "status": [*(str(solved.solution.status) for solved in solutions), None],
            "gap": [*(solved.solution.gap for solved in solutions), None],
            "turnover": np.abs(exposures - book.exposure[:, None]).sum(axis=0) / decision.gross,
        },
        pd.Index([*map(str, range(1, len(holdings))), "present"], name="point"),
    )
    warnings, alpha = [warning for solved in solutions for warning in solved.warnings], None
    if is_cut_short:
        warnings.append(f"The time limit came after {len(solutions)} of {count} points. Allow more time for the rest.")
    if validate:
        with clock.timing("validate", "Validating on fresh draws"):
            validation = Validation(decision, goal, holdings, seed.child("validate"))
            measured = validation.measurements
            for k, cost in enumerate(costs):
                found = doubts(decision, goal, measured[k], validation.figure(k), points["objective"].iloc[k], cost)
                warnings += [f"Point {k + 1}: {text}" for text in found]
        warnings += measured[-1].warnings
        if measured[0].risk:
            risks = pd.DataFrame([asdict(result.risk[0]) for result in measured], points.index, dtype=float)
            points, alpha = points.join(risks.drop(columns="alpha")), measured[0].risk[0].alpha
    return Frontier(
        method=engine.method,
        goal=str(goal),
        alpha=alpha,
        seconds=Seconds(*(clock.seconds[step] for step in ("scenarios", "solve", "validate"))),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*book.notes, *decision.notes, *engine.notes, "The frontier sets its own floors on the return."),
        points=points,
        holdings=pd.DataFrame(exposures, book.index, points.index),
        _is_cut_short=is_cut_short,
    )
