"""Transition matrices, as they are published."""

from collections.abc import Sequence

import numpy as np

from crmopt.arrays import Floats
from crmopt.errors import listing
from crmopt.files.labels import TOTAL, label_key
from crmopt.files.matrix import labelled_rows
from crmopt.files.numbers import parse_number
from crmopt.files.ratings import DEFAULT_NAMES, Transitions, grade_of
from crmopt.files.table import Table

_ROUNDING = 2e-3  # a published row may miss 1 by this much
_UNRATED_NAMES = {"nr", "n.r.", "n/r", "wr", "not rated", "unrated", "withdrawn", "wd"}


def label_states(table: Table, states: Sequence[str] | None) -> None:
    """Give a matrix that has only numbers the names of its rows and columns."""
    is_bare = not any(map(label_key, table.header)) or not np.isnan(table.parse(0)).all()
    header = [parse_number(name.replace(",", "."), ".") for name in table.header]
    if states is None:
        if is_bare and not {label_key(name) for name in table.header[1:]} & set(map(label_key, table.text(0))):
            raise table.error(
                "the rows have no labels",
                'Label the matrix, or name its states in the case file: [book] states = ["AAA", ..., "D"].',
            )
        return
    if not is_bare or len(states) != len(header):
        raise table.error(
            f"{len(states)} states are given, but the matrix is not {len(states)} columns of numbers alone",
            "Give one state for each column, and only for a matrix with no labels.",
        )
    is_numbered = any(header == list(range(first, first + len(header))) for first in (0, 1))
    if np.isnan(header).any() and list(map(label_key, table.header)) != list(map(label_key, states)):
        raise table.error(f"its header, {listing(table.header)}, differs from the states given", "Make them agree.")
    if not is_numbered and not np.isnan(header).any():  # there is no header: that was the first row
        table.columns = [[name, *table.text(place)] for place, name in enumerate(table.header)]
        table.rows = [1, *table.rows]
    rated = [state for state in states if label_key(state) not in _UNRATED_NAMES]
    alive = [state for state in rated if label_key(state) not in DEFAULT_NAMES]
    starts = next((list(names) for names in (states, rated, alive) if len(names) == len(table)), None)
    if starts is None:
        raise table.error(f"it has {len(table)} rows for {len(states)} states", "Give a row for every rating.")
    table.header, table.columns = ["rating", *states], [starts, *table.columns]


def _drop_totals_columns(table: Table) -> None:
    for place in reversed(range(1, len(table.header))):
        if TOTAL.fullmatch(table.header[place]):
            table.note(f"the column {table.header.pop(place)!r} is not a state.")
            del table.columns[place]


def _drop_empty_rows(table: Table) -> None:
    """Headings such as One-year, and a default row with nothing in it."""
    cells = np.column_stack([table.parse(place) for place in range(len(table.header))])[:, 1:]
    is_blank = np.all([table.blanks(place) for place in range(1, len(table.header))], axis=0)
    names, known = [label_key(name) for name in table.text(0)], set(map(label_key, table.header[1:]))
    is_heading = is_blank & np.array([name not in known for name in names])
    is_void = (is_blank | (cells == 0).all(axis=1)) & np.isin(names, list(DEFAULT_NAMES | _UNRATED_NAMES))
    if (dropped := is_heading | is_void).any():
        table.note(f"these rows hold no transitions: {listing(np.array(table.text(0))[dropped])}.")
        table.keep_rows(~dropped)


def read_transitions(table: Table) -> Transitions:
    _drop_totals_columns(table)
    _drop_empty_rows(table)
    starts, ends, matrix = labelled_rows(table)
    stays = np.array([[label_key(start) == label_key(end) for end in ends] for start in starts])
    table.fault((stays & np.isnan(matrix)).any(axis=1), 0, "the entry for keeping this rating is blank", "Fill it in.")
    if blanks := int(np.isnan(matrix).sum()):
        table.note(f"{blanks:,} blank entries were taken as 0.")
        matrix = np.nan_to_num(matrix)
    for place in range(len(ends)):
        table.fault(matrix[:, place] < 0, place + 1, "a probability is negative", "Correct it.")
    column_of = {label_key(end): place for place, end in enumerate(ends)}
    default = _default_column(table, starts, ends, matrix)
    column_of |= dict.fromkeys(DEFAULT_NAMES, default)
    own = np.array([column_of.get(label_key(start), -1) for start in starts])
    table.fault(own < 0, 0, "this rating has no column", "Give every rating both a row and a column.")
    table.raise_faults()

    is_state = [p in own or p == default or grade_of(e) or label_key(e) in _UNRATED_NAMES for p, e in enumerate(ends)]
    matrix = _as_probabilities(
        table, matrix, own, [end for end, known in zip(ends, is_state, strict=True) if not known]
    )
    unrated = [place for place, end in enumerate(ends) if label_key(end) in _UNRATED_NAMES]
    rated = ~np.isin(own, unrated)
    if unrated:
        matrix[:, unrated] = 0
        table.fault(rated & ~matrix.any(axis=1), 0, "the whole row is not rated", "Remove the row.")
        table.raise_faults()
        matrix[rated] /= matrix[rated].sum(axis=1, keepdims=True)
        table.note(f"the column {ends[unrated[0]]!r} was spread over the other states in proportion.")

    alive = [place for place in range(len(ends)) if place != default and place not in unrated]
    pds = {int(column): row[default] for column, row in zip(own, matrix, strict=True)}
    order = [default, *_worst_first(table, alive, ends, pds)]
    rows = {order.index(column): row[order] for column, row in zip(own[rated], matrix[rated], strict=True)}
    return Transitions(tuple(ends[place] for place in order), {0: np.eye(len(order))[0], **rows})


