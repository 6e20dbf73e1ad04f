"""Sheets of workbooks. ``book.xlsx#Name`` names one."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from crmopt.errors import InputError, listing, suggest
from crmopt.files.delimited import Grid, unreadable
from crmopt.files.limits import check_size
from crmopt.files.xlsx_parts import check_unpacked, error_cells

_WORKBOOK = re.compile(r"(.*?\.(?:xlsx|xlsm|xlsb|xls|ods))(?:#(.+))?", re.IGNORECASE | re.DOTALL)
STORED_FRACTION = re.compile(r"-?\d+e-\d+")


def split_sheet(path: Path) -> tuple[Path, str | None] | None:
    """The file and the sheet that it names, if the path is a workbook's."""
    parts = _WORKBOOK.fullmatch(str(path))
    return parts and (Path(parts[1]), parts[2])


def sheet_names(path: Path) -> list[str]:
    with _opened(path) as book:
        return list(book.sheet_names)


def read_sheet(path: Path, sheet: str | None, role: str) -> tuple[str, Grid]:
    """The sheet asked for; else the only one, or the one named after the table's role."""
    with _opened(path) as book:
        names = {name.strip().casefold().replace("_", " "): name for name in book.sheet_names}
        found = names.get((sheet or role).strip().casefold().replace("_", " "))
        if found is None and sheet is not None:
            raise InputError(f"{path}: there is no sheet {sheet!r}. {suggest(sheet, names.values())}")
        if found is None:
            filled = [name for name in names.values() if book.get_sheet_by_name(name).height] or list(names.values())
            if len(filled) != 1:
                raise InputError(
                    f"{path}: it is unclear which of the sheets {listing(filled)} holds the {role}. "
                    f'Name it after a #, as in "{path.name}#{filled[0]}".'
                )
            found = filled[0]
        rows = [tuple(map(_text, row)) for row in book.get_sheet_by_name(found).to_python(skip_empty_area=False)]
        for row, column, text in error_cells(path, found) if zipfile.is_zipfile(path) else []:
            rows[row] = (*rows[row][:column], text, *rows[row][column + 1 :])
    numbers = [number for number, row in enumerate(rows, 1) if "".join(row).strip()]
    return f"{path}#{found}", Grid([rows[number - 1] for number in numbers], numbers)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        check_size(path, path.stat().st_size, "bytes")
        if zipfile.is_zipfile(path):
            check_unpacked(path)
        with CalamineWorkbook.from_path(path) as book:
            yield book
    except OSError as error:
        raise unreadable(path, error) from None
    except (CalamineError, zipfile.BadZipFile, ParseError) as error:
        raise InputError(f"{path}: is not a readable workbook ({error}). Save it again, with no password.") from None


def _text(cell: object) -> str:
    """A stored number is written with no decimal mark, so that it reads the same whichever the text cells use."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, float):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(cell)
