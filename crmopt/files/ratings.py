"""The scale of ratings, and their values at the horizon."""

from dataclasses import dataclass

import numpy as np

from crmopt.arrays import Floats
from crmopt.errors import listing, suggest
from crmopt.files.labels import key, label_key, repeated
from crmopt.files.table import Table

DEFAULT_NAMES = {"d", "def", "default", "defaulted", "defaults", "sd/d", "d/sd"}
_LETTER_GRADES = ["aaa", "aa", "a", "bbb", "bb", "b", "ccc", "cc", "c"]
_MOODYS = {
    "baa": "bbb",
    "ba": "bb",
    "caa": "ccc",
    "ca": "cc",
    "ccc/c": "ccc",
    "caa-c": "ccc",
    "caa/c": "ccc",
    "ccc-c": "ccc",
    "ca-c": "cc",
}
_NOTCHES = {"+": -1, "1": -1, "2": 0, "-": 1, "3": 1}


@dataclass(frozen=True)
class Transitions:
    states: tuple[str, ...]  # default first, then from worst to best
    rows: dict[int, Floats]  # by the state now

    def find(self, rating: str) -> int | None:
        """The state that a rating names: in any letter case, on either agency's scale, or by its letter grade."""
        wanted, grade = label_key(rating), grade_of(rating)
        keys, grades = [label_key(state) for state in self.states], [None, *map(grade_of, self.states[1:])]
        if wanted in keys or wanted in DEFAULT_NAMES:
            return keys.index(wanted) if wanted in keys else 0
        if grade is None:
            return None
        if grades.count(grade) == 1:
            return grades.index(grade)
        holders = [
            state
            for state, own in enumerate(grades)
            if own and (own[0] == grade[0] or (own[0] < grade[0] and keys[state].endswith(("/c", "-c"))))
        ]
        return holders[0] if len(holders) == 1 and keys[holders[0]][-1] not in _NOTCHES else None


def grade_of(name: str) -> tuple[int, int] | None:
    """The letter grade and notch on S&P's or Moody's scale, best first."""
    text, notch = label_key(name).replace(" ", ""), 0
    if text[-1:] in _NOTCHES:
        text, notch = text[:-1], _NOTCHES[text[-1]]
    text = _MOODYS.get(text, text)
    return (_LETTER_GRADES.index(text), notch) if text in _LETTER_GRADES else None


def read_values(table: Table, transitions: Transitions) -> tuple[Floats, Floats]:
    """Each state's value and the standard deviation of that value. The default state's may be NaN."""
    names = [key(name) for name in table.header]
    value = next((names.index(name) for name in ("value", "values", "price") if name in names), None)
    if value is None and len(names) == 2 and not names[1].strip("0"):  # an unnamed Series
        value = 1
    sd = next((names.index(name) for name in ("sd", "value_sd", "std", "stdev") if name in names), None)
    others = [place for place in range(len(names)) if place not in (value, sd)]
    if value is None or not others:
        raise table.error("the columns are not rating and value", "Give those two, and sd if values are random.")
    rating = next((place for place in others if names[place] == "rating"), others[0])

    if unused := [table.header[place] for place in others if place != rating]:
        table.note(f"these columns are not used: {listing(unused)}.")
    ratings = table.text(rating)
    found = [transitions.find(name) for name in ratings]
    states = np.array([-1 if state is None else state for state in found])
    amounts = table.numbers(value)
    spreads = np.zeros(len(table)) if sd is None else np.nan_to_num(table.numbers(sd, required=False))
    if (states < 0).any():
        remedy = suggest(ratings[int(np.argmin(states))], transitions.states)
        table.fault(states < 0, rating, "this rating is not in the transition matrix", remedy)
    table.fault(repeated(states.tolist()) & (states >= 0), rating, "the rating appears twice", "Keep one row.")
    table.fault((amounts < 0) | ((amounts == 0) & (states != 0)), value, "a value must be positive", "Correct it.")
    table.fault(spreads < 0, sd, "a standard deviation is negative", "Correct it.")
    table.raise_faults()
    if missing := [name for state, name in enumerate(transitions.states) if state and state not in found]:
        raise table.error(f"there is no value for {listing(missing)}", "Add a row for every rating.")
    values, sds = np.full(len(transitions.states), np.nan), np.zeros(len(transitions.states))
    values[states], sds[states] = amounts, spreads
    return values, sds
