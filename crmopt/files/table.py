"""One reader for every table, from a file or a DataFrame, that knows where each cell came from."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crmopt.arrays import Floats, Mask
from crmopt.errors import InputError, listing
from crmopt.files.delimited import Grid, read_text, split_cells, unreadable
from crmopt.files.numbers import BLANK_WORDS, currencies, marks_shown, parse_number

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series
Cells = list[str] | Floats

_MOST_FAULTS = 20
_NUMBERED = ("positions", "scenario losses", "scenario weights")  # whose rows an integer index may name
_LARGEST = 1e30


def key(name: str) -> str:
    """A name without what users vary: letter case, spaces and separators."""
    return re.sub(r"[\s_.-]+", "_", name.strip().casefold())


def label_key(label: str) -> str:
    """A label without letter case and stray spaces. Punctuation counts: A- is not A."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


@dataclass
class Reading:
    """What the tables of one book share while they are read."""

    decimal: str | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)


class Table:
    def __init__(
        self, name: str, header: list[str], columns: list[Cells], rows: Sequence[object], reading: Reading
    ) -> None:
        self.name, self.header, self.columns, self.rows, self.reading = name, header, columns, rows, reading
        self.usual_decimal: str | None = "."  # where the cells leave it open
        self._faults: list[str] = []

    def __len__(self) -> int:
        return len(self.rows)

    def note(self, text: str) -> None:
        self.reading.notes.append(f"{Path(self.name).name}: {text}")

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.name}: {cause}. {remedy}")

    def fault(self, where: Mask, column: int | None, cause: str, remedy: str) -> None:
        """Record a fault in these rows, if there are any; `raise_faults` reports them all at once."""
        places = np.flatnonzero(where).tolist()
        if not places:
            return
        text = f"{self.name}, row{'s' * (len(places) > 1)} {listing(self.rows[i] for i in places)}"
        if column is not None:
            text += f", column {self.header[column]!r}"
            cells = dict.fromkeys(str(self.columns[column][i]) for i in places[:50])
            if shown := listing((repr(cell[:40]) for cell in cells if cell), 3):
                cause += f" (found {shown})"
        self._faults.append(f"{text}: {cause}. {remedy}")

    def raise_faults(self) -> None:
        if self._faults:
            more = len(self._faults) - _MOST_FAULTS
            raise InputError("\n".join(self._faults[:_MOST_FAULTS] + [f"... and {more} more."] * (more > 0)))

    def keep_rows(self, keep: Mask) -> None:
        places = np.flatnonzero(keep).tolist()
        self.rows = [self.rows[i] for i in places]
        self.columns = [[c[i] for i in places] if isinstance(c, list) else c[keep] for c in self.columns]

    def text(self, column: int) -> list[str]:
        cells = self.columns[column]
        if isinstance(cells, list):
            return cells
        return ["" if math.isnan(x) else str(int(x)) if x.is_integer() else repr(x) for x in cells.tolist()]

    def blanks(self, column: int) -> Mask:
        cells = self.columns[column]
        if isinstance(cells, list):
            return np.array([cell in BLANK_WORDS for cell in cells], dtype=bool)
        return np.isnan(cells)

    def numbers(self, column: int, *, required: Mask | bool = True, infinite: bool = False) -> Floats:
        """A column's numbers, with NaN for a blank and for a cell that was recorded as a fault."""
        values = self.parse(column)
        unusable = ~((np.abs(values) < _LARGEST) | (np.isinf(values) & infinite))
        if unusable.any():
            blank = self.blanks(column)
            self.fault(blank & required, column, "the value is missing", "Fill it in, or remove the row.")
            self.fault(
                unusable & ~blank, column, "this is not a finite number", "Write one like 1250000, 0.015 or 1.5%."
            )
        return np.where(unusable, np.nan, values)

    def parse(self, column: int) -> Floats:
        """A column's numbers, with NaN where there is none. Only an unclear decimal mark is an error."""
        cells = self.columns[column]
        if not isinstance(cells, list):
            return cells
        decimal = self._decimal(column, cells)
        joined = "".join(cells)
        if "_" not in joined and (decimal == "." or "." not in joined):
            try:
                plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
                return np.fromiter(map(float, plain), float, len(cells))
            except ValueError:
                pass
        if len(signs := currencies(set(cells))) > 1:
            is_other = np.array([bool(currencies([cell]) - {min(signs)}) for cell in cells])
            self.fault(is_other, column, f"the column mixes {listing(sorted(signs))}", "Convert all to one currency.")
        known = {cell: parse_number(cell, decimal) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], dtype=float)

    def _decimal(self, column: int, cells: list[str]) -> str:
        if self.reading.decimal and self.usual_decimal != "stored":
            return self.reading.decimal
        marks = marks_shown(cells, enough=5)
        unclear = np.array([] if marks else ["." in cell or "," in cell for cell in cells], dtype=bool)
        if not marks and unclear.any():
            marks = self._marks_in_file
            if not marks and self.usual_decimal and not any("," in cell for cell in cells):
                return "."
            unclear &= [not math.isnan(parse_number(cell, ".")) for cell in cells]
            if len(marks) != 1:
                self.fault(
                    unclear, column, "it is unclear whether the mark parts decimals or thousands",
                    'Set decimal = "." or decimal = "," in the case file\'s [book], or in read_book.',
                )  # fmt: skip
        return "," if marks == {","} else "."

    @cached_property
    def _marks_in_file(self) -> set[str]:
        texts = (cells[:500] for cells in self.columns if isinstance(cells, list))
        return marks_shown(chain.from_iterable(texts), enough=5000)


