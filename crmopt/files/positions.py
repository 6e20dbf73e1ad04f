"""The positions table: which column means what, and the columns that every book has."""

from collections.abc import Mapping

import numpy as np

from crmopt.arrays import Floats, Mask
from crmopt.errors import InputError, listing, suggest
from crmopt.files.labels import SPREADSHEET_ERROR, TOTAL, key, repeated, unify
from crmopt.files.numbers import BLANK_WORDS
from crmopt.files.sources import read_table
from crmopt.files.table import Reading, Source, Table

SYNONYMS = {
    "id": "number position position_id loan_id facility_id trade_id instrument_id",
    "obligor": "obligor_id counterparty counterparty_id borrower borrower_id issuer issuer_id",
    "exposure": "ead notional exposure_at_default market_value amount balance outstanding",
    "pd": "probability_of_default default_probability default_prob",
    "rating": "credit_rating grade",
    "lgd": "loss_given_default",
    "lgd_sd": "lgd_std lgd_stdev lgd_volatility",
    "factor": "driver credit_driver",
    "loading": "factor_loading beta",
    "correlation": "asset_correlation rho r2 rsq r_squared",
    "return": "expected_return",
    "lower": "lower_limit",
    "upper": "upper_limit",
}
_PREFIXES = ("loading_", "loss_sd_", "loss_")
_NO_NAME = BLANK_WORDS | {"n/a", "#n/a", "n.a.", "nan", "none", "null"}


