"""What the workbook reader does not tell of an .xlsx file: its unpacked size, and its error cells."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from crmopt.files.limits import check_size

_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_PLACE = re.compile(r"([A-Z]+)(\d+)")


def check_unpacked(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist()), "unpacked bytes", "Save it as CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    extent = _EXTENT.search(sheet.read(4096))
                if extent:  # the reader takes memory for the whole rectangle
                    cells = _column_number(extent[1].decode()) * int(extent[2])
                    check_size(path, cells, "cells", "Delete stray cells far from the table.")


def error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Row and column from 0, and a text such as #DIV/0!. The reader gives these cells as blanks."""
    with zipfile.ZipFile(path) as archive:
        if (part := _part_of(archive, sheet)) is None or b't="e"' not in archive.read(part):
            return
        with archive.open(part) as content:
            for _, element in ElementTree.iterparse(content):
                if element.get("t") == "e" and (place := _PLACE.fullmatch(element.get("r", ""))):
                    if text := element.findtext("{*}v"):  # with no saved value it is a blank, like any formula
                        yield int(place[2]) - 1, _column_number(place[1]) - 1, text
                elif element.tag.endswith("row"):
                    element.clear()


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str | None:
    indexes, names = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"), archive.namelist()
    if not set(indexes) <= set(names):
        return None
    sheets, links = (ElementTree.fromstring(archive.read(index)) for index in indexes)
    entries = [entry for entry in sheets.iterfind(".//{*}sheet") if entry.get("name") == sheet]
    ids = [value for entry in entries for name, value in entry.items() if name.endswith("}id")]
    targets = [link.get("Target", "") for link in links if link.get("Id") in ids]
    return next((name for target in targets for name in (f"xl/{target}", target[1:]) if name in names), None)


def _column_number(letters: str) -> int:
    return int(sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters))))
