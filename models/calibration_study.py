"""He's section 5 and Huang's section 6.3, repeated.

Prints the tables as Markdown, and draws the plots: python models/calibration_study.py [FOLDER]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crmopt as cr

FACTORS = 10
KINDS = ("fitted", "random, any sign", "random, positive")
# Zhang and Wu's (2003) matrix, as in Huang's appendix 6.A: the entries left of the diagonal, by row.
RATES = """.8415
.6246 .7903
.6231 .7844 .9967
.5330 .7320 .8108 .8149
.4287 .6346 .7239 .7286 .9756
.3274 .4521 .5429 .5384 .5676 .5457
.4463 .5812 .6121 .6169 .6860 .6583 .5942
.2439 .3439 .4426 .4464 .4969 .4921 .6078 .4845
.3326 .4533 .5189 .5233 .5734 .5510 .6751 .6452 .6015
.2625 .3661 .4251 .4299 .4771 .4581 .6017 .5673 .5200 .9889"""


def positions(count: int) -> pd.DataFrame:
    """He's (50) and (51)."""
    k = np.arange(1, count + 1)
    return pd.DataFrame({"exposure": np.ceil(5 * k / count) ** 2, "pd": 0.01 * (1 + np.sin(16 * np.pi * k / count))})


def loadings(table: pd.DataFrame, kind: str, seed: int) -> pd.DataFrame:
    fitted = cr.stress_loadings(cr.read_book(table), FACTORS, rng=seed).loadings
    drawn = np.random.default_rng(seed).uniform(0 if "positive" in kind else -1, 1, fitted.shape) / np.sqrt(FACTORS)
    return fitted if kind == "fitted" else pd.DataFrame(drawn, fitted.index, fitted.columns)


def draw_tail(axis, book: cr.Book, levels: np.ndarray, method, label: str) -> None:
    tail = cr.measure(book, alpha=[], threshold=levels, method=method, rng=1).tail
    chance, error = np.array([(point.probability, point.error) for point in tail]).T
    (line,) = axis.semilogy(levels, np.where(chance > 0, chance, np.nan), label=label)
    axis.fill_between(levels, chance - 1.96 * error, chance + 1.96 * error, color=line.get_color(), alpha=0.25, lw=0)
    axis.grid(alpha=0.3)


def he_plots(folder: Path) -> None:
    figure, axes = plt.subplots(3, 3, figsize=(10, 9), layout="constrained")
    for column, (kind, top) in enumerate(zip(KINDS, (750, 175, 650), strict=True)):
        for seed in (0, 1):
            book = cr.read_book(positions(100), loadings=loadings(positions(100), kind, seed))
            for label, method in [
                ("Monte Carlo", cr.MonteCarlo(draws=8192)),
                ("importance", cr.Importance(draws=8192)),
            ]:
                draw_tail(axes[seed, column], book, np.linspace(20, top, 8), method, label)
            axes[seed, column].set(title=f"P1: {kind}", xlabel="x", ylabel="P(L > x)")
        rows = loadings(positions(15), kind, 0).to_numpy()
        image = axes[2, column].imshow(np.where(np.eye(15), 1, rows @ rows.T), vmin=-1, vmax=1, cmap="RdBu_r")
        axes[2, column].set(title=f"P2: {kind}", xticks=[], yticks=[])
    axes[0, 0].legend()
    figure.colorbar(image, ax=axes[2, 2], label="correlation")
    figure.savefig(folder / "calibration-loadings.png", dpi=80)


def he_tables() -> None:
    book, multiples = cr.read_book(positions(100).tail(1)), (1, 2, 3, 5, 10, 20)
    print("| n / (d + 1) | " + " | ".join(map(str, multiples)) + " |\n" + "|---" * 7 + "|")
    for method in ("projection", "sdp"):
        fits = [cr.stress_loadings(book, FACTORS, draws=k * (FACTORS + 1), method=method) for k in multiples]
        print(f"| {method} | " + " | ".join(f"{np.sqrt(fit.objective):.6f}" for fit in fits) + " |")
    book, seconds = cr.read_book(positions(3000).clip(lower=1e-5)), {}
    for method in ("projection", "sdp"):
        started = time.perf_counter()
        objective = cr.stress_loadings(book, FACTORS, method=method).objective
        seconds[method] = time.perf_counter() - started
        print(f"3,000 obligors by {method}: {seconds[method]:.3f} s, objective {objective:.6f}")
    print(f"Projection is {seconds['sdp'] / seconds['projection']:.0f} times as fast.")


