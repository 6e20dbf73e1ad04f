"""The benchmark's outcomes as a Markdown table and a plot."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

SAME = 1e-6  # of the objective and the constraints
FORMATS = {"seconds": ".3g", "first run": ".3g", "ratio": ".3g", "MB": ".0f", "objective": "s", "violation": ".0e"}


def ranked(rows: dict[str, dict]) -> pd.DataFrame:
    """Each solver's time over crmopt's, and how far its answer lies above the best feasible one."""
    numbers = ["seconds", "first run", "MB", "objective", "error", "violation"]
    table = pd.DataFrame(rows).T.reindex(columns=[*numbers, "outcome"]).astype(dict.fromkeys(numbers, float))
    is_feasible = table["violation"] <= SAME
    least = table["objective"][is_feasible].min()
    above = (table["objective"] - least) / abs(least)
    is_best = above <= SAME + 3 * table["error"] / abs(least)
    verdict = np.select([~is_feasible, is_best], ["infeasible", "best"], above.map("{:.2%} above".format))
    text = [f"{v:.4f} ± {e:.4f}" if e else f"{v:.7g}" for v, e in zip(table["objective"], table["error"], strict=True)]
    return table.assign(
        outcome=table["outcome"].where(table["objective"].isna(), verdict),
        objective=pd.Series(text, table.index).mask(table["objective"].isna()),
        ratio=table["seconds"] / table["seconds"]["crmopt"],
    )


def as_markdown(tables: dict[str, pd.DataFrame]) -> str:
    lines = [["problem", "solver", *FORMATS, "outcome"], ["---"] * (len(FORMATS) + 3)]
    for title, table in tables.items():
        for name, row in table.iterrows():
            cells = ["" if pd.isna(row[column]) else format(row[column], form) for column, form in FORMATS.items()]
            lines.append([title * (name == "crmopt"), name, *cells, row["outcome"]])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(tables: dict[str, pd.DataFrame], limit: float, path: Path) -> None:
    columns = min(len(tables), 3)
    rows = -(-len(tables) // columns)
    figure = plt.figure(figsize=(4 * columns, 2.5 * rows), layout="constrained")
    for number, (title, table) in enumerate(tables.items(), 1):
        axis, is_best = figure.add_subplot(rows, columns, number), table["outcome"] == "best"
        seconds = table["seconds"].fillna(limit).mask(table["outcome"] == "failed")
        axis.barh(table.index, seconds, color=np.where(is_best, "#1d5fa8", "#d5dae1"))
        for place, outcome in enumerate(table["outcome"].mask(is_best, "")):
            axis.annotate(outcome, (0.03, place), xycoords=("axes fraction", "data"), va="center")
        axis.set(xscale="log", xlabel="seconds", xlim=(1e-3, 1.5 * limit), title=title)
        axis.invert_yaxis()
    figure.savefig(path, dpi=80)
    plt.close(figure)
