"""Settling on a method. The normal approximation is not trusted where single names shape the tail."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from crmopt.arrays import Floats
from crmopt.book.losses import CreditModel
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.solving.clock import Clock
from crmopt.models.rebalance.solving.engine import Engine, Solved
from crmopt.models.rebalance.solving.validation import Validation
from crmopt.models.rebalance.terms.approximation import DRAWN_SLACK, is_vast
from crmopt.models.rebalance.terms.plan import Plan
from crmopt.scenarios.evaluators.granularity import granularity
from crmopt.scenarios.evaluators.protocol import Query
from crmopt.scenarios.sampling.growth import Growth
from crmopt.scenarios.sampling.tabled import large_names
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile
from crmopt.solvers.compiling.pyomo_model import Compiled
from crmopt.solvers.solution import Status
from crmopt.summary import amount

if TYPE_CHECKING:
    from crmopt.models.rebalance.objectives.protocol import Risk

_LUMPY = 0.4  # the largest obligor over the conditional standard deviation


def _approximated(decision: Decision) -> list[Risk]:
    """The risks for which there is a choice of method."""
    return [risk for _, risk in decision.terms if len(risk.methods) > 1]


def _needs_ipopt(decision: Decision, compiled: Compiled) -> bool:
    return bool(compiled.nonlinear) or any("chernoff" in risk.methods for _, risk in decision.terms)


def is_lumpy(decision: Decision, x: Floats) -> bool:
    """Whether a normal law is unfit for what is left of the loss, once the method clt has drawn its jumps."""
    alphas = [risk.level for risk in _approximated(decision) if risk.level]
    if not alphas or not isinstance(decision.book.losses, CreditModel):
        return False
    systemic, exposure, alpha = Systemic.of(decision.book), decision.columns.held(x), min(alphas)
    large = large_names(systemic, exposure[:, None], [Quantile(alpha)], DRAWN_SLACK)
    if large is not None and (not len(large) or is_vast(systemic)):
        return False  # the factors smooth over the small names, and any large ones are drawn
    grain = granularity(systemic, exposure, Query(Seed(0), (alpha,)))
    if grain.lumpiness() <= _LUMPY:
        return False
    ends = map(decision.columns.held, decision.reach())
    return grain.given(Growth.of(systemic, alpha, exposure, grain.loss, *ends).given()).lumpiness() > _LUMPY


def must_sample(decision: Decision, plan: Plan, compiled: Compiled) -> bool:
    """Whether only the linear methods can take this problem."""
    books = [decision.book, *decision.goal.other_books]
    return (
        not all(isinstance(book.losses, CreditModel) for book in books)
        or any("clt" not in risk.methods for risk in _approximated(decision))
        or plan.specific is not None
        or (plan.shared is not None and plan.shared.has_jumps)  # which its means and variances smooth over
        or bool(compiled.program.integer.any())
    )


def one_method(decision: Decision, plan: Plan, compiled: Compiled) -> Plan:
    """The plan with a method that is settled without a contest."""
    if plan.method != "auto":
        return plan
    is_sampled = must_sample(decision, plan, compiled) or (
        not _needs_ipopt(decision, compiled) and is_lumpy(decision, decision.start)
    )
    return replace(plan, method="mc" if is_sampled else "clt")


def optimise(decision: Decision, plan: Plan, compiled: Compiled, seed: Seed, clock: Clock) -> Solved:
    def attempt(method: str, aims: list[Floats]) -> Solved:
        return Engine(decision, replace(plan, method=method), seed, clock, aims).solve(compiled, aims[-1])

    risks = _approximated(decision)
    has_choice = plan.method == "auto" and risks and not _needs_ipopt(decision, compiled)
    # Two solutions can be ranked only if both meet the same limits, which sampled ES limits do not ensure.
    is_contest = len(risks) == 1 and risks[0] is decision.goal
    if not has_choice or must_sample(decision, plan, compiled):
        return attempt(one_method(decision, plan, compiled).method, [decision.start])
    if not is_contest and is_lumpy(decision, decision.start):
        return attempt("mc", [decision.start])

    by_clt = attempt("clt", [decision.start])
    if by_clt.solution.status is Status.TIME_LIMIT:
        return by_clt
    if by_clt.solution.values is None:
        return by_clt if by_clt.solution.status is not Status.FAILED else attempt("mc", [decision.start])
    with clock.timing("scenarios"):
        needs_sampling = is_lumpy(decision, by_clt.x) or not by_clt.solution.status.is_finished
    if not needs_sampling:
        return replace(by_clt, notes=[*by_clt.notes, "auto chose clt: the new book is granular."])
    by_mc = attempt("mc", [by_clt.x])
    if by_mc.solution.values is None:
        why = f"The new book is too lumpy for clt, but mc found no holdings ({by_mc.solution.status})."
        return replace(by_clt, warnings=[*by_clt.warnings, clock.warning if clock.is_up else why])
    if not is_contest:
        return replace(by_mc, notes=[*by_mc.notes, "auto chose mc: clt led to a lumpy book."])
    with clock.timing("validate", "Choosing between clt and mc"):
        trial = Validation(decision, [by_clt.x, by_mc.x], seed.child("contest"))
    scores = [score(decision, solved, trial, k) for k, solved in enumerate([by_clt, by_mc])]
    winner = by_clt if scores[0] < scores[1] and by_clt.solution.status.is_finished else by_mc
    note = f"auto tried both on this lumpy book, and {winner.method} won on fresh draws: "
    return replace(
        winner,
        notes=[*winner.notes, note + f"clt {amount(scores[0])}, mc {amount(scores[1])}."],
        warnings=[*winner.warnings, *[clock.warning] * (clock.is_up and winner is by_clt)],
    )


def score(decision: Decision, solved: Solved, validation: Validation, holding: int) -> float:
    """The objective in the book's currency, with the validated risk in place of the in-sample one."""
    solution, column, figure = (
        solved.solution,
        solved.terms[0].column,
        decision.terms[0][1].validated(validation, holding),
    )
    assert solution.values is not None
    assert figure is not None
    misfit = figure[0] - float(solution.values[column]) * decision.gross
    return (solution.objective or 0.0) * decision.gross + float(solved.compiled.program.cost[column]) * misfit
