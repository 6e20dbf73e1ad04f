"""Mausser's (2009) study, repeated on the example book: which approximation gives the best true tail?

Prints its tables as Markdown, and draws the plot: python models/rebalancing_study.py [--trials N] [--plot FILE]
"""

import itertools
import sys
from functools import partial

import grid
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crmopt as cr
from crmopt.files.example import example_tables

ALPHA = 0.999
GROUPS = {10: "g10", 50: "g50", 300: "g300", 3000: None}
GOALS = {"VaR": cr.VaR(ALPHA), "ES": cr.ES(ALPHA)}
SQUARES = {"Variance": cr.Variance(), "Second moment": cr.SecondMoment()}
METHODS = {
    "CLT": {"method": "clt"},
    "MC(20)": {"method": "mc", "specific": 20},
    "MC(1)": {"method": "mc", "specific": 1},
    "Conditional mean": {"method": "mean"},
}
TRUE_SPECIFIC = 150  # draws for each scenario, which stand for the true law given it


def runs() -> list[tuple[str, str, int, str, tuple[int, int]]]:
    """Goal, method, groups, sampling and limits."""
    main = [(*run, "plain", (0, 2)) for run in itertools.product(GOALS, METHODS, GROUPS)]
    squares = [(name, name, groups, "plain", (0, 2)) for name in SQUARES for groups in GROUPS]
    wide = [(goal, method, 50, "plain", (-3, 15)) for goal in GOALS for method in METHODS]
    tail = [("ES", method, groups, "tail", (0, 2)) for method in METHODS for groups in (300, 3000)]
    return main + squares + wide + tail


def trial(book: cr.Book, seed: int) -> pd.DataFrame:
    rows, holdings = [], [book.exposure]
    plain = cr.draw_scenarios(book, count=10_000, sampling="plain", rng=seed)
    scenarios = {"plain": plain, "tail": 1024}
    for goal, method, groups, sampling, limits in runs():
        constraints = [cr.Budget(), cr.MinReturn(), cr.Limits(*limits)]
        problem = cr.Rebalance(book, minimize=(GOALS | SQUARES)[goal], subject_to=constraints, by=GROUPS[groups])
        options = METHODS[method] | {"scenarios": scenarios[sampling]} if goal in GOALS else {}
        result = problem.solve(**options, validate=False, rng=seed)
        assert result.status.is_finished, (goal, method, groups, result.warnings)
        shares = result.trades["new_exposure"] / result.trades["new_exposure"].abs().sum()
        seconds = result.seconds.scenarios + result.seconds.solve
        rows.append((goal, method, groups, sampling, limits == (0, 2), result.objective, shares @ shares, seconds))
        holdings.append(result.holdings["new_exposure"].to_numpy())
        print(f"trial {seed + 1}: {goal}, {method}, {groups}, {sampling}, {limits}: {seconds:.1f} s", file=sys.stderr)
    table = pd.DataFrame(
        rows, columns=["goal", "method", "groups", "sampling", "narrow", "objective", "HHI", "seconds"]
    )
    # All holdings of a trial meet the same fresh draws.
    exposures = pd.DataFrame(np.transpose(holdings), book.index)
    method = cr.Importance(draws=2**18, twist=False)
    measured = cr.measure_holdings(book, exposures, alpha=ALPHA, method=method, rng=1000 + seed)
    initial, *risks = (result.risk[0] for result in measured.values())
    fifty = table.index[(table["groups"] == 50) & table["goal"].isin(GOALS)]
    totals = plain.totals(exposures[fifty + 1], TRUE_SPECIFIC)[0].to_numpy()
    worst = np.sort(totals, axis=0)[-round((1 - ALPHA) * len(totals)) - 1 :]
    given = pd.Series(np.where(table.loc[fifty, "goal"] == "VaR", worst[0], worst[1:].mean(axis=0)), fifty)
    table["approximation error"] = 100 * (given / table["objective"] - 1)
    for name, field in [("VaR", "var"), ("ES", "es")]:
        true = np.array([getattr(risk, field) for risk in risks])
        table[name] = 100 * true / getattr(initial, field)
        table.loc[table["goal"] == name, "sampling error"] = 100 * (pd.Series(true) / given - 1)
    return table


def markdown(title: str, table: pd.DataFrame) -> None:
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    lines = [["", *names], ["---"] * (len(names) + 1), *([name, *row] for name, row in table.fillna("").iterrows())]
    print(f"{title}\n", *("| " + " | ".join(line) + " |" for line in lines), "", sep="\n")


def pivot(results: pd.DataFrame, values: str, columns: str | list[str], places: int = 1) -> pd.DataFrame:
    """Means over the trials, with their standard errors."""
    mean, error = (results.pivot_table(values, "method", columns, how, sort=False) for how in ("mean", "sem"))
    text = mean.map(f"{{:.{places}f}}".format) + " ± " + error.reindex_like(mean).map(f"{{:.{places}f}}".format)
    return text.where(mean.notna())


def report(results: pd.DataFrame, plot: str) -> None:
    plain = results[results["sampling"] == "plain"]
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for axis, goal in zip(axes, GOALS, strict=True):
        shown = plain[plain["narrow"] & plain["goal"].isin([goal, *SQUARES])]
        markdown(f"True {goal}, % of the initial, by number of groups", pivot(shown, goal, "groups"))
        shown.pivot_table(goal, "groups", "method", sort=False).sort_index().plot(ax=axis, logx=True, marker="o")
        axis.set(
            title=f"True {goal} at 99.9%", ylabel="% of the initial", xticks=list(GROUPS), xticklabels=list(GROUPS)
        )
        axis.grid(alpha=0.3)
    figure.savefig(plot, dpi=90)

    fifty = plain[plain["groups"] == 50].assign(
        limits=np.where(plain.loc[plain["groups"] == 50, "narrow"], "[0, 2]", "[-3, 15]")
    )
    for goal in GOALS:
        shown = fifty[fifty["goal"] == goal]
        parts = {
            name: pivot(shown, name, "limits", 3 if name == "HHI" else 1)
            for name in (goal, "sampling error", "approximation error", "HHI")
        }
        markdown(f"Least {goal} on 50 groups, by trading limits", pd.concat(parts, axis=1))
    shown = results[(results["goal"] == "ES") & (results["groups"] >= 300)]
    markdown("True ES, % of the initial, by groups and sampling", pivot(shown, "ES", ["groups", "sampling"]))
    markdown("Seconds for the same", pivot(shown, "seconds", ["groups", "sampling"]))


if __name__ == "__main__":
    parser = grid.parser(__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--plot", default="docs/rebalancing-study.png")
    arguments = parser.parse_args()
    example = cr.read_book(**example_tables())
    trials = grid.run_all(partial(trial, example), range(arguments.trials), arguments.scheduler)
    report(pd.concat(trials, ignore_index=True), arguments.plot)
