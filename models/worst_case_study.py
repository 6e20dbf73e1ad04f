"""The experiment that Ghosh and Juneja planned: the copulas' P(L > u) beside the worst case.

Prints its table as Markdown, and draws the plot: python models/worst_case_study.py [PLOT]
"""

import time

import grid
import matplotlib.pyplot as plt
import numpy as np

import crmopt as cr

SIZES = [(100, 1), (500, 1), (200, 2), (500, 2), (250, 5), (100, 10), (500, 10)]
LEVELS = {
    "default-correlation": "default correlations",
    "asset-correlation": "asset correlations",
    "marginals": "marginals",
}


def portfolio(obligors: int, count: int) -> tuple[cr.WorstCase, float]:
    """PDs from 3% down to 0.5%, losses of 1 to 3, and a threshold of a tenth of the exposure."""
    pds, losses = np.geomspace(0.03, 0.005, count), np.resize([1, 2, 3], count)
    groups = [cr.Group(count=obligors // count, loss=loss, pd=pd) for loss, pd in zip(losses, pds, strict=True)]
    correlation = 0.1 + np.diag(np.linspace(0.1, 0.2, count))
    return cr.WorstCase(
        groups, match="default-correlation", asset_correlation=correlation
    ), obligors * losses.mean() / 10


def cell(bracket) -> str:
    return (
        f"{bracket.attained:.4f} to {bracket.bound:.4f} ({bracket.width:.1%})" if bracket.attained else "not attained"
    )


def row(size: tuple[int, int]) -> list[str]:
    problem, threshold = portfolio(*size)
    started = time.perf_counter()
    result = problem.solve(threshold)
    tail, seconds = result.tail_probability, time.perf_counter() - started
    cells = [*map(str, size), f"{threshold:g}", f"{tail.gaussian[0]:.5f}", f"{tail.t[0]:.5f}"]
    return [*cells, *(cell(result.by_knowledge[level]) for level in LEVELS), f"{seconds:.0f}", result.status]


def table(scheduler: str | None) -> None:
    header = ["obligors", "groups", "u", "Gaussian", "t", *LEVELS.values(), "seconds", "status"]
    for line in [header, ["---"] * len(header), *grid.run_all(row, SIZES, scheduler)]:
        print(f"| {' | '.join(line)} |")


def plot(path: str) -> None:
    problem, threshold = portfolio(200, 2)
    curve = problem.solve(threshold, curve=range(10, 130, 10)).curve
    free = cr.WorstCase(problem.groups)
    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    axis.plot(list(curve), [free.bracket(u).bound for u in curve], label="worst: marginals only")
    axis.plot(list(curve), [point.worst.bound for point in curve.values()], label="worst: default correlations known")
    axis.plot(list(curve), [point.t[0] for point in curve.values()], "--", label="t copula, 4 degrees of freedom")
    axis.plot(list(curve), [point.gaussian[0] for point in curve.values()], "--", label="Gaussian copula")
    axis.set(yscale="log", xlabel="u", ylabel="P(L > u)", title="200 obligors in two groups")
    axis.grid(alpha=0.3)
    axis.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = grid.parser(__doc__)
    parser.add_argument("plot", nargs="?", default="docs/worst-case-study.png")
    arguments = parser.parse_args()
    plot(arguments.plot)
    table(arguments.scheduler)
