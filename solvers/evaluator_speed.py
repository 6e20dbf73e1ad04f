"""What an accurate tail figure costs.

1. ES at 99.9%: variance times time of importance sampling, beside plain draws and Glasserman and Li's sampler.
   That one is told the VaR to aim at.
2. Huang's Portfolio A: the saddlepoint VaR with all 11,325 contributions.
"""

import copy
import sys
from functools import partial
from pathlib import Path

import numpy as np
from plain_samplers import Plain
from timing import book_from_arguments, show, timed

import crmopt as cr

sys.path.append(str(Path(__file__).parents[1] / "models"))
from published_books import portfolio_a

ALPHA = 0.999
SEEDS = 12


def main() -> None:
    book = book_from_arguments(__doc__)
    level, peer = cr.measure(book, method=cr.Importance(draws=2**14)).risk[0].var, Plain(book)
    figures = []
    for name, draws, aim in [
        ("plain draws", 200_000, ()),
        ("Glasserman-Li", 20_000, (level, True)),
        ("its shift alone", 50_000, (level,)),
    ]:
        peer.es(ALPHA, 1000, *aim)  # compiles
        seconds, found = timed(partial(peer.es, ALPHA, draws, *aim))
        figures.append((name, seconds, *found))
    # The variance is that between seeds, not the method's own claim, and the time is that of a whole call.
    call = partial(cr.measure, method=cr.Importance(draws=2**15))
    runs = [timed(partial(call, copy.deepcopy(book), rng=seed)) for seed in range(SEEDS)]
    estimates = [result.risk[0].es for _, result in runs]
    figures.append(("importance", np.mean([time for time, _ in runs]), np.mean(estimates), np.std(estimates, ddof=1)))
    costs = [time * (sd / es / 1e-3) ** 2 for _, time, es, sd in figures]
    header = ["", "seconds", "ES", "relative error", "seconds for 0.1%", "over crmopt's"]
    rows = [
        [name, round(time, 2), f"{es:.6g}", f"{sd / es:.2e}", f"{cost:.3g}", f"{cost / costs[-1]:,.1f}"]
        for (name, time, es, sd), cost in zip(figures, costs, strict=True)
    ]
    show([dict(zip(header, row, strict=True)) for row in rows])

    book = portfolio_a()
    seconds, result = timed(lambda: cr.measure(book, method="saddlepoint", contributions=True), repeats=5)
    print(f"Portfolio A: saddlepoint VaR {result.risk[0].var:,.0f} with all contributions in {seconds:.2f} s.")


if __name__ == "__main__":
    main()
