"""`crmopt rebalance`."""

from pathlib import Path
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
from crmopt.reports.outcome import Outcome
from crmopt.reports.terminal import tell


def rebalance(
    case: CaseArgument,
    minimize: shared.Minimize = None,
    maximize: Annotated[str | None, Option(metavar="GOAL", help="return, under ES limits; or return-on-es.")] = None,
    exact: Annotated[bool, Option("--exact", help="For var: solve the mixed-integer program.")] = False,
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
    solver: Annotated[
        str | None, Option(metavar="NAME", help="Give the full model to this Pyomo solver, or cvxpy:NAME.")
    ] = None,
    export: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the full model, as .lp, .mps or .nl.")
    ] = None,
    seed: SeedOption = None,
    out: OutOption = None,
    scheduler: SchedulerOption = None,
    xlsx: XlsxOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the holdings with the least tail risk, and validate them."""
    with running(out, as_json, xlsx, scheduler):
        job = shared.prepare(
            case, minimize=minimize, maximize=maximize, exact=exact or None, alpha=alpha, method=method, by=by,
            scenarios=scenarios, specific=specific, sampling=sampling, no_validate=no_validate or None,
            time_limit=time_limit, gap=gap, holdout=holdout, solver=solver, seed=seed,
        )  # fmt: skip
        spare_inputs(out, "rebalance", job.case.inputs)
        if export is not None:
            from crmopt.files.output import refuse_inputs

            refuse_inputs([export], job.case.inputs)
            job.problem.export(export, **job.drawing)
            tell(f"Wrote the full model to {export}")
        outcome = solve(job)
        outcome = save(outcome, out, xlsx)
    show(outcome, as_json)


def solve(job: shared.Job) -> Outcome:
    keys = job.case.keys.rebalance
    validate = not keys.no_validate and (keys.alpha or True)
    result = job.problem.solve(
        **job.drawing, **keys.model_dump(include={"time_limit", "gap", "solver", "holdout"}), validate=validate
    )
    return job.outcome(result)
