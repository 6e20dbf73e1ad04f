"""The time to read a positions CSV of growing size, beside pandas.read_csv, which checks nothing."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import show, timed

import crmopt as cr


def positions(count: int, is_formatted: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    exposure, chance = rng.lognormal(12, 1, count).round(2), rng.uniform(0.001, 0.05, count).round(5)
    table = pd.DataFrame({"id": [f"{n:08d}" for n in range(count)], "exposure": exposure, "pd": chance, "lgd": 0.45})
    if is_formatted:
        table = table.assign(exposure=table.exposure.map("${:,.2f}".format), pd=table.pd.map("{:.3%}".format))
    return table.assign(
        factor=rng.choice(list("ABCDEFGH"), count), loading=0.4, country=rng.choice(["NA", "DE"], count)
    )


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "positions.csv"
        for is_formatted in (False, True):
            for count in (30_000, 100_000, 300_000):
                positions(count, is_formatted).to_csv(path, index=False)
                ours, theirs = (timed(partial(read, path))[0] for read in (cr.read_book, pd.read_csv))
                figures = {"crmopt s": round(ours, 2), "pandas s": round(theirs, 2)}
                rows.append({"rows": count, "numbers": "formatted" if is_formatted else "plain", **figures})
    show(rows)
