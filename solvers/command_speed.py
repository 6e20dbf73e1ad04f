"""What a user waits for: whole commands, in turns with a bare import of the libraries that they need.

python solvers/command_speed.py [CASE] [--loans COUNT]... [--only PATTERN] [--beside CHECKOUT] [--first]
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from crmopt.files.example import example_files

BARE = "import numpy, pandas, scipy.special, scipy.sparse, numba, pyomo.core, highspy, cyipopt"
CRMOPT = [sys.executable, "-m", "crmopt"]
FUND = Path(__file__).parents[1] / "models/fund.toml"
HUGE = {0.0005: 0.02, 0.001: 0.015, 0.003: 0.01, 0.01: 0.01, 0.002: 0.005, 0.02: 0.005}  # by PD, a share of the book
CHANGES = {  # to the demo's case: a section, and what it gains
    "max_hhi = 0.0005": ("[constraints]", "max_hhi = 0.0005"),
    "a t copula": ("[book]", "dof = 8"),
    "turnover, costs and sector limits": (
        "[constraints]", 'turnover = 0.3\ntrading_costs = 0.0005\nexposure = [{ by = "factor", max_share = 0.04 }]',
    ),
    "max_trades = 50": ("[constraints]", "max_trades = 50"),
}  # fmt: skip
TAIL_DRAWS = """
import json, sys, time, crmopt as cr
book = cr.read_book(sys.argv[1], factors="sectors.csv")
cr.measure(book, alpha=0.9, method=cr.Importance(draws=256))
started = time.perf_counter()
cr.measure(book, alpha=0.999, method=cr.Importance(draws=2**31 // len(book)))
print(json.dumps({"seconds": {"solve": time.perf_counter() - started}}))
"""


def write_loans(folder: Path, count: int, huge: bool = False) -> Path:
    """Loans of very unlike sizes, in 20 correlated sectors."""
    rng, sectors, name = np.random.default_rng(0), [f"Sector {k}" for k in range(20)], f"loans{count}{'h' * huge}"
    sizes, pds = rng.lognormal(11.5, 1.2, count).round(), rng.lognormal(-5, 1, count).clip(5e-4, 0.25).round(5)
    if huge:
        pds[: len(HUGE)], sizes[: len(HUGE)] = list(HUGE), (sizes.sum() * np.array(list(HUGE.values()))).round()
    table = pd.DataFrame({"exposure": sizes, "pd": pds, "lgd": 0.4, "factor": rng.choice(sectors, count)})
    table["return"] = (0.005 + 0.4 * pds * rng.uniform(1, 2, count)).round(5)
    table.to_csv(folder / f"{name}.csv", index=False)
    pd.DataFrame(0.6 + 0.4 * np.eye(20), sectors, sectors).to_csv(folder / "sectors.csv")
    (case := folder / f"{name}.toml").write_text(f'[book]\npositions = "{name}.csv"\nfactors = "sectors.csv"')
    return case


def commands(scratch: Path, own: Path | None, loans: list[int]) -> dict[str, list]:
    for name, text in example_files().items():
        (scratch / name).write_text(text, encoding="utf-8")
    case = own.resolve() if own else scratch / "case.toml"
    found = {f"`{name}`": [name, case] for name in ("check", "measure", "rebalance")}
    found["`rebalance --out`"] = ["rebalance", case, "--out", scratch / "out"]
    for goal in ("var", "evar", "variance", "worst-case-es"):
        found[f"`rebalance --minimize {goal}`"] = ["rebalance", case, "--minimize", goal]
    for number, (name, (section, lines)) in enumerate({} if own else CHANGES.items()):
        (changed := scratch / f"case{number}.toml").write_text(case.read_text().replace(section, f"{section}\n{lines}"))
        found[f"`rebalance`, {name}"] = ["rebalance", changed]
    if not own:
        found["`rebalance --gap 0.001`, max_trades = 50"] = ["rebalance", changed, "--gap", "0.001"]
    found |= {"`frontier`": ["frontier", case], "`bounds`": ["bounds", case]}
    found["`rebalance`, the fund"] = ["rebalance", FUND.resolve()]
    found = {name: [*CRMOPT, *arguments, "--json"] for name, arguments in found.items()}
    for count in loans:
        for huge in (False, True):
            book, title = write_loans(scratch, count, huge), f"{count:,} loans" + ", six of them huge" * huge
            found[f"`measure --contributions`, {title}"] = [*CRMOPT, "measure", book, "--contributions", "--json"]
            found[f"`rebalance`, {title}"] = [*CRMOPT, "rebalance", book, "--json"]
            if not huge:
                found[f"2³¹ loan states in the tail, {title}"] = [
                    sys.executable,
                    "-c",
                    TAIL_DRAWS,
                    book.with_suffix(".csv"),
                ]
    return found


def run(command: list, folder: Path, checkout: Path | None, is_first: bool) -> tuple[float, float, float]:
    """Its seconds, the solver's among them, and its peak megabytes. All are NaN if another checkout cannot run it."""
    environment = os.environ | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    environment |= {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if is_first else {}
    started, streams = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, env=environment, **streams) as child:
        printed, (_, status, usage) = child.stdout.read(), os.wait4(child.pid, 0)
    seconds = time.perf_counter() - started
    assert checkout or not status, printed
    if status:
        return np.nan, np.nan, np.nan
    solving = json.loads(printed or "{}").get("seconds", {}).get("solve", np.nan)
    return seconds, solving, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", type=Path, help="the demo's book by default")
    parser.add_argument("--loans", action="append", type=int, default=[], help="also run on so many loans")
    parser.add_argument("--only", default="", help="a regular expression for the commands' names")
    parser.add_argument("--beside", type=Path, help="another checkout, to take turns with")
    parser.add_argument("--first", action="store_true", help="compile afresh in every run")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        with ProcessPoolExecutor(1) as apart:  # a child's peak memory starts from its parent's
            every = apart.submit(commands, Path(scratch), arguments.case, arguments.loans).result()
        chosen = {name: own for name, own in every.items() if re.search(arguments.only, name.replace("`", ""))}
        chosen = {"the bare import": [sys.executable, "-c", BARE], **chosen}
        sides = [None, arguments.beside] if arguments.beside else [None]
        turns = [
            [[run(command, Path(scratch), side, arguments.first) for side in sides] for command in chosen.values()]
            for _ in range(arguments.turns)
        ]
    medians = np.median(turns, axis=0)
    header = ["command", "seconds", "over the bare import", "solving", "MB"]
    header += ["the other's seconds, over these", "its solving, over this"] * (len(sides) - 1)
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for name, ((seconds, solving, peak), *others) in zip(chosen, medians, strict=True):
        cells = [f"{seconds:.1f}", f"{seconds / medians[0, 0, 0]:.1f}", f"{solving:.2f}", f"{peak:,.0f}"]
        cells += [f"{ratio:.1f}" for other in others for ratio in other[:2] / (seconds, solving)]
        print(f"| {name} | " + " | ".join(cells).replace("nan", "") + " |")


if __name__ == "__main__":
    main()
