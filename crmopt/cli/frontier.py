"""`crmopt frontier`."""

from typing import Annotated

from typer import Option

from crmopt.cli import optimising as shared
from crmopt.cli.common import (
    CaseArgument,
    JsonOption,
    OutOption,
    SchedulerOption,
    SeedOption,
    XlsxOption,
    running,
    save,
    show,
    spare_inputs,
)


def frontier(
    case: CaseArgument,
    points: Annotated[int | None, Option(metavar="N", help="Levels of return; 10 by default.")] = None,
    minimize: shared.Minimize = None,
    alpha: shared.Alpha = None,
    method: shared.Method = None,
    by: shared.By = None,
    scenarios: shared.Scenarios = None,
    specific: shared.Specific = None,
    sampling: shared.Sampling = None,
    no_validate: shared.NoValidate = False,
    holdout: shared.Holdout = None,
    time_limit: shared.TimeLimit = None,
    gap: shared.Gap = None,
    seed: SeedOption = None,
    out: OutOption = None,
    scheduler: SchedulerOption = None,
    xlsx: XlsxOption = False,
    as_json: JsonOption = False,
) -> None:
    """Trace the least risk at each level of expected return."""
    with running(out, as_json, xlsx, scheduler):
        job = shared.prepare(
            case, points, minimize=minimize, alpha=alpha, method=method, by=by, scenarios=scenarios, specific=specific,
            sampling=sampling, no_validate=no_validate or None, time_limit=time_limit, holdout=holdout, seed=seed,
            gap=gap,
        )  # fmt: skip
        spare_inputs(out, "frontier", job.case.inputs)
        keys = job.case.keys
        result = job.problem.frontier(
            keys.frontier.points,
            **job.drawing,
            validate=not keys.rebalance.no_validate,
            time_limit=keys.rebalance.time_limit,
            gap=keys.rebalance.gap,
            holdout=keys.rebalance.holdout,
        )
        outcome = job.outcome(result)
        outcome = save(outcome, out, xlsx)
    show(outcome, as_json)
