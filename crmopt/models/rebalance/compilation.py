"""The Pyomo model as arrays, and what a user may not do to it."""

import numpy as np

from crmopt.errors import InputError
from crmopt.models.rebalance.decision import Decision
from crmopt.solvers.compiling.pyomo_model import Compiled, compile_model


def compile_problem(decision: Decision) -> Compiled:
    model, suspects = decision.model, decision.added_rows()
    multiples = list(model.multiple.values())
    for v in multiples:
        if v.fixed and ((v.has_lb() and v.value < v.lb) or (v.has_ub() and v.value > v.ub)):
            raise InputError(f"{v.name} is fixed at {v.value:g}, outside its limits {v.bounds}. Change one of them.")
    return compile_model(model, multiples, [variable for variable, _ in decision.terms], suspects)


def check_uses_of_risk(decision: Decision, compiled: Compiled) -> None:
    """A risk's variable only bounds it from above, and for VaR it first stands for ES."""
    for number, (variable, risk) in enumerate(decision.terms):
        program, column, name = compiled.program, compiled.column(variable), f"model.{variable.name}"
        slopes = program.matrix[:, [column]].toarray().ravel()
        if not risk.is_convex and (slopes.any() or np.isfinite(program.upper[column])):
            raise InputError(
                f"The search for the least VaR takes no constraint on {name}. Remove it, and compare after."
            )
        if not risk.is_convex and (number or decision.goal.is_convex):
            raise InputError(f"{risk} is not convex. Minimise it alone or in a WeightedSum, or use ES.")
        if np.isfinite(np.append(program.row_lower[slopes > 0], program.row_upper[slopes < 0])).any():
            raise InputError(f"A floor under {name}, or an equation for it, is not convex. Bound it from above only.")
