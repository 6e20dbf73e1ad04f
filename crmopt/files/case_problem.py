"""The rebalancing problem that a case states."""

from crmopt.book.book import Book
from crmopt.errors import check_choice
from crmopt.files.case_schema import ConstraintKeys, RebalanceKeys
from crmopt.models.rebalance.constraints import Budget, Constraint, Limits, MinReturn, Turnover
from crmopt.models.rebalance.objectives import ES
from crmopt.models.rebalance.problem import Rebalance
from crmopt.scenarios.measure import DEFAULT_ALPHA


def problem_of(book: Book, keys: RebalanceKeys, constraints: ConstraintKeys) -> Rebalance:
    check_choice("minimize", keys.minimize, ["es"])
    goal = ES(DEFAULT_ALPHA if keys.alpha is None else keys.alpha)
    return Rebalance(book, minimize=goal, subject_to=_constraints(constraints), by=keys.by)


def assumed_constraints(book: Book, keys: ConstraintKeys) -> list[str]:
    """A note on the constraints that apply although the case does not state them."""
    defaults = {
        "budget": "the total exposure is kept",
        "limits": "each holding stays between 0 and 2 times its initial size, unless it has limits of its own",
    }
    if book.returns is not None:
        defaults["min_return"] = "the expected return may not fall"
    assumed = [text for name, text in defaults.items() if name not in keys.model_fields_set]
    return [f"Default constraints: {'; '.join(assumed)}."] if assumed else []


def _constraints(keys: ConstraintKeys) -> list[Constraint]:
    constraints: list[Constraint] = [Limits(*keys.limits)]
    if keys.budget:
        constraints.append(Budget())
    if keys.min_return is not False:
        constraints.append(MinReturn(None if keys.min_return == "initial" else keys.min_return))
    if keys.turnover is not None:
        constraints.append(Turnover(keys.turnover))
    return constraints
