"""The whole problem in one Pyomo model or as cvxpy expressions, for any solver."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables

from crmopt.errors import InputError
from crmopt.models.rebalance.compilation import compile_problem
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.engine import Engine, Solved
from crmopt.models.rebalance.objectives import SecondMoment, VaR, Variance
from crmopt.models.rebalance.textbook import add_quantile, add_shortfall, add_square
from crmopt.solvers.big_m import big_ms
from crmopt.solvers.norm import Norm
from crmopt.solvers.pyomo_model import Compiled, solve_with_pyomo
from crmopt.solvers.tail_average import TailAverage


def _require_explicit(engine: Engine) -> None:
    if not all(isinstance(function, TailAverage | Norm) for _, function in engine.functions):
        raise InputError("The method clt and the objective evar have no explicit model. Use the method mc or mean.")


def _is_risk_alone(decision: Decision) -> bool:
    """Whether `risk` is the whole objective and appears nowhere else, so that its square can take its place."""
    risk = decision.model.risk
    elsewhere = [variable for row in decision.added_rows() for variable in identify_variables(row.body)]
    in_objective = list(identify_variables(decision.model.objective.expr))
    return not risk.has_ub() and all(v is risk for v in in_objective) and not any(v is risk for v in elsewhere)


def full_model(engine: Engine) -> Any:
    _require_explicit(engine)
    decision, goal = engine.decision, engine.goal
    model = decision.model.clone()
    multiples = list(model.multiple.values())
    model.terms = pyo.Block(range(len(engine.functions)))
    for block, (original, function) in zip(model.terms.values(), engine.functions, strict=True):
        variable, is_goal = model.find_component(original.name), original is decision.model.component("risk")
        if isinstance(function, Norm):
            unit = function.evaluate(decision.start)[0] or 1.0
            square = add_square(block, multiples, function, unit)
            if is_goal and _is_risk_alone(decision):
                model.objective.set_value(square)  # over the initial one, which keeps a solver's tolerances apt
            else:
                variable.setlb(max(variable.lb or 0, 0))
                block.cone = pyo.Constraint(expr=square <= (variable / unit) ** 2)
        elif is_goal and isinstance(goal, VaR):
            room = big_ms(compile_problem(decision).program, function, decision.start)
            add_quantile(block, multiples, variable, function, room)
        else:
            add_shortfall(block, multiples, variable, function)
    return model


def export(model: Any, path: Path) -> None:
    """Write an LP or MPS file, as its name ends. Nothing is replaced until it is complete."""
    import pyomo.environ  # noqa: F401  (registers the writers)
    from pyomo.common.log import LoggingIntercept

    if path.suffix.lower() not in (".lp", ".mps"):
        raise InputError(f"{path}: the model can be exported as LP or MPS. End the name in .lp or .mps.")
    partial = path.with_name(f".{path.name}.partial")
    try:
        with LoggingIntercept():
            model.write(str(partial), format=path.suffix.lower()[1:], io_options={"symbolic_solver_labels": True})
        partial.replace(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be written ({error}). Check the path, and that the model is at most quadratic."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def solve_full_model(engine: Engine, solver: str, seconds: float | None) -> Solved:
    decision, model = engine.decision, full_model(engine)
    solution = solve_with_pyomo(model, solver, seconds)
    try:
        compiled = compile_problem(decision)
    except InputError:  # it has parts that only the named solver knows
        compiled = Compiled.of_variables([*decision.model.multiple.values()], [v for v, _ in decision.terms])
    terms = engine.terms(compiled)
    if solution.values is not None:
        values = np.array([model.find_component(variable.name).value or 0.0 for variable in compiled.variables], float)
        values = np.clip(values, compiled.program.lower, compiled.program.upper)
        objective = solution.objective
        if isinstance(engine.goal, Variance | SecondMoment) and _is_risk_alone(decision):
            objective = values[terms[0].column] = terms[0].function.evaluate(values[: compiled.leading])[0]
        solution = replace(solution, values=values, objective=objective)
    return Solved(
        engine.method, solution, compiled, terms, [*engine.notes, f"The full model was solved by {solver}."], []
    )


def cvxpy_risk(engine: Engine, multiples: Any) -> Any:
    """The minimised risk in the book's currency, as a convex expression of the variables' multiples."""
    import cvxpy as cp

    _require_explicit(engine)
    decision = engine.decision
    functions = [function for variable, function in engine.functions if variable is decision.model.component("risk")]
    if not functions or isinstance(engine.goal, VaR):
        raise InputError(
            f"{engine.goal} is not a convex risk. Minimise ES, the worst ES, the variance or the second moment."
        )
    if isinstance(functions[0], Norm):
        return cp.sum_squares(decision.gross * functions[0].entries(multiples))
    shortfalls = []
    for function in functions:
        level, losses = cp.Variable(), decision.gross * function.sparse_rows()
        shortfalls.append(level + function.weights @ cp.pos(losses @ multiples - level))
    return cp.max(cp.hstack(shortfalls))
