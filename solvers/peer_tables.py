"""The benchmark's outcomes as a Markdown table and a plot."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

FORMATS = {"seconds": ".3g", "first_run": ".3g", "ratio": ".3g", "MB": ".0f", "objective": "s", "violation": ".0e"}


def as_markdown(runs: pd.DataFrame) -> str:
    text = [f"{v:.4f} ± {e:.4f}" if e else f"{v:.7g}" for v, e in zip(runs["objective"], runs["error"], strict=True)]
    lines = [
        ["problem", "solver", *(name.replace("_", " ") for name in FORMATS), "outcome"],
        ["---"] * (len(FORMATS) + 3),
    ]
    for title, row in runs.assign(objective=np.where(runs["objective"].isna(), None, text)).iterrows():
        cells = ["" if pd.isna(row[column]) else format(row[column], form) for column, form in FORMATS.items()]
        lines.append([title * (row["solver"] == "crmopt"), row["solver"], *cells, row["outcome"]])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(runs: pd.DataFrame, limit: float, path: Path) -> None:
    tables = {title: table.set_index("solver") for title, table in runs.groupby("problem", sort=False)}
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