def read_table(
    source: Source, role: str, reading: Reading, is_header: Callable[[list[str]], bool] | None = None
) -> Table:
    """Read a table. `role` names a DataFrame in messages; `is_header` spots the header below titles."""
    if isinstance(source, pd.DataFrame | pd.Series):
        table = _from_frame(pd.DataFrame(source), f"the {role} DataFrame", reading, role in _NUMBERED)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"The {role} table is a {type(source).__name__}. Give a file's path or a DataFrame.")
    elif (path := Path(source)).suffix.lower() in (".parquet", ".pq"):
        table = _from_frame(_read_parquet(path), str(path), reading, role in _NUMBERED)
    elif path.suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods"):
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    else:
        grid = split_cells(read_text(path, reading.notes, reading.encoding), str(path))
        table = _from_grid(grid, str(path), reading, is_header)
    if not len(table):
        raise table.error("there are no rows of data", f"Give a header, and the {role} in the rows below it.")
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError as error:
        raise InputError(f"{path}: is not a Parquet file ({error}). Write it again.") from None


def _from_frame(frame: pd.DataFrame, name: str, reading: Reading, is_numbered: bool) -> Table:
    index = frame.index
    counts_rows = index.names == [None] and pd.api.types.is_integer_dtype(index)
    if counts_rows and is_numbered and index.is_unique:
        counts_rows = index.equals(pd.RangeIndex(len(index)))
    parts = [] if counts_rows else [(level or "", index.get_level_values(i)) for i, level in enumerate(index.names)]
    named: list[tuple[Any, Any]] = [*parts, *frame.items()]
    table = Table(
        name, [str(label).strip() for label, _ in named], [_cells(c) for _, c in named], index.tolist(), reading
    )
    table.usual_decimal = "stored"
    return table


def _cells(values: Any) -> Cells:
    is_exact = pd.api.types.is_integer_dtype(values) and not (abs(values) >= 2**53).any()
    if is_exact or pd.api.types.is_float_dtype(values):
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return ["" if missing else str(v).strip() for v, missing in zip(values, pd.isna(values), strict=True)]


def _from_grid(grid: Grid, name: str, reading: Reading, is_header: Callable[[list[str]], bool] | None) -> Table:
    if not grid.rows:
        return Table(name, [], [], [], reading)
    start = _header_place(grid.rows[:60], is_header)
    body, width = grid.rows[start:], max(map(len, grid.rows[start:]))
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in body]
    columns = [[row[place].strip() for row in padded] for place in range(width)]
    columns = [column for column in columns if any(column)]
    table = Table(name, [c[0] for c in columns], [c[1:] for c in columns], grid.numbers[start + 1 :], reading)
    table.usual_decimal = "." if grid.separator == "," else None
    if start:
        table.note(f"the header is in row {grid.numbers[start]}; what stands above it was taken as a title.")
    headed = len(body[0])
    if width > headed:
        overlong = np.array([bool("".join(row[headed:]).strip()) for row in body[1:]], dtype=bool)
        remedy = f"Name every column, and put quotes around cells that contain {grid.separator!r}."
        table.fault(overlong, None, "there are more cells than the header has names", remedy)
        table.raise_faults()
    return table


def _header_place(rows: list[list[str]], is_header: Callable[[list[str]], bool] | None) -> int:
    if is_header is not None:
        for place, row in enumerate(rows):
            if is_header([cell.strip() for cell in row]):
                return place
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(filled).most_common(1)[0][0]
    return next(place for place, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))
