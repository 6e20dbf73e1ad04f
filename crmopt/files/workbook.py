"""Sheets of workbooks. ``book.xlsx#Name`` names one."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from crmopt.errors import InputError, listing, suggest
from crmopt.files.delimited import Grid, unreadable
from crmopt.files.limits import check_size

_WORKBOOK = re.compile(r"(.*?\.(?:xlsx|xlsm|xlsb|xls|ods))(?:#(.+))?", re.IGNORECASE | re.DOTALL)
_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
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
    numbers = [number for number, row in enumerate(rows, 1) if "".join(row).strip()]
    return f"{path}#{found}", Grid([rows[number - 1] for number in numbers], numbers)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        check_size(path, path.stat().st_size, "bytes")
        if zipfile.is_zipfile(path):
            _check_unpacked(path)
        with CalamineWorkbook.from_path(path) as book:
            yield book
    except OSError as error:
        raise unreadable(path, error) from None
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is not a readable workbook ({error}). Save it again, with no password.") from None


def _check_unpacked(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist()), "unpacked bytes", "Save it as CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    extent = _EXTENT.search(sheet.read(4096))
                if extent:  # the reader takes memory for the whole rectangle
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(extent[1][::-1]))
                    check_size(path, width * int(extent[2]), "cells", "Delete stray cells far from the table.")


def _text(cell: object) -> str:
    """A stored number is written with no decimal mark, so that it reads the same whichever the text cells use."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, float):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(cell)
