"""The Rockafellar-Uryasev LP on one matrix of plain draws: crmopt beside cvxpy with HiGHS.

Both times include stating the model. Both keep the budget, the return and limits of [0, 2].
"""

import cvxpy as cp
import pandas as pd
from timing import book_from_arguments, show, timed

import crmopt as cr
from crmopt.models.rebalance.decision import Decision
from crmopt.scenarios.aiming import Sampler
from crmopt.scenarios.proposal import PlainDraws
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic

ALPHA = 0.999


def scenario_book(book: cr.Book, by: str | None, scenarios: int) -> cr.Book:
    """The book's groups as positions of mean size 1, with drawn losses as their own scenarios."""
    decision, systemic = Decision(book, by), Systemic(book.losses)
    sample = (
        Sampler(PlainDraws(systemic.dimension)).simulation(systemic, scenarios, Seed(1)).by_column(decision.columns)
    )
    shares = decision.total(decision.columns.amount)
    returns = decision.total(decision.columns.amount * book.returns) / shares
    positions = pd.DataFrame({"exposure": shares * len(shares), "return": returns})
    return cr.read_book(positions, scenario_losses=sample.losses / shares)


def ours(book: cr.Book) -> float:
    result = cr.Rebalance(book, minimize=cr.ES(ALPHA)).solve(validate=False)
    assert result.status is cr.Status.OPTIMAL
    return result.objective


def full_model(book: cr.Book) -> float:
    losses = book.losses.unit_loss
    held, level = cp.Variable(len(book), bounds=[0, 2 * book.exposure]), cp.Variable()
    excess = cp.Variable(len(losses), nonneg=True)
    problem = cp.Problem(
        cp.Minimize(level + cp.sum(excess) / (len(losses) * (1 - ALPHA))),
        [
            excess >= losses @ held - level,
            cp.sum(held) == book.exposure.sum(),
            book.returns @ held >= book.returns @ book.exposure,
        ],
    )
    problem.solve(solver=cp.HIGHS)
    assert problem.status == cp.OPTIMAL
    return problem.value


def main() -> None:
    book = book_from_arguments(__doc__)
    warm_up = scenario_book(book, "g10", 5000)
    ours(warm_up), full_model(warm_up)
    rows = []
    for by, scenarios, with_peer in [("g300", 10_000, True), (None, 10_000, True), ("g300", 200_000, False)]:
        case = scenario_book(book, by, scenarios)
        seconds, objective = timed(lambda case=case: ours(case), repeats=5)
        row = {"variables": len(case), "scenarios": scenarios, "crmopt s": round(seconds, 3)}
        if with_peer:
            peer_seconds, full = timed(lambda case=case: full_model(case))
            row |= {"cvxpy s": round(peer_seconds, 2), "times as fast": round(peer_seconds / seconds, 1)}
            row["objectives differ by"] = f"{abs(objective / full - 1):.1e}"
        rows.append(row)
    show(rows)


if __name__ == "__main__":
    main()
