"""The least-ES LP on the same matrices: crmopt beside other solvers. Writes peers.md and peers.png."""

import argparse
import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from peer_solvers import SOLVERS
from timing import book_of

import crmopt as cr
from crmopt.book.losses import ScenarioLosses
from crmopt.models.rebalance.decision import Decision
from crmopt.scenarios.aiming import Sampler
from crmopt.scenarios.proposal import PlainDraws
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.weighted import WeightedLosses

RUNS = ["g300,10000,0.999", ",10000,0.999", "g300,10000,0.95", "g50,50000,0.95"]
SAME = 1e-6  # of the objective and the constraints


def problem_of(book: cr.Book, by: str, scenarios: int, alpha: float) -> dict:
    """The book's groups as variables of mean size 1, with plain draws or its own scenarios."""
    columns = Decision(book, by or None).columns
    shares = np.bincount(columns.of_position, columns.amount)
    if (shares <= 0).any() or book.returns is None:
        sys.exit("The benchmark needs long positions, with a return column.")
    if isinstance(book.losses, ScenarioLosses):
        losses, weights = columns.sum(book.losses.unit_loss), book.losses.weights
    else:
        systemic = Systemic(book.losses)
        losses = (
            Sampler(PlainDraws(systemic.dimension)).simulation(systemic, scenarios, Seed(1)).by_column(columns).losses
        )
        weights = np.full(scenarios, 1 / scenarios)
    returns = np.bincount(columns.of_position, columns.amount * book.returns) / shares
    return {
        "losses": losses / shares,
        "weights": weights,
        "alpha": alpha,
        "held": shares * len(shares),
        "returns": returns,
    }


def peers_python(folder: Path) -> Path:
    """skfolio installs its own cvxpy, so the peers get an environment to themselves."""
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "skfolio", "cvqp", "highspy"], check=True)
    return python


def contest(python: Path, name: str, problem: dict, data: Path, limit: float) -> dict:
    command = [python, Path(__file__).with_name("peer_solvers.py"), name, data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        next((line for line in child.stdout if line.strip() == "ready"), None)
        try:
            output = child.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            child.kill()
            return {"outcome": f"timed out at {limit:g} s"}
    if child.returncode:
        return {"outcome": "failed"}
    found, held, returns = json.loads(output.splitlines()[-1]), problem["held"], problem["returns"]
    x = np.array(found.pop("holdings"))
    breaches = [abs(x.sum() / held.sum() - 1), returns @ (held - x) / (abs(returns) @ held), max(abs(x / held - 1)) - 1]
    es = WeightedLosses(problem["losses"] @ x, problem["weights"]).es(problem["alpha"])
    return {**found, "ES": es, "violation": max(*breaches, 0.0)}


def judged(rows: dict[str, dict]) -> pd.DataFrame:
    table = pd.DataFrame(rows).T.reindex(columns=["seconds", "MB", "ES", "violation", "outcome"])
    table = table.astype(dict.fromkeys(table.columns[:4], float))
    table["above the least"] = table["ES"] / table["ES"][table["violation"] <= SAME].min() - 1
    is_same = (table["above the least"].abs() <= SAME) & (table["violation"] <= SAME)
    table["outcome"] = table["outcome"].where(table["ES"].isna(), np.where(is_same, "same optimum", "less accurate"))
    return table.assign(ratio=table["seconds"] / table["seconds"]["crmopt"])


def write(tables: dict[str, pd.DataFrame], folder: Path, limit: float) -> None:
    formats = {"seconds": ".3g", "ratio": ".3g", "MB": ".0f", "ES": ".7g", "above the least": ".0e", "violation": ".0e"}
    lines = ["| problem | solver | " + " | ".join(formats) + " | outcome |", "|---" * 9 + "|"]
    figure, axes = plt.subplots(1, len(tables), figsize=(3 * len(tables), 2.6), layout="constrained", squeeze=False)
    for axis, (title, table) in zip(axes[0], tables.items(), strict=True):
        for name, row in table.iterrows():
            cells = ["" if pd.isna(row[column]) else format(row[column], form) for column, form in formats.items()]
            lines.append("| " + " | ".join([title * (name == "crmopt"), name, *cells, row["outcome"]]) + " |")
        is_same = table["outcome"] == "same optimum"
        bars = axis.barh(table.index, table["seconds"].fillna(limit), color=np.where(is_same, "#1d5fa8", "#d5dae1"))
        for bar, outcome in zip(bars, table["outcome"].mask(is_same, ""), strict=True):
            axis.annotate(outcome, (0.03, bar.get_center()[1]), xycoords=("axes fraction", "data"), va="center")
        axis.set(xscale="log", xlabel="seconds", xlim=(0.01, 1.5 * limit), title=title)
        axis.invert_yaxis()
    (folder / "peers.md").write_text("\n".join(lines) + "\n")
    figure.savefig(folder / "peers.png", dpi=80)
    print(*lines, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", type=Path, help="a case file; the demo's book by default")
    parser.add_argument("--run", action="append", metavar="BY,SCENARIOS,ALPHA", help="a problem; may be repeated")
    parser.add_argument("--solver", action="append", help=f"{', '.join(SOLVERS)} or FILE.py:FUNCTION; may be repeated")
    parser.add_argument("--environment", type=Path, default=Path(".venv-peers"), help="made if it is absent")
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for each solve")
    parser.add_argument("--out", type=Path, default=Path("benchmark"))
    arguments = parser.parse_args()
    book, others, results = book_of(arguments.case), peers_python(arguments.environment), {}
    pythons = dict.fromkeys(["crmopt", *(arguments.solver or SOLVERS)], others) | {"crmopt": Path(sys.executable)}
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for run in arguments.run or RUNS:
            label, draws, level = run.split(",")
            stated, file = problem_of(book, label, int(draws), float(level)), Path(scratch) / "problem.npz"
            np.savez(file, **stated)
            outcomes = {n: contest(python, n, stated, file, arguments.time_limit) for n, python in pythons.items()}
            results["{1:,} by {0:,} at {2}".format(*stated["losses"].shape, level)] = judged(outcomes)
    write(results, arguments.out, arguments.time_limit)