def huang_plots(folder: Path) -> None:
    small = np.full((11, 11), np.nan)
    small[np.tril_indices(11, -1)] = np.array(RATES.split(), dtype=float)
    i, j = np.meshgrid(np.arange(1, 51), np.arange(1, 51))
    large = pd.DataFrame(0.3 + 0.7 * np.exp((-0.12 - 0.005 * np.maximum(i, j)) * abs(i - j)))
    figure, axes = plt.subplots(3, 4, figsize=(12, 8.5), layout="constrained")
    whole = cr.nearest_correlation(small).matrix
    for axis, rank in zip(axes[0], (None, 2, 3, 6), strict=True):
        axis.imshow(cr.fit_factors(whole, rank).matrix if rank else whole, vmin=0, vmax=1)
        axis.set(title=f"rank {rank}" if rank else "11 by 11", xticks=[], yticks=[])
    seconds = {}
    for column, matrix, ranks, shown in [(0, whole, range(1, 12), [6]), (2, large, [1, 2, 3, 5, 10, 20, 30], [5, 10])]:
        fits = {}
        for rank in ranks:
            started = time.perf_counter()
            fits[rank] = cr.fit_factors(matrix, rank)
            seconds[len(matrix), rank] = time.perf_counter() - started
        axes[1, column].plot(ranks, [fit.residual for fit in fits.values()], "o-")
        axes[1, column].set(title=f"{len(matrix)} names: residual", xlabel="rank")
        for label, fitted in [("given", matrix), *((f"rank {rank}", fits[rank].matrix) for rank in shown)]:
            axes[1, column + 1].plot(range(1, 7), np.linalg.eigvalsh(fitted)[:-7:-1], "o--", label=label)
        axes[1, column + 1].set(title=f"{len(matrix)} names: eigenvalues")
        axes[1, column + 1].legend()
    print(f"50 by 50 at rank 10: {seconds[50, 10]:.2f} s, residual {fits[10].residual:.4f}")
    axes[2, 0].plot(list(fits), [seconds[50, rank] for rank in fits], "o-")
    axes[2, 0].set(title="50 names: seconds", xlabel="rank")
    for axis in axes[2, 1:]:
        axis.remove()
    loss_plot(figure.add_subplot(axes[2, 0].get_gridspec()[2, 1:]), large)
    figure.savefig(folder / "calibration-factors.png", dpi=80)


def loss_plot(axis, matrix: pd.DataFrame) -> None:
    """Three loadings of 0.5 explain more than all the variance, so each obligor's are scaled to explain half."""
    weights = np.random.default_rng(0).permuted(np.tile(np.arange(50) < 3, (5000, 1)), axis=1).astype(float)
    weights *= np.sqrt(0.5 / ((weights @ matrix.to_numpy()) * weights).sum(axis=1, keepdims=True))
    table, levels = pd.DataFrame(weights).add_prefix("loading_").assign(exposure=1, pd=0.01), np.linspace(100, 1200, 8)
    models = {"50 factors": {"factors": matrix.rename(index=str, columns=str)}}
    models |= {f"rank {rank}": {"loadings": cr.fit_factors(matrix, rank).loadings} for rank in (6, 10)}
    for label, model in models.items():
        draw_tail(axis, cr.read_book(table, **model), levels, cr.Importance(draws=2**14, twist=False), label)
    axis.set(title="5,000 obligors", xlabel="x", ylabel="P(L > x)")
    axis.legend()


if __name__ == "__main__":
    destination = Path(sys.argv[1] if sys.argv[1:] else "docs")
    he_tables()
    he_plots(destination)
    huang_plots(destination)
