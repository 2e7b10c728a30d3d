"""Pick the times and the values from a table: a text file's, or a pandas object's."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.warning import warn
from ._columns import TEXT, Column, as_names, find, folded, names_a_time
from ._dates import is_clock, is_date, parse_dates, parse_durations, why_not_a_date
from ._numbers import MISSING, DecimalMarks, is_number, parse_numbers
from ._text import Table

_SURELY_TIME = "time", "date", "datetime", "timestamp"


class Choices(NamedTuple):
    """The arguments of `read_observations` that say what to read, and how it is spelled."""

    time: Any = None
    columns: Any = None
    fill_words: Sequence[str] = ()
    decimal: str | None = None
    day_first: bool | None = None


class Picked(NamedTuple):
    """A source's times (numbers, dates or durations), and its columns of numbers."""

    time: Column
    times: np.ndarray
    columns: list[Column]
    named: bool = True


def pick_from_table(table: Table, choices: Choices) -> Picked:
    """Parse the columns that were asked for, and no others."""
    columns = _without_row_numbers(table, choices.time is not None)
    columns = [c._replace(name=c.name or f"column {i + 1}") for i, c in enumerate(columns)]
    names = [column.name for column in columns]
    when = [0]
    if choices.time is not None:
        when = find(names, as_names(choices.time, "time"), "time", table.source)
    else:
        _warn_of_later_time(names, table.source)
    if len(when) == 1 and _is_date_then_clock(columns[when[0] : when[0] + 2]):
        when.append(when[0] + 1)
    if choices.columns is None:
        observed = [i for i in range(len(names)) if i not in when]
    else:
        observed = find(
            names, as_names(choices.columns, "columns"), "columns", table.source
        )
    if not observed:
        raise ValueError(
            f"{table.source} has a time, {names[when[0]]!r}, but no other column."
        )

    marks = DecimalMarks(columns, table.separator, choices.decimal)
    missing = MISSING | {word.lower() for word in choices.fill_words}
    advice = " Correct it, name it as fill_value, or leave its column out of columns."

    def numbers(column: Column) -> Column:
        if column.cells.dtype.kind == "T":
            return column._replace(
                cells=parse_numbers(column, marks.of(column), missing, advice)
            )
        if column.cells.dtype.kind not in "fiub":
            raise column.fault(
                0, "is not a number. Name it as time, or leave it out of columns."
            )
        return column

    time = _joined([columns[i] for i in when])
    times = parse_times(time, marks, choices.day_first)
    return Picked(time, times, [numbers(columns[i]) for i in observed], table.named)


def parse_times(column: Column, marks: DecimalMarks, day_first: bool | None) -> np.ndarray:
    """Numbers, durations or dates, whichever the first cell is."""
    if column.cells.dtype.kind != "T":
        return column.cells
    first = column.cells[0]
    if first.lower() in MISSING or (is_number(first) and first.count(".") < 2):
        return parse_numbers(column, marks.of(column), advice=" Every row needs a time.")
    if is_clock(first):
        return parse_durations(column)
    if not is_date(first):
        raise column.fault(
            0,
            f"is neither a number nor a date such as 2024-01-31.{why_not_a_date(first)} "
            "Correct it, or name another column as time.",
        )
    return parse_dates(column, day_first)


def _warn_of_later_time(names: list[str], source: str) -> None:
    later = [name for name in names[1:] if folded(name) in _SURELY_TIME]
    if later and not names_a_time(names[0]):
        warn(
            f"The first column of {source}, {names[0]!r}, is taken as the time. If that is "
            f"{later[0]!r}, pass time={later[0]!r}."
        )


def _without_row_numbers(table: Table, time_is_named: bool) -> list[Column]:
    """Drop the unnamed count of rows that pandas and R write, unless it is the time."""
    first, *rest = table.columns
    if first.name or not table.named or not rest:
        return table.columns
    cell = str(rest[0].cells[0])
    has_time = (
        time_is_named
        or names_a_time(rest[0].name)
        or (is_date(cell) and not is_number(cell))
    )
    counts = first.cells.dtype.kind == "T" and np.strings.isdecimal(first.cells).all()
    return rest if counts and has_time else table.columns


def _is_date_then_clock(pair: list[Column]) -> bool:
    if len(pair) < 2 or any(column.cells.dtype.kind != "T" for column in pair):
        return False
    day, clock = (column.cells[0] for column in pair)
    return is_date(day) and ":" not in day and is_clock(clock)


def _joined(parts: list[Column]) -> Column:
    """One column from a date and a clock, or from a year, a month, a day and so on."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) > 6:
        raise ValueError(f"time names {len(parts)} columns, but year to second are only 6.")
    texts = [
        np.datetime_as_string(part.cells, "D")
        if part.cells.dtype.kind == "M"
        else part.cells
        for part in parts
    ]
    first, *rest = (text.astype(TEXT) for text in texts)
    glued = (glue + text for glue, text in zip("   ::", rest, strict=False))
    cells = functools.reduce(np.add, glued, first)
    name = ", ".join(part.name for part in parts)
    return Column(name, cells + ":00" if len(parts) == 4 else cells, parts[0].place)
