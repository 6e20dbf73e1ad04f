"""The normal law given the factors, with its moments read from tables, and the large names drawn on top."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crmopt.book.book import Book
from crmopt.errors import InputError
from crmopt.scenarios.conditional.tables import pays_to_tabulate
from crmopt.scenarios.evaluators.protocol import Answer, Query
from crmopt.scenarios.evaluators.tabulated.contributions import contributions
from crmopt.scenarios.evaluators.tabulated.replicates import REPLICATES, TabledRun
from crmopt.scenarios.figures import Tail, TailRisk, Tranche
from crmopt.scenarios.sampling.aiming import aim_at
from crmopt.scenarios.sampling.tabled import Tabled, large_names
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile, Target, describe

_FIRST_POINTS = 2**11  # in each replicate
_MOST_CELLS = 2e8  # points times drivers and large names


@dataclass(frozen=True)
class Tabulated:
    name: ClassVar[str] = "tabulated"

    def evaluate(self, book: Book, query: Query) -> Answer:
        systemic, answer = Systemic.of(book), Answer()
        if not pays_to_tabulate(systemic) or query.integration not in ("auto", "qmc"):
            raise InputError(
                "The method tabulated needs 1,500 obligors, 8 to a driver, a Gaussian copula, loadings below 0.89, "
                "no systematic LGD and no stress beyond 4 standard deviations, and integrates by qmc. Use the method "
                "auto."
            )
        if (large := large_names(systemic, book.exposure[:, None], query.targets)) is None:
            large = np.zeros(0, np.intp)
            poor = "Single names shape this tail, so the method tabulated is poor here. Use auto."
            answer.warnings += [poor] * bool(query.targets)
        tabled = Tabled(systemic, book.exposure[:, None], large)
        for target in query.targets:
            _answer(tabled, book, target, query, answer)
        largest = f"{len(large):,} largest obligors are" if len(large) > 1 else "largest obligor is"
        drawn = f"The {largest} drawn. The others' loss"
        answer.notes.append(
            f"{drawn if len(large) else 'The loss'} given the factors is taken as normal; errors do not cover that "
            "approximation."
        )
        return answer


def _answer(tabled: Tabled, book: Book, target: Target, query: Query, answer: Answer) -> None:
    seed, width = query.seed.child(repr(target)), len(tabled.systemic.driver_slopes) + len(tabled.large) / 4
    aim = aim_at(tabled.systemic, book.exposure, target, seed.child("aim"), tabled=tabled)
    count = max(query.points // REPLICATES, 8) if query.points else _FIRST_POINTS
    while True:
        run = TabledRun(tabled, aim, count, seed)
        level = run.laws[0].var(target.alpha) if isinstance(target, Quantile) else target.loss
        room, split_error = _MOST_CELLS / (run.points * max(width, 10)), 0.0
        found = _figures(run, target, level, query, answer)
        factor = query.growth(target, error := answer.relative_error(target, query), room)
        if factor == 1 and target == query.allocate:
            answer.contributions = contributions(run, level, isinstance(target, Quantile))
            factor = query.growth(None, split_error := answer.contributions.relative_error, room)
        if factor == 1:
            break
        count *= factor
    answer.notes.append(f"At {describe(target)}: {run.points:,} shifted Sobol points, on tabulated moments.")
    answer.warnings += run.doubts([found])[0]
    query.remark(target, error, run.points, answer)
    query.remark(None, split_error, run.points, answer)


def _figures(run: TabledRun, target: Target, level: float, query: Query, answer: Answer) -> TailRisk | Tail:
    (law,), estimate = run.laws, run.estimate
    above, excess = law.split(level)[1], law.stop_losses(level)
    chance, chance_error = estimate(above)
    if isinstance(target, Quantile):
        beyond, error = estimate(excess / (1 - target.alpha))
        var_error = run.var_error(0, target.alpha, level, chance_error)
        answer.risk[target.alpha] = TailRisk(target.alpha, level, var_error, level + beyond, error)
        return answer.risk[target.alpha]
    mean = estimate(excess)[0] / chance if chance else None
    beyond_level = () if mean is None else (level + mean, estimate(excess - mean * above)[1] / chance)
    tail = Tail(level, min(chance, 1.0), chance_error, *beyond_level)
    if level in query.thresholds:
        answer.tail[level] = tail
    for low, high in query.tranches:
        if low == level:
            answer.tranches[low, high] = Tranche(low, high, *estimate(excess - law.stop_losses(high)))
    return tail
