"""The example case: a synthetic book with the shape of the test portfolio in Mausser (2009).

The transition matrix and the values are that study's figures. Everything else is drawn.
"""

import numpy as np
import pandas as pd

from crmopt.files.output import as_csv

_RATINGS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
_RATING_SHARES = [0.03, 0.09, 0.24, 0.35, 0.18, 0.09, 0.02]
_SPREADS = np.array([0.003, 0.0045, 0.007, 0.012, 0.024, 0.045, 0.09])
_VALUES = [1.07, 1.06, 1.04, 1.00, 0.92, 0.80, 0.55]
_PERCENT_TO = [
    [92.18, 7.06, 0.73, 0.00, 0.02, 0.00, 0.00, 0.01],
    [1.17, 90.84, 7.63, 0.26, 0.07, 0.01, 0.00, 0.02],
    [0.05, 2.39, 91.83, 5.07, 0.50, 0.13, 0.01, 0.02],
    [0.05, 0.24, 5.20, 88.49, 4.88, 0.80, 0.16, 0.18],
    [0.01, 0.05, 0.50, 5.45, 85.12, 7.05, 0.55, 1.27],
    [0.01, 0.03, 0.13, 0.43, 6.52, 83.20, 3.04, 6.64],
    [0.00, 0.00, 0.00, 0.58, 1.74, 4.18, 68.00, 25.50],
]
_REGIONS = ["Americas", "Europe", "Asia", "Pacific", "Africa"]
_SECTORS = ["Energy", "Materials", "Industry", "Retail", "Food", "Health", "Finance", "Tech", "Telecom", "Utilities"]
_CASE = """\
[book]
positions = "positions.csv"
transitions = "transitions.csv"
values = "values.csv"
factors = "factors.csv"

[rebalance]
minimize = "es"
alpha = 0.999

[constraints]
budget = true
limits = [0, 2]
min_return = "initial"
"""


def example_tables(count: int = 3000, seed: int = 2009) -> dict[str, pd.DataFrame]:
    """The arguments of `read_book`: equal positions, each driven by one of 50 region-sector indices."""
    rng = np.random.default_rng(seed)
    region, sector = np.divmod(np.arange(len(_REGIONS) * len(_SECTORS)), len(_SECTORS))
    names = np.array([f"{_REGIONS[r]}-{_SECTORS[s]}" for r, s in zip(region, sector, strict=True)])
    world, local, trade = (rng.uniform(*span, len(names)) for span in [(0.55, 0.7), (0.35, 0.45), (0.3, 0.4)])
    correlation = np.outer(world, world)
    correlation += np.outer(local, local) * (region[:, None] == region)
    correlation += np.outer(trade, trade) * (sector[:, None] == sector)
    np.fill_diagonal(correlation, 1)

    rating, driver = rng.choice(len(_RATINGS), count, p=_RATING_SHARES), rng.integers(len(names), size=count)
    order = rng.permutation(count)
    positions = {
        "exposure": 1_000_000,
        "rating": np.array(_RATINGS)[rating],
        "lgd": rng.uniform(0.3, 0.7, count).round(2),
        "factor": names[driver],
        "loading": rng.uniform(0.42, 0.65, count).round(4),
        "return": (_SPREADS[rating] * rng.uniform(0.8, 1.2, count)).round(5),
        "region": np.array(_REGIONS)[region[driver]],
        "sector": np.array(_SECTORS)[sector[driver]],
        **{f"g{groups}": [f"G{k + 1:03}" for k in order % groups] for groups in (10, 50, 300)},
    }
    return {
        "positions": pd.DataFrame(positions, index=pd.Index([f"N{k + 1:05}" for k in range(count)], name="id")),
        "transitions": pd.DataFrame(_PERCENT_TO, pd.Index(_RATINGS, name="from"), [*_RATINGS, "Default"]),
        "values": pd.DataFrame({"value": _VALUES}, pd.Index(_RATINGS, name="rating")),
        "factors": pd.DataFrame(correlation.round(4), pd.Index(names, name="factor"), names),
    }


def example_files() -> dict[str, str]:
    return {**{f"{name}.csv": as_csv(table) for name, table in example_tables().items()}, "case.toml": _CASE}
