"""The test books of Huang (2009), Credit Portfolio Losses, and of Kostadinov."""

import numpy as np
import pandas as pd

import crmopt as cr

FIVE_SIZES = [1, 4, 9, 16, 25]
A_SIZES, A_COUNTS = [1, 10, 50, 100, 500, 800], [10_000, 1000, 200, 100, 20, 5]


def bucketed(sizes, counts, pds, correlation=0.2, **options) -> cr.Book:
    """One factor; `counts[k]` obligors of exposure `sizes[k]`."""
    pds = np.repeat(np.broadcast_to(pds, len(sizes)), counts)
    table = {"exposure": np.repeat(sizes, counts), "pd": pds, "correlation": correlation}
    return cr.read_book(pd.DataFrame(table), **options)


def example_1() -> cr.Book:
    return bucketed([1], [1000], 0.01)


def example_2() -> cr.Book:
    return bucketed(range(1, 101), 1, 0.1)


def example_3() -> cr.Book:
    return bucketed([100, 1], [1, 10_000], 0.005)


def example_4() -> cr.Book:
    """The thesis says a correlation of 0.5, but its table is that of a loading of 0.5."""
    return bucketed(FIVE_SIZES, 20, 0.01, correlation=0.25)


def example_5() -> cr.Book:
    """Glasserman and Li's 21 factors. The third loading is 0.4; the printed 0.8 would explain too much."""
    number = np.arange(1000)
    table = {"exposure": 1 + 99 * number / 999, "pd": 0.01 * (1 + np.sin(16 * np.pi * (number + 1) / 1000))}
    table["loading_global"] = 0.8
    for k in range(10):
        table[f"loading_f{k}"] = 0.4 * (number // 100 == k)
        table[f"loading_g{k}"] = 0.4 * (number // 10 % 10 == k)
    return cr.read_book(pd.DataFrame(table))


def portfolio_a(pds=0.0033) -> cr.Book:
    return bucketed(A_SIZES, A_COUNTS, pds)


def portfolio_a_by_bucket() -> cr.Book:
    return portfolio_a([0.025, 0.01, 0.005, 0.0033, 0.0005, 0.0001])


def portfolio_b(large: float) -> cr.Book:
    return bucketed([1, large], [1000, 1], 0.0033)


def random_lgd_book() -> cr.Book:
    """Table 4.3's book, with the maximum-likelihood regression of table 4.2."""
    law = cr.BetaRegressionLGD(intercept=0.3459, slope=-0.3213, dispersion=3.0276)
    return bucketed(FIVE_SIZES, 20, 0.0153, correlation=0.0569, lgd=law)


def five_factor_book() -> cr.Book:
    """Section 5.3.4: five buckets that load on five, four, three, two and one of the factors."""
    used = np.repeat([5, 4, 3, 2, 1], 200)
    loadings = {f"loading_y{k}": (k < used) / np.sqrt(used + 1) for k in range(5)}
    return cr.read_book(pd.DataFrame({"exposure": 1, "pd": 0.0033, **loadings}))


def kostadinov_3_2() -> cr.Book:
    return bucketed([0.0065, 0.35], [100, 1], 0.02, correlation=0.64, dof=4)
