"""Pick the times and the values from a table: a text file's, or a pandas object's."""

import numpy as np

from .._inputs.warning import warn
from ._columns import (
    TEXT,
    Choices,
    Column,
    Picked,
    Table,
    as_names,
    find,
    folded,
    names_a_time,
)
from ._dates import CLOCK
from ._fills import fills_by_column, without_fills
from ._numbers import MISSING, is_number, numbers_of
from ._times import in_utc, is_date, times_of, warn_of_zones

_SURELY_TIME = "time", "date", "datetime", "timestamp"


def pick_from_table(table: Table, choices: Choices) -> Picked:
    """Parse the columns that were asked for, and no others."""
    columns = _without_row_numbers(table, choices.time is not None)
    columns = [c._replace(name=c.name or f"column {i + 1}") for i, c in enumerate(columns)]
    names = [column.name for column in columns]

    def positions(argument: str) -> list[int]:
        wanted = as_names(getattr(choices, argument), argument)
        advice = " If the names are on another line, pass it as header." * bool(
            table.separator
        )
        return find(names, wanted, argument, table.source, advice)

    label = [] if choices.variable is None else positions("variable")[:1]
    when = positions("time") if choices.time is not None else [int(label == [0])]
    if choices.time is None:
        _warn_of_later_time(columns[when[0] :], table.source)
    if len(when) == 1 and _is_date_then_clock(columns[when[0] : when[0] + 2], choices):
        when.append(when[0] + 1)
    zone = choices.time_zone
    is_column = isinstance(zone, int) or (zone and folded(zone) in map(folded, names))
    zones = positions("time_zone") if is_column else []
    observed = [i for i in range(len(names)) if i not in (*when, *label, *zones)]
    observed = observed if choices.columns is None else positions("columns")
    if not observed:
        raise ValueError(
            f"{table.source} has a time, {names[when[0]]!r}, but no other column."
        )

    time, times = times_of([columns[i] for i in when], table, choices)
    if zone is not None:
        series = columns[label[0]].cells if label else np.zeros(len(times))
        times = in_utc(time, times, columns[zones[0]] if zones else str(zone), series)
    elif times.dtype.kind == "M" and not time.is_utc:
        warn_of_zones(columns)
    fills = fills_by_column(choices.fill_value, names, table.source)

    def numbers(i: int) -> Column:
        advice = " Correct it, name it as fill_value, or leave its column out of columns."
        if is_date(first := columns[i].cells[0]) and not is_number(str(first)):
            advice = (
                " Name it as time, or if it is not the rows' time, leave it out of columns."
            )
        cells = numbers_of(
            columns[i], table, choices.decimal, MISSING | fills[i].words, advice
        )
        if cells.dtype.kind not in "fiub":
            raise columns[i].fault(
                0, "is not a number. Name it as time, or leave it out of columns."
            )
        return without_fills(columns[i]._replace(cells=cells), fills[i])

    labels = (
        columns[label[0]]._replace(cells=columns[label[0]].cells.astype(TEXT))
        if label
        else None
    )
    return Picked(
        time, times, list(map(numbers, observed)), table.named or bool(label), labels
    )


def _warn_of_later_time(columns: list[Column], source: str) -> None:
    first, *rest = columns
    later = [
        x.name
        for x in rest
        if folded(x.name) in _SURELY_TIME or (is_date(x.cells[0]) and names_a_time(x.name))
    ]
    if later and not names_a_time(first.name):
        warn(
            f"The first column of {source}, {first.name!r}, is taken as the time. If "
            f"that is {later[0]!r}, pass time={later[0]!r}."
        )


def _without_row_numbers(table: Table, time_is_named: bool) -> list[Column]:
    """Drop the unnamed count of rows that pandas and R write, unless it is the time."""
    first, *rest = table.columns
    if first.name or not table.named or not rest or table.separator is None:
        return table.columns
    cell, numbers = str(rest[0].cells[0]), first.cells
    has_time = (
        time_is_named
        or names_a_time(rest[0].name)
        or (is_date(cell) and not is_number(cell))
    )
    is_text = numbers.dtype.kind == "T"
    counts = (
        np.strings.isdecimal(numbers) if is_text else (numbers % 1 == 0) & (numbers >= 0)
    )
    return rest if counts.all() and has_time else table.columns


def _is_date_then_clock(pair: list[Column], choices: Choices) -> bool:
    if len(pair) < 2 or pair[0].cells.dtype.kind not in "Ti":
        return False
    day, clock = str(pair[0].cells[0]), str(next(filter(None, pair[1].cells), ""))
    is_asked = choices.date_format is None or ":" in choices.date_format
    return is_asked and is_date(day) and ":" not in day and bool(CLOCK.fullmatch(clock))
