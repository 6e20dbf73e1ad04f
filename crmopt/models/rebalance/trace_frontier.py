"""Tracing the efficient frontier, each point starting from the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from crmopt.errors import InputError, SolveError
from crmopt.models.rebalance.compilation import compile_problem
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.results.assembly import doubts, goal_name, in_currency, input_warnings, load
from crmopt.models.rebalance.results.frontier import Frontier
from crmopt.models.rebalance.solving.clock import Clock
from crmopt.models.rebalance.solving.engine import Engine, Solved
from crmopt.models.rebalance.solving.infeasibility import failure
from crmopt.models.rebalance.solving.method_choice import one_method
from crmopt.models.rebalance.solving.risk_limits import holding_out_of_sample
from crmopt.models.rebalance.solving.validation import IN_SAMPLE, Validation
from crmopt.models.rebalance.terms.plan import Plan
from crmopt.scenarios.seeds import Seed
from crmopt.solvers.compiling.pyomo_model import Compiled
from crmopt.solvers.dispatch import solve_convex
from crmopt.solvers.program import limited
from crmopt.solvers.solution import Status

_CUT_SHORT = "The time limit came after {} of {} points. Allow more time for the rest."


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
    decision, objective = engine.decision, engine.decision.objective
    usual, sign = objective.expr, -1 if objective.is_minimizing() else 1
    try:
        objective.set_value(sign * decision.model.expected_return)
        compiled = compile_problem(decision)
    finally:
        objective.set_value(usual)
    limits = limited(compiled.program, engine.terms(compiled))
    with clock.timing("solve"):
        solution = solve_convex(compiled.program, limits, decision.start, clock.left)
    if solution.objective is None:
        raise failure(decision, compiled, limits, solution)
    return -solution.objective


def _trace(engine: Engine, floor: Any, count: int, clock: Clock) -> list[Solved]:
    """The points in order; fewer if the time runs out, or if the safest book has the greatest return.

    One more follows at the present return, if that lies among them.
    """
    decision, model = engine.decision, engine.decision.model
    solutions: list[Solved] = []
    known: list[tuple[float, Compiled]] = []

    def compiled(level: float) -> Compiled:
        """Only the floor's bound moves, unless there are integers, whose rows are tightened by what it allows."""
        floor.set_value(model.expected_return >= level)
        if not known or known[0][1].program.integer.any():
            made = compile_problem(decision)
            known[:] = [(level, made)] if np.isfinite(level) else []
            return made
        ((first, made),) = known
        rise = (level - first) * np.array([row is floor for row in made.rows])
        return replace(made, program=replace(made.program, row_lower=made.program.row_lower + rise))

    def add_point(level: float, start: Any) -> None:
        with clock.portion(max(count - len(solutions), 1)):
            solved = engine.solve(compiled(level), start)
        if solved.solution.values is None:
            raise failure(decision, solved.compiled, solved.terms, solved.solution)
        solutions.append(solved)

    add_point(-np.inf, decision.start)
    lowest = _earned(decision, solutions[0]) / decision.gross
    try:
        highest = _greatest_return(engine, clock)
        # The very top has a single feasible point, which leaves an interior-point method no room.
        levels = np.linspace(lowest, highest - 1e-7 * abs(highest), count)[1:]
        for level in levels if levels[0] > lowest else []:
            add_point(level, solutions[-1].x)
        present = float(decision.book.returns @ decision.book.exposure) / decision.gross  # type: ignore[operator]
        if len(solutions) == count and lowest < present < levels[-1]:
            add_point(present, solutions[int(np.searchsorted(levels, present))].x)
    except SolveError as error:
        if error.status != Status.TIME_LIMIT:
            raise
        solutions[-1].warnings.extend([_CUT_SHORT.format(len(solutions), count)] * (len(solutions) < count))
    return solutions


def _earned(decision: Decision, solved: Solved) -> float:
    """The expected return, net of trading costs."""
    load(decision, solved)
    return float(pyo.value(decision.model.expected_return)) * decision.gross


def trace_frontier(decision: Decision, count: int, plan: Plan, validate: bool, seed: Seed, clock: Clock) -> Frontier:
    book, validation, notes = decision.book, None, list[str]()
    if book.returns is None or decision.goal.is_maximized:
        raise InputError(
            "A frontier trades risk against return. Give the positions a return column, and a risk to minimise."
        )

    def measured(solutions: list[Solved], attempt: int) -> Validation:
        with clock.timing("validate", "Validating"):
            holdings = [*(solved.x for solved in solutions), decision.start]
            return Validation(decision, holdings, seed.child("validate").child(attempt), plan=plan)

    with _movable_floor(decision) as floor:
        compiled = compile_problem(decision)
        if compiled.nonlinear:
            raise InputError(
                f"A frontier cannot hold the nonlinear {compiled.nonlinear[0].name}. Solve at each MinReturn instead."
            )
        engine = Engine(decision, one_method(decision, plan, compiled), seed, clock, [decision.start])
        trace = partial(_trace, engine, floor, count, clock)
        solutions = trace()
        if validate:
            solutions, validation, notes = holding_out_of_sample(decision, solutions, trace, measured)

    holdings = [*(solved.x for solved in solutions), decision.start]
    returns = [_earned(decision, solved) for solved in solutions]
    exposures = np.column_stack([decision.exposure(x) for x in holdings])
    points = pd.DataFrame(
        {
            "expected_return": [*returns, book.returns @ book.exposure],
            "objective": [*(in_currency(decision, s.solution.objective or 0.0)[0] for s in solutions), None],
            "status": [*(str(solved.solution.status) for solved in solutions), None],
            "gap": [*(solved.solution.gap for solved in solutions), None],
            "turnover": np.abs(exposures - book.exposure[:, None]).sum(axis=0) / decision.gross,
        },
        pd.Index([*map(str, range(1, len(holdings))), "present"], name="point"),
    )
    warnings, alpha = [*input_warnings(decision), *(text for solved in solutions for text in solved.warnings)], None
    if validation is not None:
        results = validation.measurements
        for k, solved in enumerate(solutions):
            warnings += [f"Point {k + 1}: {text}" for text in doubts(decision, solved, validation, k)]
        warnings += results[-1].warnings
        notes += ["VaR and ES are in sample too. For unseen scenarios, give holdout."] * (
            validation.source == IN_SAMPLE
        )
        if results[0].risk:
            risks = pd.DataFrame([asdict(result.risk[0]) for result in results], points.index, dtype=float)
            points, alpha = points.join(risks.drop(columns=["alpha", "economic_capital"])), results[0].risk[0].alpha
    table, same = pd.DataFrame(exposures, book.index, points.index), None
    if len(solutions) > count:
        same, points, table = (
            points.iloc[count],
            points.drop(points.index[count]),
            table.drop(columns=points.index[count]),
        )
    elif returns[0] >= points["expected_return"].iloc[-1]:
        same = points.iloc[0]
    return Frontier(
        at_present_return=same,
        _book=book,
        _seed=seed.entropy,
        method=engine.method,
        goal=goal_name(decision),
        alpha=alpha,
        seconds=clock.spent,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(
            *book.notes,
            *decision.notes,
            *solutions[-1].notes,
            *notes,
            "The frontier sets its own floors on the return.",
        ),
        validated_on=validation.source if validation else None,
        points=points,
        holdings=table,
        _is_cut_short=_CUT_SHORT.format(len(solutions), count) in warnings,
    )
