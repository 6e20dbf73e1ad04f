"""What the least VaR costs, beside the least ES on the same scenarios; and how good the heuristic is."""

import numpy as np
from timing import book_from_arguments, show

import crmopt as cr
from crmopt.files.example import example_tables

SEEDS = 5
INSTANCES = 40


def seconds(book: cr.Book, goal, **options) -> tuple[float, float]:
    """Medians over the seeds: of the solver alone, and with its scenarios."""
    runs = [cr.Rebalance(book, minimize=goal).solve(**options, validate=False, rng=seed) for seed in range(SEEDS)]
    assert all(run.status.is_finished for run in runs)
    return tuple(np.median([(run.seconds.solve, run.seconds.solve + run.seconds.scenarios) for run in runs], axis=0))


def heuristic_excess(seed: int) -> float:
    """On 12 names and 300 plain draws at 97%: the heuristic's VaR over the MILP's, less one."""
    tables = example_tables(12, seed)
    rng = np.random.default_rng(seed)
    tables["positions"] = tables["positions"].assign(
        exposure=rng.lognormal(0, 0.5, 12), rating=rng.choice(["BBB", "BB", "B", "CCC"], 12)
    )
    options = {"method": "mc", "sampling": "plain", "scenarios": 300, "validate": False, "rng": seed}
    book = cr.read_book(**tables)
    heuristic, exact = (
        cr.Rebalance(book, minimize=cr.VaR(0.97, exact=flag)).solve(**options) for flag in (False, True)
    )
    assert exact.status is cr.Status.OPTIMAL
    return heuristic.objective / exact.objective - 1


def main() -> None:
    book, rows = book_from_arguments(__doc__), []
    seconds(book, cr.VaR(), method="clt")  # loads the compiled kernels
    for name, options in [("clt", {"method": "clt"}), ("mc, 10,000 plain", {"method": "mc", "sampling": "plain"})]:
        es, var = (seconds(book, goal, **options) for goal in (cr.ES(), cr.VaR()))
        times = {"ES s": es[0], "VaR s": var[0], "ratio": var[0] / es[0], "with scenarios": var[1] / es[1]}
        rows.append({"": name, **{key: round(value, 2) for key, value in times.items()}})
    show(rows)
    result = cr.Rebalance(book, minimize=cr.VaR()).solve()
    print(f"True VaR over the initial: {result.validated[1][0] / result.validated[0][0]:.4f}\n")

    excess = np.array([heuristic_excess(seed) for seed in range(INSTANCES)])
    print(f"The heuristic's VaR above the MILP's, on {INSTANCES} small instances:")
    show([{f"{share:.0%}": f"{np.quantile(excess, share):.2%}" for share in (0, 0.25, 0.5, 0.75, 0.9, 1)}])


if __name__ == "__main__":
    main()
