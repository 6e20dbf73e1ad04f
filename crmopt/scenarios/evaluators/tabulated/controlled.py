"""Full simulation with the tabulated law as its control variate.

The tabulated law is integrated on many points. On some of them every obligor's state is drawn too, and the mean
difference between what was drawn and what that law expects is added. So the figures stay unbiased, and only the
specific risk is left to make noise.
"""

from functools import partial

import numpy as np

from crmopt.arrays import Floats
from crmopt.cluster import anywhere
from crmopt.scenarios.evaluators.protocol import Answer, Query
from crmopt.scenarios.evaluators.tabulated.replicates import REPLICATES, TabledRun
from crmopt.scenarios.figures import TailRisk
from crmopt.scenarios.sampling.aiming import aim_at
from crmopt.scenarios.sampling.proposal import Scenarios
from crmopt.scenarios.sampling.sampler import Aim
from crmopt.scenarios.sampling.simulation import Simulation
from crmopt.scenarios.sampling.tabled import Tabled, large_names
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile, describe
from crmopt.scenarios.weighted import standard_error
from crmopt.threads import in_order

_POINTS = 2**10, 2**14  # in each replicate, at first and at most
_FIRST_CELLS = 2e7  # position draws
_MOST_CELLS = 6e8
_SLACK = 2.0  # the draws correct the normal law, so names may be larger than it alone allows
_FEWEST = 32  # draws in each


def controlled(systemic: Systemic, exposures: Floats, query: Query, enough: float) -> list[Answer] | None:
    """VaR and ES of several holdings, on common draws, until ES has this relative error. None for a lumpy book."""
    if (large := large_names(systemic, exposures, query.targets, _SLACK)) is None:
        return None
    tabled, answers = Tabled(systemic, exposures, large), [Answer() for _ in exposures.T]
    for target in map(Quantile, query.alphas):
        seed = query.seed.child(repr(target))
        aims = [
            aim_at(systemic, held.copy(), target, seed.child("aim"), tabled=tabled.holding(number))
            for number, held in enumerate(exposures.T)
        ]
        run, levels = _integrated(tabled, Aim.blend(aims), target.alpha, seed, enough)
        risks, draws = _corrected(run, levels, target.alpha, seed, enough)
        for answer, risk, doubts in zip(answers, risks, run.doubts(risks), strict=True):
            answer.risk[target.alpha] = risk
            answer.notes.append(f"At {describe(target)}: {draws:,} draws, with the normal law as a control variate.")
            answer.warnings += doubts
    return answers


def _integrated(tabled: Tabled, aim: Aim, alpha: float, seed: Seed, enough: float) -> tuple[TabledRun, Floats]:
    """On enough points to leave the draws their share of the error; and each holding's VaR there."""
    count = _POINTS[0]
    while True:
        run = TabledRun(tabled, aim, count, seed)
        levels, worst = np.array(list(in_order(lambda law: law.var(alpha), run.laws))), 0.0
        for law, level in zip(run.laws, levels, strict=True):
            beyond, error = run.estimate(law.stop_losses(level))
            worst = max(worst, error / (abs(level * (1 - alpha) + beyond) or np.inf) / (0.8 * enough))
        if worst <= 1 or count == _POINTS[1]:
            return run, levels
        count = min(count * 2 ** int(np.ceil(1.6 * np.log2(worst))), _POINTS[1])


def _corrected(run: TabledRun, levels: Floats, alpha: float, seed: Seed, enough: float) -> tuple[list[TailRisk], int]:
    """A point is simulated with a chance that follows the noise that it can make, and so seldom far from the tail."""
    laws, mass, systemic, exposures = run.laws, 1 - alpha, run.tabled.systemic, run.tabled.rest
    short = levels[:, None] - np.hstack([own.large for own in run.drawn])  # what the large names leave to be lost
    above = np.array([law.split(level)[1] for law, level in zip(laws, levels, strict=True)])
    excess = np.array([law.stop_losses(level) for law, level in zip(laws, levels, strict=True)])
    weights, points = laws[0].weights, np.vstack([own.points for own in run.drawn])
    noise = weights * (np.sqrt(np.max(above, axis=0)) * np.max([law.sd for law in laws], axis=0))
    chances = 0.9 * noise / noise.sum() + 0.1 / len(noise)
    expected = (weights * np.array([above, excess])).reshape(2, len(laws), REPLICATES, -1).sum(axis=3)
    count, done, missed = max(int(_FIRST_CELLS / len(exposures) / REPLICATES), _FEWEST), 0, 0 * expected
    while True:
        rows = seed.child("rows").child(done).generator().choice(len(chances), (REPLICATES, count), p=chances)
        work = partial(_totals, systemic, exposures, points[rows], seed.child("states").child(done))
        gaps = np.array(anywhere(work, range(REPLICATES))).transpose(2, 0, 1) - short[:, rows]
        drawn = np.array([(gaps > 0) - above[:, rows], np.maximum(gaps, 0) - excess[:, rows]])
        missed, done = missed + (drawn * (weights / chances)[rows]).sum(axis=3), done + count
        parts = expected + missed / (done * REPLICATES)
        (tail, beyond), (tail_error, es_error) = parts.sum(axis=2), standard_error(parts.transpose(2, 0, 1))
        es, own_error = levels + beyond / mass, standard_error(missed[1].T) / (done * REPLICATES)
        room = np.maximum((enough * es * mass) ** 2 - standard_error(expected[1].T) ** 2, (enough * es * mass) ** 2 / 4)
        count = min(
            int(done * (1.3 * (own_error**2 / room).max() - 1)), int(_MOST_CELLS / len(exposures) / REPLICATES) - done
        )
        if (es_error <= enough * np.abs(es) * mass).all() or count < 0.1 * done:
            break
    var = [law.var(alpha + found - mass) for law, found in zip(laws, tail.tolist(), strict=True)]
    var_errors = [run.var_error(k, alpha, var[k], tail_error[k]) for k in range(len(laws))]
    es -= (var - levels) * (tail - mass) / mass / 2  # it was taken at the level, where it is not quite least
    figures = np.column_stack([var, var_errors, es, es_error / mass])
    return [TailRisk(alpha, *row) for row in figures.tolist()], done * REPLICATES


def _totals(systemic: Systemic, exposures: Floats, points: Floats, seed: Seed, number: int) -> Floats:
    scenarios = Scenarios(points[number], np.ones(points.shape[1]))
    return np.asarray(Simulation(systemic, scenarios, seed.child(number)).totals(exposures).losses)
