"""crmopt beside other solvers on the same data. It writes what `crmopt benchmark` does, and peers.md."""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import contests
import numpy as np
import pandas as pd
import peer_tables
from timing import book_of

import crmopt as cr

USUAL = {
    "book": [("ES", 0.999), ("VaR", 0.999)],
    "lp": [("g300", 10_000, 0.999), ("", 10_000, 0.999), ("g300", 10_000, 0.95), ("g50", 50_000, 0.95)],
    "market": [(400, 20_000, 0.95), (400, 20_000, 0.999), (50, 1_000_000, 0.95), (50, 1_000_000, 0.999)],
    "noise": [(200, 5000, 0.95), (5, 100, 0.95)],
}
WARM_UP_SECONDS = 300
MOST_VIOLATION = 1e-6
PEERS = ["skfolio", "cvqp", "highspy"]


@cache
def peers_python(folder: Path) -> Path:
    """skfolio installs its own cvxpy, so the peers get an environment to themselves."""
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([python, "-m", "pip", "show", "--quiet", PEERS[0]], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def chosen_contests(book: cr.Book, arguments: argparse.Namespace) -> Iterator[contests.Contest]:
    asked = {kind: getattr(arguments, kind) or [] for kind in USUAL}
    if not any(asked.values()) and contests.has_own_scenarios(book):
        asked["lp"] = [("", len(book.losses.weights), cr.read_case(arguments.case).alpha or 0.95)]
    elif not any(asked.values()):
        labels = {"", *book.labels}
        asked = USUAL | {"lp": [run for run in USUAL["lp"] if run[0] in labels]}
    if asked["book"] and not contests.is_like_the_papers(book):
        needs = "the Gaussian copula, fixed losses, no stress and one position for each obligor"
        print(f"--book is left out: the paper's formulations need {needs}.", file=sys.stderr)
        asked["book"] = []
    for risk, alpha in asked["book"]:
        yield contests.on_book(book, risk, alpha)
    for by, scenarios, alpha in asked["lp"]:
        yield contests.on_draws(book, by, scenarios, alpha)
    for variables, scenarios, alpha in asked["market"]:
        yield contests.on_market(variables, scenarios, alpha)
    for variables, scenarios, alpha in asked["noise"]:
        yield contests.on_noise(variables, scenarios, alpha)


def enter(python: Path, name: str, contest: contests.Contest, folder: Path, limit: float) -> dict:
    print(f"{contest.title}: {name}", file=sys.stderr, flush=True)
    ready, answer = folder / "ready", folder / "answer"
    ready.unlink(missing_ok=True), answer.unlink(missing_ok=True)
    command = [python, Path(__file__).with_name("contestant.py"), contest.module, name, folder, str(limit / 4)]
    with subprocess.Popen(command, stdout=sys.stderr) as child:
        deadline = time.monotonic() + WARM_UP_SECONDS
        while child.poll() is None and not ready.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        try:
            child.wait(limit)
        except subprocess.TimeoutExpired:
            child.kill()
            return {"status": f"timed out at {limit:g} s"}
    if not answer.exists():
        return {"status": "failed"}
    found = json.loads(answer.read_text())
    holdings = np.array(found.pop("holdings"), dtype=float)
    if holdings.shape != contest.held.shape or not np.isfinite(holdings).all():
        return {"status": "failed"}
    found |= contest.judge(holdings)
    return found | {"status": "feasible" if found["violation"] <= MOST_VIOLATION else "infeasible"}


def run(contest: contests.Contest, arguments: argparse.Namespace) -> list[dict]:
    own = [name for name in arguments.solver or [] if ":" in name and contest.module == "lp_solvers"]
    names = [name for name in contest.solvers if name == "crmopt" or name in (arguments.solver or [name])] + own
    with tempfile.TemporaryDirectory() as scratch:
        with Path(scratch, "problem").open("wb") as file:
            pickle.dump(contest.problem, file, protocol=5)
        rows = []
        for name in names:
            is_peer = contest.module == "lp_solvers" and name != "crmopt"
            python = arguments.python or peers_python(Path(".venv-peers")) if is_peer else Path(sys.executable)
            found = enter(python, name, contest, Path(scratch), arguments.time_limit)
            blank = dict.fromkeys([*peer_tables.FORMATS, "error"], np.nan)
            rows.append({"problem": contest.title, "solver": name, **blank, **found})
    return rows


def fields(*kinds):
    def comma_separated(text: str) -> tuple:
        return tuple(kind(part) for kind, part in zip(kinds, text.split(","), strict=True))

    return comma_separated


def risk_name(text: str) -> str:
    return ["ES", "VaR"][["es", "var"].index(text.lower())]


def solver_name(text: str) -> str:
    known = {**contests.lp_solvers.SOLVERS, **contests.book_solvers.SOLVERS}
    if text not in known and not Path(text.rpartition(":")[0]).is_file():
        raise argparse.ArgumentTypeError(f"{text!r} is not known. Give FILE.py:FUNCTION, or one of {', '.join(known)}.")
    return text


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Problems and --solver may be repeated.")
    parser.add_argument("case", nargs="?", type=Path, help="a case file; the demo's book by default")
    for kind, parts, metavar, text in [
        ("book", (risk_name, float), "RISK,ALPHA", "from the book to its least ES or VaR, scenarios included"),
        ("lp", (str, int, float), "BY,SCENARIOS,ALPHA", "the ES LP on one matrix of draws; BY may be empty"),
        ("market", (int, int, float), "VARIABLES,SCENARIOS,ALPHA", "the ES LP on dense losses with common factors"),
        ("noise", (int, int, float), "VARIABLES,SCENARIOS,ALPHA", "the ES LP on dense, independent losses"),
    ]:
        parser.add_argument(f"--{kind}", action="append", type=fields(*parts), metavar=metavar, help=text)
    parser.add_argument(
        "--solver", action="append", type=solver_name, help="a name, or FILE.py:FUNCTION; all if absent"
    )
    parser.add_argument("--python", type=Path, help="runs the LP's peers; by default one is made in .venv-peers")
    parser.add_argument("--time-limit", type=float, default=60.0, metavar="SECONDS", help="for each solve")
    parser.add_argument("--out", type=Path, default=Path("benchmark"), metavar="DIR")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    book, rows = book_of(arguments.case), []
    if book.returns is None or (book.exposure <= 0).any():
        sys.exit("The benchmark needs long positions, with a return column.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for contest in chosen_contests(book, arguments):
        rows += run(contest, arguments)
        result = cr.Benchmark.from_runs(pd.DataFrame(rows), book=book, alpha=contest.problem["alpha"])
        (arguments.out / "peers.md").write_text(table := peer_tables.as_markdown(result.runs), encoding="utf-8")
    peer_tables.plot(result.runs, arguments.time_limit, arguments.out / "peers.png")
    result.save(arguments.out)
    print(table)


if __name__ == "__main__":
    try:
        main()
    except cr.InputError as error:
        sys.exit(str(error))
