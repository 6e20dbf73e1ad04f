"""The user's own scenarios: a matrix of losses per unit, and its weights."""

import math
import os
import re
from pathlib import Path
from typing import cast

import numpy as np

from crmopt.arrays import Floats
from crmopt.book.losses import ScenarioLosses
from crmopt.errors import InputError, listing
from crmopt.files.limits import check_size
from crmopt.files.tables.delimited import unreadable
from crmopt.files.tables.headers import SHARE_UNITS, split_unit
from crmopt.files.tables.labels import TOTAL, key, repeated
from crmopt.files.tables.numbers import parse_number
from crmopt.files.tables.sources import read_table
from crmopt.files.tables.table import Reading, Source, Table

ArraySource = Source | Floats

GAINS = re.compile(r"(?<![a-z])(?:pnl|p&l|p_l|returns?|gains?|profits?)(?![a-z])", re.IGNORECASE)


def read_scenario_losses(
    losses: ArraySource, weights: ArraySource | None, ids: list[str], reading: Reading, sign: int = 1
) -> ScenarioLosses:
    """`sign` is -1 for a table of gains."""
    from crmopt.scenarios.sampling.packing import is_finite, packed  # which loads numba

    names: list[str] | None = None
    if sign > 0 and isinstance(losses, str | os.PathLike) and GAINS.search(Path(losses).name):
        reading.warnings.append(
            f"{Path(losses).name} is read as losses, so positive is bad. If it holds gains, as its name suggests, "
            "give it as scenario_gains."
        )
    if (array := _array(losses, "scenario_losses")) is not None:
        name, given = array
        if given.ndim != 2 or given.shape[1] != len(ids) or not len(given):
            raise InputError(
                f"{name}: the shape is {given.shape}. Give a row for each scenario and a column for each "
                f"of the {len(ids):,} positions, in their order."
            )
        if not is_finite(matrix := packed(given)):
            raise _not_finite(name, given)
    else:
        known = set(ids)
        table = read_table(
            cast(Source, losses),
            "scenario losses",
            reading,
            lambda row: known <= {*row, *(split_unit(cell)[0] for cell in row)},
        )
        given, names = _by_id(table, ids)
        matrix = packed(given)
    matrix = matrix if sign > 0 else 0.0 - matrix if isinstance(matrix, np.ndarray) else -matrix
    if weights is None:
        reading.notes.append(f"No scenario_weights: the {len(given):,} scenarios are equally likely.")
        return ScenarioLosses(unit_loss=matrix, weights=np.full(len(given), 1 / len(given)))
    return ScenarioLosses(unit_loss=matrix, weights=_weights(weights, len(given), names, reading))


def _array(source: ArraySource, role: str) -> tuple[str, Floats] | None:
    """The name and values of a source that has no labels."""
    if isinstance(source, np.ndarray | list | tuple):
        name, values = f"the {role} array", np.asarray(source)
    elif isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".npy":
        name = str(source)
        try:
            values = np.asarray(np.load(source, mmap_mode="r", allow_pickle=False))
        except OSError as error:
            raise unreadable(Path(source), error) from None
        except (ValueError, EOFError):
            raise InputError(f"{name}: is not a plain array of numbers. Save one with numpy.save.") from None
    else:
        return None
    check_size(name, values.size, "scenario losses (scenarios times positions)")
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name}: holds {values.dtype} values. Give real numbers.")
    return name, values


def _not_finite(name: str, values: Floats) -> InputError:
    wrong = np.argwhere(~np.isfinite(np.atleast_1d(values)))
    place = ", column ".join(str(index + 1) for index in wrong[0])
    return InputError(
        f"{name}, row {place}: this is not a finite number ({len(wrong):,} in all). Correct or remove it."
    )


def _by_id(table: Table, ids: list[str]) -> tuple[Floats, list[str] | None]:
    """The losses in the positions' order, and the scenarios' names from the first column that is no position."""
    known = set(ids)
    headers = [(name, None) if name in known else split_unit(name) for name in table.header]
    table.header, powers = [name for name, _ in headers], [SHARE_UNITS.get(unit or "", 0) for _, unit in headers]
    if (twice := repeated(table.header)).any():
        raise table.error(f"the column {table.header[int(np.argmax(twice))]!r} appears twice", "Keep one.")
    place_of = {name: place for place, name in enumerate(table.header)}
    if missing := [name for name in ids if name not in place_of]:
        raise table.error(f"there is no column for {listing(missing)}", "Head one column with each position's id.")
    if extra := [name for name in table.header if name and name not in known]:
        table.note(f"these columns name no position, and hold no losses of the book: {listing(extra)}.")
    matrix = np.column_stack([table.numbers(place_of[name], power=powers[place_of[name]]) for name in ids])
    naming = next((place for place, name in enumerate(table.header) if name not in known), None)
    names = None if naming is None else table.text(naming)
    is_total = np.array([bool(TOTAL.fullmatch(name)) for name in names or []], dtype=bool)
    table.fault(is_total, naming, "this is a total, not a scenario", "Remove the row.")
    table.raise_faults()
    return matrix, names


def _weights(source: ArraySource, count: int, names: list[str] | None, reading: Reading) -> Floats:
    if (array := _array(source, "scenario_weights")) is not None:
        name, weights = array[0], array[1].ravel().astype(float)
        if not np.isfinite(weights).all():
            raise _not_finite(*array)
    else:
        table = read_table(cast(Source, source), "scenario weights", reading)
        name, weights = table.name, _weight_column(table, count, names)
    if len(weights) != count:
        raise InputError(f"{name}: there are {len(weights):,} weights for {count:,} scenarios. Give one for each.")
    if (weights < 0).any() or not weights.any():
        raise InputError(f"{name}, row {np.argmin(weights) + 1}: a weight is negative, or all are 0. Correct it.")
    if abs(weights.sum() - 1) > 1e-9:
        reading.notes.append(f"The scenario weights add up to {weights.sum():.9g}, and were scaled to 1.")
    return np.asarray(weights / weights.sum())


def _weight_column(table: Table, count: int, names: list[str] | None) -> Floats:
    keys = [key(split_unit(name)[0]) for name in table.header]
    named = [place for place, name in enumerate(keys) if name in ("weight", "weights", "probability", "p")]
    if not named and len(keys) > 2:
        raise table.error("it is not clear which column holds the weights", "Name it weight.")
    column = named[0] if named else len(keys) - 1
    first = table.header[column]
    if len(keys) == 1 and len(table) == count - 1 and not all(math.isnan(parse_number(first, m)) for m in ".,"):
        table.demote_header()
    weights = table.numbers(column)
    table.fault(weights < 0, column, "a weight is negative", "Correct it.")
    table.raise_faults()
    naming = next((place for place in range(len(keys)) if place != column), None)
    if naming is None or len(table) != count:
        return weights
    if names is None:
        if len(set(own := table.text(naming))) > 1 and set(own) == set(map(str, range(count))):
            return weights[np.argsort(np.array(own, dtype=int))]  # the losses' rows are numbered from 0
        table.note("the losses do not name their scenarios, so the weights were matched by order.")
        return weights
    if (own := table.text(naming)) == names:
        return weights
    if sorted(own) != sorted(set(names)):
        raise table.error(
            "it does not name the same scenarios as the losses do",
            "Use the same names, once each, or give the weights alone, in the losses' order.",
        )
    row_of = {name: row for row, name in enumerate(own)}
    return weights[[row_of[name] for name in names]]
