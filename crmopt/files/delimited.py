"""Text files of delimited cells: their encoding, their separator, and the rows as the user sees them."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from crmopt.errors import InputError
from crmopt.files.limits import check_size

_SEPARATORS = ";\t|,"  # a tie goes to the first: the comma may be a decimal mark
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\r?$')
_DEFUSED = re.compile(r"'+[=+@\t\r-]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[str, ...]]
    numbers: list[int]
    separator: str = ""


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size, "bytes")
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot be read ({error.strerror or error}). Check the path; "
        "in a case file, paths are relative to that file."
    )


def read_text(path: Path, notes: list[str], encoding: str | None = None) -> str:
    data = read_bytes(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and (start := data[:400]).count(0) > len(start) / 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for attempt in [marked] if marked else ["utf-8", encoding or "cp1252"]:
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f"The encoding {attempt!r} is not known. Use one such as 'cp1250'.") from None
        if "\0" in text:
            break
        if attempt == "cp1252" and encoding is None:
            notes.append(
                f"{path.name} is not UTF-8, so it was read as Windows-1252. If names look wrong, set `encoding`."
            )
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(f"{path}: is not text in a known encoding. Save it as UTF-8, or set `encoding`.")


def split_cells(text: str, name: str) -> Grid:
    check_size(name, text.count("\n"), "rows")
    stream = io.StringIO(text, newline="")
    declared = _SEPARATOR_LINE.match(stream.readline().rstrip("\n"))
    if not declared:
        stream.seek(0)
    separator = declared[1] if declared else _guess_separator(text)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    rows, numbers, multiline, line = [], [], [], 0
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(tuple(row))  # which, unlike lists, the garbage collector stops visiting
                numbers.append(line + 1 + bool(declared))
                if reader.line_num > line + 1:
                    multiline.append((row, numbers[-1]))
            line = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, row {line + 1}: {error}. Check for a quote that is never closed.") from None
    width = max(map(len, rows), default=0)
    for row, number in multiline:
        if any(re.search(r"[\r\n]", cell) and cell.count(separator) >= max(width - 1, 1) for cell in row):
            raise InputError(f"{name}, row {number}: a quote here swallows the rows below it. Close or remove it.")
    if "'" in text and _DEFUSED.search(text):
        rows = [tuple(cell[1:] if _DEFUSED.match(cell) else cell for cell in row) for row in rows]
    return Grid(rows, numbers, separator)


def defused(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula. `split_cells` takes it off again."""
    return f"'{text}" if _DEFUSED.match(f"'{text}") else text


def _guess_separator(text: str) -> str:
    """The separator that cuts most of the first lines into the same number of cells."""
    lines = list(islice((line for line in io.StringIO(text, newline=None) if line.strip()), 60))

    def agreement(separator: str) -> int:
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        cut = [row for row in rows if len(row) > 1]
        # One column of decimal commas under a plain header is not a table of two columns.
        if not cut or (len(cut) < len(rows) and not any(re.search(r"[^\W\d_eE]", "".join(r)) for r in cut)):
            return 0
        widths = Counter(map(len, cut))
        return len(cut) + max(widths.values())

    return max(_SEPARATORS, key=agreement)