def _default_column(table: Table, starts: list[str], ends: list[str], matrix: Floats) -> int:
    row_of = {label_key(start): row for start, row in zip(starts, matrix, strict=True)}
    keys = {place: label_key(end) for place, end in enumerate(ends) if label_key(end) not in _UNRATED_NAMES}
    named = [place for place, name in keys.items() if name in DEFAULT_NAMES]
    # On a scale that runs A, B, C, D, E, the state D is one that obligors leave again.
    absorbing = [p for p, name in keys.items() if name not in row_of or not np.delete(row_of[name], p).any()]
    found = [place for place in named if place in absorbing]
    if not found and len(absorbing) == 1 and grade_of(ends[absorbing[0]]) is None:
        found = absorbing
        table.note(f"{ends[found[0]]!r} is the one state that is never left, so it was taken as default.")
    if len(found) != 1 or len(keys) < 2:
        raise table.error(
            "it is not clear which column is the default state",
            "Give one column named Default, whose row, if it has one, stays in default.",
        )
    return found[0]


def _as_probabilities(table: Table, matrix: Floats, own: np.ndarray, strangers: list[str]) -> Floats:
    sums = matrix.sum(axis=1)
    scale = float(10 ** np.round(np.log10(max(np.median(sums), 1e-9)))) if sums.any() else 1.0
    is_usual = (sums > 0.8 * scale) & (sums < 1.02 * scale)
    are_counts = not (matrix % 1).any() and is_usual.mean() <= 0.5 + 0.4 * (scale not in (1, 100))
    if strangers and (are_counts or scale > 100):  # counts have no sum that would show a column too many
        raise table.error(f"these counts have columns that are no rating: {listing(strangers)}", "Remove those.")
    if are_counts:
        table.fault(sums == 0, 0, "the row counts no obligor", "Remove that rating, or give its transitions.")
        table.raise_faults()
        table.note("the entries are whole numbers with no common sum, and were read as counts.")
        return np.asarray(matrix / sums[:, None])
    scale = scale if scale in (1, 100, 1000, 10_000) else 100.0 if scale > 1 else 1.0
    miss = 1 - sums / scale
    for row in np.flatnonzero(np.abs(miss) > _ROUNDING):
        cause = f"the row adds up to {sums[row]:.6g}, not {scale:g}"
        table.fault(np.arange(len(miss)) == row, 0, cause, "Add what is missing, such as a not-rated column NR.")
    table.raise_faults()
    if np.abs(miss).max() > 1e-9:
        table.note(
            f"rows miss 100% by up to {np.abs(miss).max():.2g} from rounding; "
            "the chance of keeping the rating absorbs that."
        )
    matrix = matrix / scale
    rows = np.arange(len(matrix))
    matrix[rows, np.where(matrix[rows, own] > _ROUNDING, own, matrix.argmax(axis=1))] += miss
    return matrix


def _worst_first(table: Table, alive: list[int], ends: list[str], pds: dict[int, float]) -> list[int]:
    """The copula needs the states in order of quality, whatever order the columns have."""
    grades = [grade_of(ends[place]) for place in alive]
    if None not in grades and len(set(grades)) == len(grades):
        return sorted(alive, key=lambda place: grade_of(ends[place]) or (0, 0), reverse=True)
    if not all(place in pds for place in alive):
        table.note("the states were taken to run from best to worst, as the columns do.")
        return alive[::-1]
    listed = alive[::-1] if pds[alive[0]] <= pds[alive[-1]] else alive
    order = sorted(listed, key=lambda place: -pds[place])
    table.note(f"the states were ranked by default probability, best first: {listing(ends[p] for p in order[::-1])}.")
    return order
