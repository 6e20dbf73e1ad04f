"""A table of one number for each value of a label: limits, or a benchmark's weights."""

import numpy as np
import pandas as pd

from crmopt.book.book import Book
from crmopt.errors import listing
from crmopt.files.books.positions.rows import as_rating
from crmopt.files.tables.headers import UNITS, parse_header
from crmopt.files.tables.labels import TOTAL, key, label_key, repeated
from crmopt.files.tables.sources import read_table
from crmopt.files.tables.table import Reading, Source


def read_by_label(source: Source, book: Book, usual: str, reading: Reading) -> "pd.Series[float]":
    """Its index is named for the book's label that heads the labels, or else `usual`, and spelled as that is."""
    table = read_table(source, "table", reading)
    numeric = [place for place in range(len(table.header)) if np.isfinite(table.peek(place)).any()]
    naming = 1 if numeric == [0] and len(table.header) > 1 and key(table.header[0]) not in map(key, book.labels) else 0
    numeric = [place for place in numeric if place != naming]
    wanted = {"weight", "weights", "share", "limit", "cap", "max", "min", "amount"}
    named = [place for place in numeric if parse_header(table.header[place]).words & wanted]
    if len(columns := numeric if len(numeric) == 1 else named) != 1:
        raise table.error(f"its columns are {listing(map(repr, table.header))}", "Give two: a label, and a number.")
    label = next((name for name in book.labels if key(name) == key(table.header[naming])), usual)
    held = {label_key(name): name for name in book.label(label).unique()}
    if TOTAL.search(last := table.text(naming)[-1]) and label_key(last) not in held:
        table.keep_rows(range(len(table) - 1))
    names, (column,) = table.text(naming), columns
    unit = table.shown_as.get(column) or parse_header(table.header[column]).unit
    values = table.numbers(column, power=UNITS[unit or "ones"])
    table.fault(repeated(keys := list(map(label_key, names))), naming, "this appears twice", "Keep one row.")
    table.raise_faults()
    found = {held.get(own, name): value for own, name, value in zip(keys, names, values.tolist(), strict=True)}
    for name in (name for name in held.values() if name not in found):
        if (row := as_rating(name, names)) is not None and key(label) != key(usual):  # a notch takes its letter's limit
            found[name] = values[row]
    return pd.Series(found, dtype=float).rename_axis(label)
