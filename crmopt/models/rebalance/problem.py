"""The rebalancing problem."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo

from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.errors import InputError, check_alpha, check_count, check_time_limit
from crmopt.models.rebalance.compilation import compile_problem
from crmopt.models.rebalance.constraints.basic import Budget, Limits, MinReturn
from crmopt.models.rebalance.constraints.columns import Average
from crmopt.models.rebalance.constraints.protocol import Constraint
from crmopt.models.rebalance.decision import Decision
from crmopt.models.rebalance.formulations.full_model import FullModel
from crmopt.models.rebalance.objectives.protocol import Objective
from crmopt.models.rebalance.objectives.shortfall import ES
from crmopt.models.rebalance.results.assembly import build_result
from crmopt.models.rebalance.results.frontier import Frontier
from crmopt.models.rebalance.results.rebalance import RebalanceResult
from crmopt.models.rebalance.solving.clock import Clock
from crmopt.models.rebalance.solving.conclusion import conclude
from crmopt.models.rebalance.solving.engine import Engine, Solved
from crmopt.models.rebalance.solving.infeasibility import infeasibility
from crmopt.models.rebalance.solving.method_choice import optimise
from crmopt.models.rebalance.solving.safety import cost_of_safety
from crmopt.models.rebalance.solving.written_out import solve_full_model
from crmopt.models.rebalance.terms.plan import Plan
from crmopt.models.rebalance.trace_frontier import trace_frontier
from crmopt.scenarios.drawn import DrawnScenarios
from crmopt.scenarios.seeds import Rng, Seed
from crmopt.solvers.backends.export import write_model
from crmopt.solvers.conflict import is_feasible
from crmopt.solvers.external.protocol import Solver
from crmopt.threads import serial_blas

_INTEGER_SECONDS = 60.0
_MOST_POINTS = 10_000
_USUAL_SECONDS = 120.0
_SECONDS_A_VARIABLE = 0.1


class Rebalance:
    """The problem of choosing new holdings.

    Parameters
    ----------
    minimize, maximize
        A risk to cut, by default ``ES(0.999)``; or else ``maximize=Return()`` or ``ReturnOnES()``.
    subject_to
        The constraints, by default ``[Budget(), MinReturn(), Limits(0, 2)]``.
    by
        A label. Positions that share it keep their proportions, and move by one multiple.

    Attributes
    ----------
    model
        The Pyomo model, which states the feasible set. ``model.multiple[name]`` is the new holding of
        a position or group over its initial one. Constraints and variables added to it are honoured.

    Examples
    --------
    >>> import pandas as pd
    >>> from crmopt import read_book
    >>> book = read_book(pd.DataFrame({"exposure": 1.0, "pd": [0.001, 0.1] * 100}))
    >>> result = Rebalance(book, minimize=ES(0.99)).solve(method="clt", validate=False)
    >>> result.holdings["multiple"].head(2).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        book: Book,
        *,
        minimize: Objective | None = None,
        maximize: Objective | None = None,
        subject_to: Iterable[Constraint] | None = None,
        by: str | None = None,
    ) -> None:
        self.book, self._decision = book, Decision(book, by, _checked_goal(book, minimize, maximize))
        self.model: Any = (decision := self._decision).model
        constraints: list[Constraint] = [Budget(), MinReturn(), Limits()] if subject_to is None else list(subject_to)
        if wrong := [item for item in constraints if not isinstance(item, Constraint) or isinstance(item, type)]:
            raise InputError(f"{wrong[0]!r} is not a constraint. Give objects such as crmopt.Budget().")
        if not any(isinstance(constraint, Limits) for constraint in constraints):
            decision.notes.append("No limits given: each holding stays between 0 and 2 times its initial size.")
            constraints.append(Limits())
        # The others use the bounds, and an average needs to know the hedges.
        for constraint in sorted(
            constraints, key=lambda item: (not isinstance(item, Limits), isinstance(item, Average))
        ):
            constraint.add_to(decision)

    def solve(
        self,
        *,
        method: str = "auto",
        scenarios: int | DrawnScenarios | None = None,
        specific: int | None = None,
        sampling: str = "tail",
        validate: bool | float = True,
        time_limit: float | None = None,
        gap: float | None = None,
        solver: str | Solver | None = None,
        holdout: float | None = None,
        rng: Rng = None,
    ) -> RebalanceResult:
        """Draw scenarios, optimise on them, and validate the answer on fresh ones.

        Parameters
        ----------
        method
            How the loss is treated given a systemic scenario: as normal (``"clt"``), by sampling
            (``"mc"``), or by its mean (``"mean"``). ``"auto"`` tries clt, and on a lumpy book mc too.
        scenarios, specific
            How many systemic scenarios, and for ``"mc"`` how many draws of the losses given each. In place of
            a number, `scenarios` takes those of `draw_scenarios`, which are then used as they are.
        sampling
            ``"tail"`` shifts the scenarios into the tail and weights them; ``"plain"`` does not.
        validate
            Whether to measure the old and new holdings. A number adds a level to measure them at.
        time_limit
            Seconds for the solver. By default 60 for a problem with integers, and else 120 and a tenth of a
            second for each variable. The best holdings so far come back, with their status and gap.
        gap
            With integers: stop once the holdings are proven to lie within this share of the best objective.
        solver
            To be given the full model in place of the fast paths: a Pyomo solver or its name, ``"cvxpy:NAME"``, or
            a `Solver` of your own.
        holdout
            For a book of your own scenarios: the random share of them to validate on, and not to optimise on.
        rng
            A seed or a NumPy generator. The default seed is fixed.

        Returns
        -------
        RebalanceResult

        Raises
        ------
        SolveError
            If there are no holdings to return. Its `status` tells infeasible from unbounded and
            failed, and its `conflict` names the constraints that cannot all hold.
        """
        decision, seed = self._decision, Seed.of(rng)
        plan = replace(Plan.of(method, sampling, scenarios, specific), gap=gap)
        plan, alpha = self._holding_out(plan, holdout, seed), None if isinstance(validate, bool) else validate
        if alpha is not None:
            check_alpha(alpha)
        clock, notes = self._clock(time_limit)
        with serial_blas():
            solved = self._optimise(plan, solver, seed, clock)
            solved, validation = conclude(decision, solved, plan, bool(validate), alpha, seed.child("validate"), clock)
            safety = cost_of_safety(decision, solved, plan, seed.child("safety"), clock) if validate else None
            result = build_result(decision, replace(solved, notes=notes + solved.notes), validation, clock)
        return replace(result, cost_of_safety=safety, _seed=seed.entropy)

    def frontier(
        self,
        points: int = 10,
        *,
        method: str = "auto",
        scenarios: int | DrawnScenarios | None = None,
        specific: int | None = None,
        sampling: str = "tail",
        validate: bool = True,
        time_limit: float | None = None,
        gap: float | None = None,
        holdout: float | None = None,
        rng: Rng = None,
    ) -> Frontier:
        """The least risk at evenly spaced returns, from that of the safest book to the greatest.

        All points share their scenarios, and each starts from the last. The options are those of `solve`.
        """
        check_count("points", points, least=2)
        if points > _MOST_POINTS:
            raise InputError(f"points (--points) is {points:,}, above the limit of {_MOST_POINTS:,}. Give fewer.")
        plan = replace(Plan.of(method, sampling, scenarios, specific), gap=gap)
        seed, (clock, notes) = Seed.of(rng), self._clock(time_limit, points)
        plan = self._holding_out(plan, holdout, seed)
        with serial_blas():
            frontier = trace_frontier(self._decision, points, plan, validate, seed, clock)
        return replace(frontier, notes=(*frontier.notes, *notes))

    def full_model(self, **options: Any) -> Any:
        """A copy of `model` with every scenario written out, for any Pyomo solver.

        The options are `method`, `scenarios`, `specific`, `sampling` and `rng`, as for `solve`. With ``method="clt"``
        the model is nonlinear.

        Returns
        -------
        pyomo.ConcreteModel
            Its objective is a share of the gross exposure. ``model.terms[k]`` holds the k-th risk. These are mutable
            parameters: ``model.alpha``; ``model.lower[name]`` and ``model.upper[name]``, the limits of each variable;
            and ``model.limit[name]``, each constraint's limit as you stated it.

        Examples
        --------
        >>> import pandas as pd, crmopt as cr
        >>> book = cr.read_book(pd.DataFrame({"exposure": 1.0, "pd": [0.01, 0.1] * 5}))
        >>> model = cr.Rebalance(book, minimize=cr.ES(0.99), subject_to=[cr.Budget()]).full_model()
        >>> model.alpha.value, model.upper["1"].value, model.limit["budget"].value
        (0.99, 2.0, 10.0)
        """
        with serial_blas():
            return FullModel(self._decision, self._explicit(**options).functions).with_mutable_limits()

    def export(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write `full_model(**options)` as an LP, MPS or NL file, as the name ends. The method clt needs NL."""
        with serial_blas():
            write_model(FullModel(self._decision, self._explicit(**options).functions).model, Path(path))

    def cvxpy_risk(self, multiples: Any, **options: Any) -> Any:
        """The minimised risk as a cvxpy expression, in the book's currency.

        Parameters
        ----------
        multiples
            A cvxpy vector in the order of ``model.names``.
        options
            Those of `full_model`. With ``method="clt"``, solve your problem with ``nlp=True``.

        Returns
        -------
        cvxpy.Expression
            That of ES or VaR holds a free variable for the level of loss, so minimise it or bound it from above.
        """
        decision = self._decision
        if not decision.goal.risk_name:
            raise InputError(f"{decision.goal} is not a convex risk. Minimise ES, the variance or a sum of such risks.")
        with serial_blas():
            return decision.goal.in_cvxpy(decision, self._explicit(**options).functions, multiples)

    def _explicit(
        self,
        *,
        method: str = "auto",
        scenarios: int | DrawnScenarios | None = None,
        specific: int | None = None,
        sampling: str = "tail",
        rng: Rng = None,
    ) -> Engine:
        plan = Plan.of(method, sampling, scenarios, specific).written_out()
        return Engine(self._decision, plan, Seed.of(rng), Clock(), [self._decision.start])

    def _holding_out(self, plan: Plan, share: float | None, seed: Seed) -> Plan:
        books = [self.book, *self._decision.goal.other_books]
        if share is not None and all(isinstance(book.losses, CreditModel) for book in books):
            raise InputError("holdout is for your own scenarios: a credit model has fresh draws. Leave it out.")
        return replace(plan, holdout=share, holdout_seed=seed.child("holdout"))

    def _clock(self, time_limit: float | None, solves: int = 1) -> tuple[Clock, list[str]]:
        if time_limit is not None:
            check_time_limit(time_limit)
            return Clock(time_limit), []
        variables = (variable for family in self.model.component_objects(pyo.Var) for variable in family.values())
        by_domain = {id(variable.domain): variable for variable in variables}
        if self._decision.goal.has_integers or not all(variable.is_continuous() for variable in by_domain.values()):
            return Clock(_INTEGER_SECONDS), [f"No time limit given: with integers it is {_INTEGER_SECONDS:g} seconds."]
        return Clock(solves * (_USUAL_SECONDS + _SECONDS_A_VARIABLE * len(self._decision.names))), []

    def _optimise(self, plan: Plan, solver: str | Solver | None, seed: Seed, clock: Clock) -> Solved:
        decision = self._decision
        if solver is not None:
            if plan.gap is not None:
                raise InputError("gap is for crmopt's own search. With `solver`, set it in that solver's options.")
            return solve_full_model(Engine(decision, plan.written_out(), seed, clock, [decision.start]), solver, clock)
        with clock.timing("solve"):
            compiled = compile_problem(decision)
            present = np.pad(decision.start, (0, len(compiled.variables) - compiled.leading))
            if compiled.program.violation(present) > 1e-12 and not is_feasible(compiled.program):  # before any draw
                raise infeasibility(decision, compiled, [])
        is_small = decision.goal.has_integers or (compiled.nonlinear and plan.method == "mc")
        if any("cone" in risk.methods for _, risk in decision.terms):  # Clarabel is slow on many dense rows
            plan = replace(plan, is_written_out=True)
        return optimise(decision, plan.written_out() if is_small else plan, compiled, seed, clock)


def _checked_goal(book: Book, minimize: Objective | None, maximize: Objective | None) -> Objective:
    if maximize is not None and (minimize is not None or not getattr(maximize, "is_maximized", False)):
        raise InputError("There is one objective. Give a risk as minimize, or crmopt.Return() as maximize.")
    goal = maximize or (ES() if minimize is None else minimize)
    if not isinstance(goal, Objective) or (goal.is_maximized and maximize is None):
        raise InputError(f"minimize is {minimize!r}. Give a risk measure such as crmopt.ES(0.999).")
    goal.check(book)
    return goal
