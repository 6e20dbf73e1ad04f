"""The Pyomo model as arrays, and what a user may not do to it."""

import numpy as np

from crmopt.errors import InputError
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.objectives import Goal, VaR
from crmopt.solvers.pyomo_model import Compiled, compile_model


def compile_problem(decision: Decision) -> Compiled:
    model, suspects = decision.model, decision.added_rows()
    for v in model.multiple.values():
        if v.fixed and ((v.has_lb() and v.value < v.lb) or (v.has_ub() and v.value > v.ub)):
            raise InputError(f"{v.name} is fixed at {v.value:g}, outside its limits {v.bounds}. Change one of them.")
    return compile_model(model, list(model.multiple.values()), [variable for variable, _ in decision.terms], suspects)


def check_uses_of_risk(decision: Decision, goal: Goal, compiled: Compiled) -> None:
    """The variable only bounds the risk from above, and for VaR it first stands for ES."""
    if (risk := decision.model.component("risk")) is None:
        return
    program, column = compiled.program, compiled.column(risk)
    slopes = program.matrix[:, [column]].toarray().ravel()
    if isinstance(goal, VaR) and (slopes.any() or np.isfinite(program.upper[column])):
        raise InputError(
            "The search for the least VaR takes no constraint on model.risk. Remove it, and compare after."
        )
    if np.isfinite(np.append(program.row_lower[slopes > 0], program.row_upper[slopes < 0])).any():
        raise InputError("A floor under model.risk, or an equation for it, is not convex. Bound it from above only.")
