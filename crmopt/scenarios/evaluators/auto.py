"""The evaluators by name, and the choice among them."""

from dataclasses import replace

from crmopt.arrays import Floats
from crmopt.discovery import by_key
from crmopt.errors import InputError, check_choice
from crmopt.scenarios.conditional.buckets import Buckets
from crmopt.scenarios.conditional.lattice import lattice_step
from crmopt.scenarios.evaluators.exact.evaluator import Exact, unrounded_plan
from crmopt.scenarios.evaluators.granularity import granularity
from crmopt.scenarios.evaluators.protocol import Evaluator, Query
from crmopt.scenarios.evaluators.saddlepoint import ConditionalSaddlepoint, Saddlepoint, large_obligors
from crmopt.scenarios.evaluators.simulation.evaluator import Importance
from crmopt.scenarios.evaluators.tabulated.evaluator import Tabulated
from crmopt.scenarios.sampling.tabled import large_names
from crmopt.scenarios.systemic import Systemic

_USUAL_ORDER = ("exact", "asymptotic", "normal", "tabulated", "saddlepoint", "importance", "mc")
_TOLERANCE = 1e-3
CONTRIBUTION_TOLERANCE = 1e-2
_PROBABILITY_TOLERANCE = 5e-3  # a tail probability moves many times faster than the loss
_EXACT_COST = 3e-3  # seconds for one scenario
_LEAST_RADIUS = 1.2
_STEEPEST = 2.0  # a loading of 0.89
_GRANULAR = 0.8  # the largest obligor over the conditional standard deviation
_FINE = 0.2  # the same, up to which the simplified contributions are right to half a percent
_SADDLEPOINT_WIDTH = 40_000


def methods() -> dict[str, type[Evaluator]]:
    """Every evaluator in this folder, by name: the analytic ones, those that draw, and then any others."""
    found = by_key("crmopt.scenarios.evaluators", "name")
    return {name: found[name] for name in dict.fromkeys([*_USUAL_ORDER, *found])}


def named(method: str) -> Evaluator | None:
    """The evaluator of that name with its default options, or None for auto."""
    if method == "auto":
        return None
    check_choice("The method", method, ["auto", *methods()])
    return methods()[method]()


def choose(systemic: Systemic, exposure: Floats, query: Query) -> tuple[Evaluator, Query, str]:
    """A method that is accurate for this book, the query with a tolerance, and the reason."""
    if query.integration != "auto" or query.points is not None:
        raise InputError("An integration rule or its points go with a named method, such as saddlepoint. Name one.")
    if query.tolerance is None:
        query = replace(query, tolerance=_TOLERANCE, level_tolerance=_PROBABILITY_TOLERANCE, effort=0.25)
        query = replace(query, is_default=query.contribution_tolerance is None)
    query = replace(query, contribution_tolerance=query.contribution_tolerance or CONTRIBUTION_TOLERANCE)
    is_large = systemic.dimension > 1 or len(exposure) > _SADDLEPOINT_WIDTH
    if is_large and large_names(systemic, exposure[:, None], query.targets) is not None:
        return Tabulated(), query, "auto chose tabulated: the book is large, and few names are large beside its tail."
    buckets, is_line = Buckets(systemic, exposure), systemic.dimension == 1
    # Several factors take many more scenarios, and contributions over them many more again.
    affordable = _EXACT_COST / (1 if is_line else 10 if query.allocate is None else 200)
    if buckets.is_fixed and unrounded_plan(buckets)[0] <= affordable:
        return Exact(), query, "auto chose exact: the book is small or regular enough to need no approximation."
    if buckets.width > _SADDLEPOINT_WIDTH or not is_line:
        return Importance(), query, "auto chose importance: it is unbiased, and quickest for a book of this kind."
    if not _is_smooth(buckets, query):
        return Importance(), query, "auto chose importance: single names shape this tail, and it is unbiased."
    return Saddlepoint(), query, "auto chose saddlepoint: the book is granular, and no obligor's state need be drawn."


def _is_smooth(buckets: Buckets, query: Query) -> bool:
    """Whether the loss is smooth, given the factors, in the scenarios that matter."""
    systemic, exposure = buckets.systemic, buckets.exposure
    grain = granularity(systemic, exposure, query)
    # Nearer the middle, or with steep loadings, those scenarios differ too much for one to stand for all.
    if grain.radius < _LEAST_RADIUS or systemic.strength.max() > _STEEPEST:
        return False
    large = large_obligors(grain, buckets)
    is_rough = query.allocate is not None and grain.lumpiness(large) > _FINE
    if is_rough and not ConditionalSaddlepoint(systemic, exposure, Saddlepoint(), large).is_full:
        return False
    step = lattice_step(systemic.model.state_loss(exposure)) if buckets.is_fixed else None
    return grain.lumpiness(large) <= _GRANULAR and grain.ripple(large, step) <= _TOLERANCE / 2
