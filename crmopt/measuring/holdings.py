"""Measuring several holdings of one book on common draws."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.measuring.assembly import as_numbers, assemble, check_query
from crmopt.measuring.measure import measure
from crmopt.measuring.measurement import Measurement
from crmopt.scenarios.evaluators.protocol import Query
from crmopt.scenarios.evaluators.simulation.evaluator import Importance
from crmopt.scenarios.evaluators.tabulated.controlled import controlled
from crmopt.scenarios.seeds import Rng, Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import DEFAULT_ALPHA
from crmopt.scenarios.unconditional import credit_moments
from crmopt.threads import serial_blas

_ENOUGH = 5e-4  # the relative error of a validated ES


def measure_holdings(
    book: Book,
    holdings: pd.DataFrame,
    *,
    alpha: float | Iterable[float] = DEFAULT_ALPHA,
    method: Importance | None = None,
    rng: Rng = None,
) -> dict[Hashable, Measurement]:
    """Measure several holdings of one book on the same importance-sampled draws, which sharpens their differences.

    Parameters
    ----------
    holdings
        Exposures by position id, with a column for each holding, such as `Frontier.holdings`.
    method
        The sampler's options, such as ``Importance(draws=10**6)``.

    Returns
    -------
    dict
        A `Measurement` for each column.

    Examples
    --------
    >>> from crmopt import read_book
    >>> book = read_book(pd.DataFrame({"exposure": [1] * 100, "pd": 0.01}))
    >>> found = measure_holdings(book, pd.DataFrame({"now": 1.0, "doubled": 2.0}, book.index))
    >>> round(found["doubled"].risk[0].es / found["now"].risk[0].es, 9)
    2.0
    """
    query = Query(Seed.of(rng), as_numbers(alpha, "alpha"))
    check_query(query)
    books = [book.with_exposure(column) for _, column in holdings.items()]
    with serial_blas():
        return dict(zip(holdings, measure_together(books, query.alphas, query.seed, method), strict=True))


def measure_together(
    books: list[Book], alphas: tuple[float, ...], seed: Seed, method: Importance | None = None
) -> list[Measurement]:
    """Measure several holdings of one book on common, importance-sampled draws."""
    model = books[0].losses
    if not isinstance(model, CreditModel):
        return [measure(book, alpha=alphas) for book in books]
    systemic, query = Systemic.of(books[0]), Query(seed, alphas)
    exposures = np.column_stack([book.exposure for book in books])
    answers = None if method else controlled(systemic, exposures, query, _ENOUGH)
    answers = answers or (method or Importance()).evaluate_together(systemic, exposures, query)
    return [
        assemble(book, Importance.name, query, answer, credit_moments(systemic, book.exposure, seed), None)
        for book, answer in zip(books, answers, strict=True)
    ]
