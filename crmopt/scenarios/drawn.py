"""The public scenario layer: weighted scenarios, and the law of each position's loss given them."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crmopt.arrays import Floats, dense
from crmopt.book.book import Book
from crmopt.errors import InputError, check_alpha, check_choice, check_count, suggest
from crmopt.scenarios.columns import Columns
from crmopt.scenarios.conditional.moments import ConditionalMoments, Legs, total_moments
from crmopt.scenarios.sampling.aiming import aim_at
from crmopt.scenarios.sampling.growth import Growth
from crmopt.scenarios.sampling.proposal import PlainDraws, Scenarios
from crmopt.scenarios.sampling.sampler import Aim, Sampler
from crmopt.scenarios.sampling.simulation import Simulation
from crmopt.scenarios.seeds import Rng, Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import DEFAULT_ALPHA, Quantile
from crmopt.threads import serial_blas

_MOST_CELLS = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class DrawnScenarios:
    """Weighted scenarios of a book's factors. Make them with `draw_scenarios`.

    For any function f of a scenario, ``weights @ f`` estimates its expectation. The weights add up to about 1;
    do not scale them to exactly 1, which would carry the noise of ordinary years into the tail.
    All losses are for each unit held, so that ``means @ exposure`` is the book's.
    """

    _book: Book
    _sampler: Sampler
    _count: int
    _seed: Seed

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{self._count:,} scenarios of {len(self._book):,} positions, from {self._sampler.description}>"

    @property
    def weights(self) -> "pd.Series[float]":
        """One for each scenario."""
        return pd.Series(self._scenarios.weights, self._index, name="weight")

    @property
    def factors(self) -> pd.DataFrame:
        """Scenarios by factors, in standard deviations; low is bad. A common shock is the column ``shock``."""
        systemic, points = self._systemic, self._scenarios.points
        table = pd.DataFrame(systemic.factors(points), self._index, list(systemic.model.factors))
        if systemic.model.shock is not None:
            table.insert(table.shape[1], "shock", systemic.shocks(points), allow_duplicates=True)
        return table

    @property
    def means(self) -> pd.DataFrame:
        """Scenarios by positions: the mean loss, given the scenario."""
        return pd.DataFrame(self._moments.mean, self._index, self._book.index)

    @cached_property
    def variances(self) -> pd.DataFrame:
        """Scenarios by positions: the variance of the loss, given the scenario.

        Different obligors are then independent. Positions of one obligor are not: see `covariance`.
        """
        variances = self._moments.variance.copy()
        for shared in self._moments.shared:
            variances += shared.leg_variances() @ shared.holding
        return pd.DataFrame(variances, self._index, self._book.index)

    def covariance(self, obligor: str) -> pd.DataFrame:
        """The covariances of one obligor's positions, given each scenario. The rows are by scenario and position."""
        names, systemic, points = self._book.label("obligor"), self._systemic, self._scenarios.points
        if not len(own := np.flatnonzero(names == obligor)):
            raise InputError(f"The book has no obligor {obligor!r}. {suggest(obligor, names.unique())}")
        chances = systemic.probabilities(points, systemic.model.obligor[own[:1]])[:, 0]
        losses = np.tile(systemic.model.unit_loss[own], (len(points), 1, 1))
        losses[:, :, 0] = systemic.lgd_moments(points, own)[0]
        losses -= np.einsum("mjs,ms->mj", losses, chances)[:, :, None]
        matrices = np.einsum("mjs,mks,ms->mjk", losses, losses, chances)
        matrices[:, range(len(own)), range(len(own))] = self.variances.iloc[:, own]
        ids = self._book.index[own]
        return pd.DataFrame(matrices.reshape(-1, len(own)), pd.MultiIndex.from_product([self._index, ids]), ids)

    def book_moments(self, exposure: "pd.Series[float] | None" = None) -> pd.DataFrame:
        """By scenario, the ``mean`` and ``variance`` of the whole book's loss; or of other holdings', by id."""
        book = self._book if exposure is None else self._book.with_exposure(exposure)
        mean, variance = total_moments(self._systemic, book.exposure, self._scenarios.points)
        return pd.DataFrame({"mean": mean, "variance": variance}, self._index)

    def sample(self, specific: int | None = None) -> tuple[pd.DataFrame, "pd.Series[float]"]:
        """Draw every obligor's state and loss, `specific` times for each scenario. The same call gives the same draws.

        Returns
        -------
        losses, weights
            Draws by positions, and each draw's weight. A scenario's draws follow one another.
        """
        check_count("specific", specific)
        simulation = self._simulation(specific)
        _check_size(self._count * simulation.specific, self._book)
        with serial_blas():
            sample = simulation.by_column(self._columns)
        index = pd.RangeIndex(1, len(sample.weights) + 1, name="draw")
        losses = pd.DataFrame(dense(sample.losses), index, self._book.index)
        return losses, pd.Series(sample.weights, index, name="weight")

    def totals(self, holdings: pd.DataFrame, specific: int) -> tuple[pd.DataFrame, "pd.Series[float]"]:
        """The whole loss of each column of `holdings` (exposures by id), on `specific` new draws for each scenario.

        With many draws this is the true law given these scenarios. It is laid out as `sample` is.
        """
        check_count("specific", specific)
        exposures = np.column_stack([self._book.with_exposure(column).exposure for _, column in holdings.items()])
        simulation = replace(self._simulation(specific), seed=self._seed.child("totals"))
        with serial_blas():
            sample = simulation.totals(exposures)
        index = pd.RangeIndex(1, len(sample.weights) + 1, name="draw")
        return pd.DataFrame(sample.losses, index, holdings.columns), pd.Series(sample.weights, index, name="weight")

    def save(self, folder: str | os.PathLike[str], specific: int | None = None) -> None:
        """Write ``losses.csv`` and ``weights.csv`` from `sample`, and ``factors.csv`` with each scenario's weight.

        `read_book` takes the first two as `scenario_losses` and `scenario_weights`. It needs weights that add up
        to 1, so the heaviest draws, which are ordinary years, take up the difference. The tail keeps its weights.
        """
        from crmopt.files.output import save_tables

        losses, weights = self.sample(specific)
        closed = weights.to_frame() * np.exp(_closing_exponents(np.asarray(weights)))[:, None]
        factors = pd.concat([self.weights, self.factors], axis=1)
        save_tables(folder, {"losses.csv": losses, "weights.csv": closed, "factors.csv": factors})

    @property
    def has_jumps(self) -> bool:
        """Whether some of the draws force the default of a large, nearly safe name. No normal law stands for that."""
        return isinstance(self._sampler, Aim) and len(self._sampler.jumps) > 0

    def is_of(self, book: Book) -> bool:
        """Whether they were drawn from this book's loss model. The exposures may differ."""
        own, other = self._book.losses, book.losses
        return own is other or (
            type(own) is type(other)
            and all(np.array_equal(getattr(own, part.name), getattr(other, part.name)) for part in fields(own))
        )

    def _simulation(self, specific: int | None = None) -> Simulation:
        return self._sampler.simulation(self._systemic, self._count, self._seed, specific)

    @cached_property
    def _systemic(self) -> Systemic:
        return Systemic.of(self._book)

    @cached_property
    def _scenarios(self) -> Scenarios:
        with serial_blas():
            return self._simulation().scenarios

    @cached_property
    def _moments(self) -> ConditionalMoments:
        _check_size(self._count, self._book)
        with serial_blas():
            return Legs(self._systemic, self._columns).moments(self._scenarios.points)

    @property
    def _columns(self) -> Columns:
        return Columns(np.arange(len(self._book)), np.ones(len(self._book)), len(self._book))

    @property
    def _index(self) -> "pd.Index[int]":
        return pd.RangeIndex(1, self._count + 1, name="scenario")


