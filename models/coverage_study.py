"""How often the 95% intervals of the two simulations cover the exact value, over 200 seeds."""

import grid
import numpy as np
import pandas as pd
import published_books as books

import crmopt as cr

SEEDS = 200
CASES = {
    "Example 2": (books.example_2(), 0.999, 3000),
    "Portfolio B, S = 100": (books.portfolio_b(100), 0.995, 110),
    "Kostadinov 3.2 (t)": (books.kostadinov_3_2(), 0.99, 0.8),
}


def figures(result: cr.Measurement) -> np.ndarray:
    (risk,), (tail,) = result.risk, result.tail
    return np.array([[risk.var, risk.es, tail.probability], [risk.var_error, risk.es_error, tail.error]], dtype=float)


def coverage(book: cr.Book, alpha: float, threshold: float, method) -> np.ndarray:
    asked = {"alpha": alpha, "threshold": threshold}
    exact = figures(cr.measure(book, method="exact", tolerance=1e-4, **asked))[0]
    runs = np.array([figures(cr.measure(book, method=method, rng=seed, **asked)) for seed in range(SEEDS)])
    return (np.abs(runs[:, 0] - exact) <= 1.96 * runs[:, 1] + 1e-9 * exact).mean(axis=0)


if __name__ == "__main__":
    methods = cr.MonteCarlo(draws=100_000), cr.Importance(draws=8192)
    runs = {(name, method.name): (*case, method) for name, case in CASES.items() for method in methods}
    shares = grid.run_all(lambda run: coverage(*run), list(runs.values()), grid.parser(__doc__).parse_args().scheduler)
    rows = dict(zip(runs, shares, strict=True))
    print(pd.DataFrame(rows, index=["VaR", "ES", "P(L > x)"]).T.map("{:.1%}".format).to_string())
