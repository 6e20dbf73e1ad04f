"""Tracing the efficient frontier, each point starting from the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from crmopt.errors import InputError, SolveError
from crmopt.models.rebalance.algorithms import solve_convex
from crmopt.models.rebalance.approximation import Plan
from crmopt.models.rebalance.assessment import in_currency, load
from crmopt.models.rebalance.clock import Clock
from crmopt.models.rebalance.compilation import compile_problem
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.diagnosis import failure
from crmopt.models.rebalance.engine import Engine, Solved
from crmopt.models.rebalance.frontier import Frontier
from crmopt.models.rebalance.objectives import Goal, Return
from crmopt.models.rebalance.strategy import one_method
from crmopt.models.rebalance.validation import Validation, doubts
from crmopt.scenarios.seeds import Seed
from crmopt.solvers.program import limited
from crmopt.solvers.solution import Status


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
    limits = limited(compiled.program, engine.terms(compiled))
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
        seconds=clock.spent,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*book.notes, *decision.notes, *engine.notes, "The frontier sets its own floors on the return."),
        points=points,
        holdings=pd.DataFrame(exposures, book.index, points.index),
        _is_cut_short=is_cut_short,
    )