def draw_scenarios(
    book: Book, *, alpha: float = DEFAULT_ALPHA, count: int = 1024, sampling: str = "tail", rng: Rng = None
) -> DrawnScenarios:
    """Draw weighted scenarios of a book's factors, for a model of your own or for several problems to share.

    Parameters
    ----------
    alpha
        The level of the tail that they should cover.
    count
        How many. A power of two is best.
    sampling
        ``"tail"`` draws mostly bad years, and weights each by its true chance over its chance of being drawn.
        It also sees to it that `DrawnScenarios.sample` holds the defaults of large, nearly safe names, for holdings
        up to twice today's or to each position's own limits. ``"plain"`` draws as the model does, with equal weights.
    rng
        A seed or a NumPy generator. The default seed is fixed.

    Returns
    -------
    DrawnScenarios

    Examples
    --------
    >>> from crmopt import read_book
    >>> book = read_book(pd.DataFrame({"exposure": [1] * 1000, "pd": 0.01, "correlation": 0.2}))
    >>> drawn = draw_scenarios(book, count=4096)
    >>> round(float(drawn.weights @ drawn.means @ book.exposure))  # the expected loss
    10
    """
    check_alpha(alpha)
    check_count("count", count)
    check_choice("sampling", sampling, ["tail", "plain"])
    systemic, seed = Systemic.of(book), Seed.of(rng)
    if count * systemic.dimension > _MOST_CELLS:
        raise InputError(f"{count:,} scenarios of {systemic.dimension:,} factors do not fit in memory. Draw fewer.")
    if sampling == "plain":
        return DrawnScenarios(book, Sampler(PlainDraws(systemic.dimension)), count, seed.child("draws"))
    with serial_blas():
        aim = aim_at(systemic, book.exposure, Quantile(alpha), seed.child("aim"))
        growth = Growth.of(systemic, alpha, book.exposure, aim.level, *_reach(book))
        return DrawnScenarios(book, growth.seen_by(aim, count), count, seed.child("draws"))


def _reach(book: Book) -> list[Floats]:
    """The least and the greatest holdings, by the usual limits."""
    gross, unit = np.abs(book.exposure).sum(), np.where(book.exposure == 0, 1.0, book.exposure)
    ends = np.where(
        np.isnan([book.lower, book.upper]), np.outer([0, 2], book.exposure), [book.lower, book.upper] * unit
    )
    return list(np.clip(ends, -gross, gross))


def _closing_exponents(weights: Floats) -> Floats:
    """Logarithms of factors, in proportion to the weights, that bring their sum to 1."""
    scaled, step = weights / weights.max(), 0.0
    for _ in range(50):
        moved = weights * np.exp(step * scaled)
        step -= np.log(moved.sum()) * moved.sum() / (moved @ scaled)
    return np.asarray(step * scaled)


def _check_size(rows: int, book: Book) -> None:
    if rows * len(book) > _MOST_CELLS:
        raise InputError(f"{rows:,} rows of {len(book):,} positions need over 8 GB. Draw fewer.")
