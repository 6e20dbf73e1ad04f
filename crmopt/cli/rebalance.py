"""`crmopt rebalance`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from crmopt.cli.common import (
    CaseArgument,
    JsonOption,
    Outcome,
    OutOption,
    SeedOption,
    default_notes,
    running,
    save,
    show,
)


def rebalance(
    case: CaseArgument,
    minimize: Annotated[str | None, Option(metavar="RISK", help="es.")] = None,
    alpha: Annotated[float | None, Option(metavar="A", help="Confidence level; 0.999 by default.")] = None,
    method: Annotated[str | None, Option(metavar="M", help="auto, clt, mc or mean.")] = None,
    by: Annotated[str | None, Option(metavar="COLUMN", help="Move positions that share this label together.")] = None,
    scenarios: Annotated[int | None, Option(metavar="M", help="Systemic scenarios.")] = None,
    specific: Annotated[int | None, Option(metavar="N", help="For mc: loss draws for each scenario.")] = None,
    sampling: Annotated[str | None, Option(metavar="KIND", help="tail (the default) or plain.")] = None,
    no_validate: Annotated[bool, Option("--no-validate", help="Skip the check on fresh draws.")] = False,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Stop the solver after this long.")] = None,
    seed: SeedOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the holdings with the least tail risk, and validate them."""
    with running(out, as_json):
        outcome = rebalance_case(
            case, minimize=minimize, alpha=alpha, method=method, by=by, scenarios=scenarios, specific=specific,
            sampling=sampling, no_validate=no_validate or None, time_limit=time_limit, seed=seed,
        )  # fmt: skip
        save(outcome, out)
    show(outcome, as_json)


def rebalance_case(path: Path, **flags: object) -> Outcome:
    from crmopt.files.case import overridden, read_case
    from crmopt.files.case_problem import assumed_constraints, problem_of
    from crmopt.files.output import as_csv
    from crmopt.scenarios.measure import DEFAULT_ALPHA
    from crmopt.scenarios.seeds import Seed

    case = read_case(path)
    keys, constraints = overridden(case.keys.rebalance, **flags), case.keys.constraints
    book = case.read_book()
    defaults = [*default_notes(keys.alpha, keys.seed), *assumed_constraints(book, constraints)]
    keys = keys if keys.alpha is not None else overridden(keys, alpha=DEFAULT_ALPHA)
    result = problem_of(book, keys, constraints).solve(
        method=keys.method,
        scenarios=keys.scenarios,
        specific=keys.specific,
        sampling=keys.sampling,
        validate=not keys.no_validate,
        time_limit=keys.time_limit,
        rng=keys.seed,
    )
    result = replace(result, notes=(*defaults, *result.notes))
    return Outcome(
        command="rebalance",
        content=result.to_dict(),
        summary=result.summary(),
        seed=Seed.of(keys.seed).entropy,
        settings=overridden(case.keys, rebalance=keys).model_dump(exclude={"measure"}, exclude_none=True),
        inputs=case.inputs,
        files={"holdings.csv": as_csv(result.holdings)},
        is_complete=result.status.is_finished,
    )