class Positions:
    """The table with its columns assigned. Faults are recorded on the table, and raised together."""

    def __init__(self, source: Source, renames: Mapping[str, str], reading: Reading) -> None:
        renames = {name if name.startswith(_PREFIXES) else key(name): to for name, to in renames.items()}
        for name in renames:
            if name not in SYNONYMS and not name.startswith(_PREFIXES):
                raise InputError(f"[book.columns] maps {name!r}, which has no meaning. {suggest(name, SYNONYMS)}")
        exposure_names = {key(renames.get("exposure", "exposure")), *SYNONYMS["exposure"].split()}
        self.table: Table = read_table(
            source, "positions", reading, lambda row: len(row) > 1 and any(key(c) in exposure_names for c in row)
        )
        self.column_of = self._assign(renames)
        if "exposure" not in self.column_of:
            raise self.table.error(
                f"there is no exposure column among {listing(map(repr, self.table.header), 12)}",
                'Name it exposure, or map it in the case file: [book.columns] exposure = "its name".',
            )
        self._drop_totals_row()
        self._find_error_cells()

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.column_of

    def __len__(self) -> int:
        return len(self.table)

    def note(self, text: str) -> None:
        self.table.reading.notes.append(text)

    def fault(self, where: Mask, meaning: str, cause: str, remedy: str) -> None:
        self.table.fault(where, self.column_of.get(meaning), cause, remedy)

    def text(self, meaning: str) -> list[str]:
        return self.table.text(self.column_of[meaning]) if meaning in self else [""] * len(self)

    def numbers(self, meaning: str, *, required: Mask | bool = True, infinite: bool = False) -> Floats:
        if meaning not in self:
            return np.full(len(self), np.nan)
        return self.table.numbers(self.column_of[meaning], required=required, infinite=infinite)

    def fractions(self, meaning: str, what: str, *, required: Mask | bool = True) -> Floats:
        values = self.numbers(meaning, required=required)
        wrong = (values < 0) | (values > 1)
        self.fault(wrong, meaning, f"{what} must lie between 0 and 1", "Write 2% as 0.02, or with its % sign.")
        return np.where(wrong, np.nan, values)

    def suffixes(self, prefix: str) -> list[str]:
        """The NAME of every column called prefix + NAME."""
        longer = tuple(other for other in _PREFIXES if other != prefix and other.startswith(prefix))
        return [m[len(prefix) :] for m in self.column_of if m.startswith(prefix) and not m.startswith(longer)]

    def ids(self) -> list[str]:
        if "id" not in self:
            self.note("No id column: positions are numbered from 1 in the order of their rows.")
            return [str(number + 1) for number in range(len(self))]
        ids = self.text("id")
        blank = np.array([not name for name in ids])
        self.fault(blank, "id", "the id is missing", "Give every position one.")
        remedy = "Give every position its own id; positions of one name share an `obligor`."
        self.fault(repeated(ids) & ~blank, "id", "the id appears more than once", remedy)
        return ids

    def obligors(self, ids: list[str]) -> list[str]:
        """Each position's obligor. Where the cell is blank, the position's id stands in."""
        if "obligor" not in self:
            return ids
        names = ["" if name.casefold() in _NO_NAME else name for name in unify(self.text("obligor"))]
        if blank := names.count(""):
            self.note(f"{blank:,} positions name no obligor: their ids stand in as the obligor.")
        return [name or own for name, own in zip(names, ids, strict=True)]

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = (self.numbers(side, required=False, infinite=True) for side in ("lower", "upper"))
        wrong = (lower > upper) | (lower == np.inf)
        self.fault(wrong, "lower", "the lower limit lies above the upper one", "Swap or correct them.")
        self.fault(upper == -np.inf, "upper", "the upper limit is minus infinity", "Correct it.")
        return lower, upper

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Every column that can group positions: those with no meaning, and the rating and factor."""
        table, taken = self.table, set(self.column_of.values())
        free = [place for place, name in enumerate(table.header) if name and place not in taken]
        if free:
            self.note(f"Read as labels only: {listing((table.header[place] for place in free), 20)}.")
        labels = {table.header[place]: tuple(unify(table.text(place))) for place in free}
        for meaning in ("rating", "factor", "obligor", "id"):
            if meaning in self:
                names = self.text(meaning) if meaning == "id" else unify(self.text(meaning))
                labels[meaning] = labels[table.header[self.column_of[meaning]] or meaning] = tuple(names)
        return labels

    def _assign(self, renames: Mapping[str, str]) -> dict[str, int]:
        table = self.table
        keys = [key(name) for name in table.header]
        twice = repeated(keys) & np.array([bool(name) for name in keys])
        if twice.any():
            raise table.error(f"the column {table.header[int(np.argmax(twice))]!r} appears twice", "Keep one.")
        column_of = {}
        for meaning, name in renames.items():
            if key(name) not in keys:
                raise table.error(f"there is no column {name!r} to use as {meaning}", suggest(name, table.header))
            column_of[meaning] = keys.index(key(name))
        for meaning, synonyms in SYNONYMS.items():
            free = [place for place in range(len(keys)) if place not in column_of.values()]
            found = [p for p in free if keys[p] == meaning] or [p for p in free if keys[p] in synonyms.split()]
            if meaning in column_of or not found:
                continue
            if len(found) > 1:
                raise table.error(
                    f"the columns {listing(repr(table.header[place]) for place in found)} all look like {meaning}",
                    f'Choose in the case file: [book.columns] {meaning} = "{table.header[found[0]]}".',
                )
            column_of[meaning] = found[0]
            if keys[found[0]] != meaning:
                self.note(f"The column {table.header[found[0]]!r} was read as {meaning}.")
        for place, name in enumerate(table.header):
            prefix = next((prefix for prefix in _PREFIXES if keys[place].startswith(prefix)), None)
            if prefix and place not in column_of.values():
                column_of.setdefault(prefix + name[len(prefix) :].strip(), place)
        if "id" not in column_of and not table.header[0]:
            column_of["id"] = 0  # an unnamed index
        return column_of

    def _find_error_cells(self) -> None:
        """Read as a name, a spreadsheet's #REF! would tie unrelated positions together."""
        table, meanings = self.table, {place: meaning for meaning, place in self.column_of.items()}
        for place, cells in enumerate(table.columns):
            if not isinstance(cells, list) or "#" not in "".join(cells):
                continue
            is_error = np.array([bool(SPREADSHEET_ERROR.fullmatch(cell)) for cell in cells])
            if meanings.get(place) == "obligor":
                is_error &= np.array(cells) != "#N/A"  # a lookup that found no obligor counts as a blank
            if meanings.get(place) in ("id", "obligor", "factor"):
                table.fault(is_error, place, "this is a spreadsheet's error, not a name", "Correct its formula.")
            elif place not in meanings and is_error.any():
                table.note(f"{is_error.sum():,} error cells in the column {table.header[place]!r} count as blanks.")
                table.columns[place] = ["" if wrong else cell for cell, wrong in zip(cells, is_error, strict=True)]

    def _drop_totals_row(self) -> None:
        """A company may be called Total, so a row counts as one only if it also adds up others."""
        table = self.table
        texts = [cells for cells in table.columns if isinstance(cells, list) and _may_hold_total(cells)]
        suspects = sorted({row for cells in texts for row, cell in enumerate(cells) if TOTAL.search(cell)})
        if not suspects or len(suspects) > len(self) / 2:
            return
        exposure = np.nan_to_num(table.parse(self.column_of["exposure"]))
        is_total = np.zeros(len(self), bool)
        for row, previous in zip(suspects, [-1, *suspects], strict=False):
            above, others = exposure[previous + 1 : row], np.delete(exposure, [row, *np.flatnonzero(is_total)])
            is_rated = any(self.text(meaning)[row] for meaning in ("pd", "rating"))
            parts = [part for part in (above, others) if len(part) > is_rated]
            is_total[row] = any(np.isclose(exposure[row], part.sum(), rtol=0.005) for part in parts)
        if np.flatnonzero(is_total).tolist() == [len(self) - 1]:
            table.note(f"row {table.rows[-1]} totals the exposures above it, and is not a position.")
            table.keep_rows(~is_total)
        else:
            table.fault(is_total, None, "this looks like a total of other rows", "Remove it, or rename the position.")


def _may_hold_total(cells: list[str]) -> bool:
    text = "\n".join(cells).lower()
    return any(word in text for word in ("total", "sum", "gesamt"))
