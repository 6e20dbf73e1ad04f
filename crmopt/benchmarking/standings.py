"""Judging runs on the same problems alike, whoever timed them."""

import numpy as np
import pandas as pd

OURS = "crmopt"
_SAME = 1e-6
_FINISHED = ["optimal", "local_optimum", "feasible", "acceptable"]


def ranked(runs: pd.DataFrame, is_minimizing: bool = True, nought: float = 0.0) -> pd.DataFrame:
    """With each run's `ratio` and `outcome`, by problem. An objective may have an `error`, of which three are allowed.

    An objective smaller than `nought` is compared as if it were that large.
    """
    is_done = runs["status"].isin(_FINISHED)
    cost = runs["objective"] * (1 if is_minimizing else -1)
    best = cost.where(runs["status"] != "infeasible").groupby(runs["problem"]).transform("min")
    size = np.maximum(best.abs(), nought)
    gap = (cost - best) / size
    is_best = gap <= _SAME + 3 * (runs["error"] / size if "error" in runs else 0)
    verdict = gap.map(lambda share: f"{100 * share:.3g}% worse").mask(is_best, "best")
    is_done &= runs["problem"].duplicated(keep=False)  # a lone run has no rival to be best of
    ours = runs["seconds"].where(runs["solver"] == OURS).groupby(runs["problem"]).transform("max")
    return runs.assign(ratio=runs["seconds"] / ours, outcome=runs["status"].mask(is_done, verdict)).set_index("problem")
