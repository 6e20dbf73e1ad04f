"""The cheapest way to split holdings in two: one part at a price for each unit, and the rest under a convex cost."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from crmopt.arrays import Floats


def cheapest_split(
    held: Floats, prices: tuple[Floats, Floats], cost: Callable[[Floats], tuple[float, Floats]], scale: Floats,
    unit: float, **options: float,
) -> tuple[Floats, float]:  # fmt: skip
    """The priced part, and the whole cost. `prices` are of a long unit and of a short one; `cost` gives slopes too.

    The search counts holdings in ``1 / scale`` and costs in `unit`. The options are those of L-BFGS-B.
    """

    def whole(point: Floats) -> tuple[float, Floats]:
        long, short = point.reshape(2, -1) / scale
        value, slopes = cost(held - long + short)
        gradient = np.append((prices[0] - slopes) / scale, (prices[1] + slopes) / scale)
        return float(prices[0] @ long + prices[1] @ short + value) / unit, gradient / unit

    found = optimize.minimize(
        whole, np.zeros(2 * len(held)), jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0, np.inf), options=options
    )
    return np.subtract(*found.x.reshape(2, -1)) / scale, float(found.fun * unit)
