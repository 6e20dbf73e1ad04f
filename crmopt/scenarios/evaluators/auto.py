"""The evaluators by name, and the choice among them."""

from crmopt.arrays import Floats
from crmopt.errors import check_choice
from crmopt.scenarios.evaluators.protocol import Evaluator, Query
from crmopt.scenarios.evaluators.simulation import Importance, MonteCarlo
from crmopt.scenarios.systemic import Systemic

METHODS: dict[str, type[Evaluator]] = {kind.name: kind for kind in (Importance, MonteCarlo)}


def named(method: str) -> Evaluator | None:
    """The evaluator of that name with its default options, or None for auto."""
    check_choice("The method", method, ["auto", *METHODS])
    return None if method == "auto" else METHODS[method]()


def choose(systemic: Systemic, exposure: Floats, query: Query) -> tuple[Evaluator, Query, str]:
    return Importance(), query, "auto chose importance, which is unbiased for any book."
