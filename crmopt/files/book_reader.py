"""Reading a book, and holdings for it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from crmopt.book.book import Book
from crmopt.book.lgd import IndependentLGD, LgdLaw
from crmopt.book.losses import CreditModel, ScenarioLosses
from crmopt.book.shock import Shock, StudentShock, check_shock
from crmopt.errors import InputError, check_choice, listing
from crmopt.files.credit import CreditInputs, read_credit_model
from crmopt.files.labels import key
from crmopt.files.positions import Positions
from crmopt.files.scenario_tables import ArraySource, read_scenario_losses
from crmopt.files.sources import read_table
from crmopt.files.table import Reading, Source
from crmopt.files.transitions import label_states
from crmopt.files.workbook import sheet_names, split_sheet


def read_book(
    positions: Source,
    *,
    transitions: Source | None = None,
    states: Sequence[str] | None = None,
    values: Source | None = None,
    factors: Source | None = None,
    loadings: Source | None = None,
    dof: float | None = None,
    shock: Shock | None = None,
    lgd: LgdLaw | None = None,
    scenario_losses: ArraySource | None = None,
    scenario_weights: ArraySource | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Book:
    """Read and check a book. Every table is a DataFrame or a path, such as ``book.xlsx#Sheet``.

    Parameters
    ----------
    positions
        One row for each position, with its exposure and its pd or rating.
    transitions
        Rows are ratings now, columns are states at the horizon.
    states
        For a transition matrix with no labels: its columns' names, which are also those of its rows.
    values
        Each rating's value: a move loses ``1 - value[to] / value[from]``.
    factors
        The factors' correlation matrix.
    loadings
        Fitted loadings on independent factors, by obligor or by factor, in place of `factors`.
    dof
        Degrees of freedom of a t copula. The copula is Gaussian without it.
    shock
        In place of `dof`, any positive law for the common shock, such as a frozen `scipy.stats` one.
    lgd
        A `BetaRegressionLGD` or `FryeLGD`, which ties the loss on default to the factors.
    scenario_losses, scenario_weights
        Your own scenarios in place of a credit model: scenarios by positions, loss per unit.
    columns
        Maps a meaning to your column's name, such as ``{"factor": "sector"}``.
    decimal, encoding
        The files' decimal mark and code page, where the files themselves leave them open.

    Raises
    ------
    InputError
        Naming the file, row, column and remedy of each fault.

    Examples
    --------
    >>> import pandas as pd
    >>> read_book(pd.DataFrame({"exposure": [100, 250], "pd": [0.01, 0.02], "lgd": 0.45}))
    <Book of 2 positions, exposure 350>
    """
    if decimal is not None:
        check_choice("The decimal mark", decimal, [".", ","])
    reading = Reading(decimal, encoding)
    table = Positions(positions, columns or {}, reading)
    ids = table.ids()
    obligors = table.obligors(ids)
    exposure = table.numbers("exposure")
    returns = table.numbers("return") if "return" in table else None
    lower, upper = table.limits()

    tables = {"transitions": transitions, "values": values, "factors": factors, "loadings": loadings}
    if scenario_losses is None:
        tables |= _in_same_workbook(positions, [role for role, source in tables.items() if source is None], reading)
    losses: CreditModel | ScenarioLosses
    if scenario_losses is not None:
        credit_inputs = {**tables, "dof": dof, "shock": shock, "lgd": lgd}
        if unused := [name for name, given in credit_inputs.items() if given is not None]:
            raise InputError(f"scenario_losses replaces the credit model. Leave out {listing(unused)}.")
        table.table.raise_faults()
        losses = read_scenario_losses(scenario_losses, scenario_weights, ids, reading)
    elif scenario_weights is not None:
        raise InputError("There are scenario_weights but no scenario_losses. Give both, or neither.")
    else:
        read = [None if source is None else read_table(source, role, reading) for role, source in tables.items()]
        if read[0] is not None:
            label_states(read[0], states)
        elif states is not None:
            raise InputError("There are states but no transitions for them to name. Give both, or neither.")
        inputs = CreditInputs(read[0], read[1], read[2], read[3], _shock(dof, shock), lgd or IndependentLGD())
        losses = read_credit_model(table, obligors, inputs)
    labels = {**table.labels(), "id": tuple(ids), "obligor": tuple(obligors)}
    return Book(
        ids=tuple(ids),
        exposure=exposure,
        losses=losses,
        returns=returns,
        lower=lower,
        upper=upper,
        labels=labels,
        notes=tuple(reading.notes),
    )


def _in_same_workbook(positions: Source, roles: list[str], reading: Reading) -> dict[str, str]:
    """A workbook that is given with no sheet's name also gives the tables whose names its sheets have."""
    named = split_sheet(Path(positions)) if isinstance(positions, str | os.PathLike) else None
    if named is None or named[1] is not None:
        return {}
    sheets = {key(name): name for name in sheet_names(named[0])}
    if len(sheets) > 1:
        used = [name for role, name in sheets.items() if role in roles]
        reading.notes.append(
            f"{named[0].name}: of the sheets {listing(sheets.values())}, those read beside the positions are: "
            f"{listing(used) or 'none'}."
        )
    return {role: f"{named[0]}#{sheets[role]}" for role in roles if role in sheets}


def _shock(dof: float | None, shock: Shock | None) -> Shock | None:
    if shock is None:
        return None if dof is None else StudentShock(dof)
    if dof is not None:
        raise InputError("Both dof and shock set the common shock. Give one.")
    check_shock(shock)
    return shock


def with_holdings(book: Book, source: Source, reading: Reading) -> Book:
    """The book with the exposures of a table that has the columns id and new_exposure (or exposure, times multiple)."""
    table = read_table(source, "holdings", reading)
    keys = [key(name) for name in table.header]
    amount = next((keys.index(name) for name in ("new_exposure", "exposure") if name in keys), None)
    if amount is None or "id" not in keys:
        raise table.error("holdings need the columns id and new_exposure", "Use a holdings.csv from rebalance.")
    is_relative = keys[amount] == "exposure" and "multiple" in keys
    amounts = table.numbers(amount) * (table.numbers(keys.index("multiple")) if is_relative else 1)
    exposure = pd.Series(amounts, index=table.text(keys.index("id")))
    table.raise_faults()
    try:
        return replace(book.with_exposure(exposure), notes=(*book.notes, *reading.notes))
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
