"""A table that knows where each cell came from."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from crmopt.arrays import Floats, Mask
from crmopt.errors import InputError, listing
from crmopt.files.numbers import BLANK_WORDS, currencies, marks_shown, parse_number, parse_numbers

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series
Cells = list[str] | Floats

_MOST_FAULTS = 20
_LARGEST = 1e30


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
        if len(signs := currencies(cells)) > 1:
            is_other = np.array([bool(currencies([cell]) - {min(signs)}) for cell in cells])
            self.fault(is_other, column, f"the column mixes {listing(sorted(signs))}", "Convert all to one currency.")
        return parse_numbers(cells, decimal)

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
