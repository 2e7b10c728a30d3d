"""Pick the times and the values from a table: a text file's, or a pandas object's."""

import re

import numpy as np

from ._columns import (
    TEXT,
    Column,
    Picked,
    ReadOptions,
    Sheet,
    as_names,
    check_no_fills,
    fills_by_column,
    find,
    folded,
    names_a_time,
    without_fills,
)
from ._dates import CLOCK
from ._numbers import MISSING, is_number, numbers_of
from ._times import ZONES, in_utc, is_date, times_of

_SURELY_TIME = "time", "date", "datetime", "timestamp"
_REGIONS = "Africa", "America", "Asia", "Atlantic", "Australia", "Europe", "Pacific"


def pick_from_table(table: Sheet, choices: ReadOptions) -> Picked:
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
    unused = []
    if choices.time is None and (later := _later_time(columns, when[0], table.source)):
        unused, when = when * _labels_rows(columns[when[0]]), [later]
    if len(when) == 1:
        when = _with_date_or_clock(columns, when[0], choices)
    zone = _stated_zone(columns, when) if choices.time_zone is None else choices.time_zone
    is_column = isinstance(zone, int) or (zone and folded(zone) in map(folded, names))
    zones = find(names, [zone], "time_zone", table.source) if is_column else []
    observed = [i for i in range(len(names)) if i not in (*when, *label, *zones, *unused)]
    observed = observed if choices.columns is None else positions("columns")
    if not observed:
        raise ValueError(
            f"{table.source} has a time, {names[when[0]]!r}, but no other column."
        )

    time, times = times_of([columns[i] for i in when], table, choices)
    if choices.time_zone is not None or (
        zone and times.dtype.kind == "M" and not time.is_utc
    ):
        series = columns[label[0]].cells if label else np.zeros(len(times))
        times = in_utc(time, times, columns[zones[0]] if zones else str(zone), series)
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
    values = list(map(numbers, observed))
    check_no_fills(values, [fills[i] for i in observed])
    return Picked(time, times, values, table.named or bool(label), labels)


def _later_time(columns: list[Column], first: int, source: str) -> int | None:
    """The time's column, if the first is not named so and a later one is."""
    later = [
        i
        for i, x in enumerate(columns)
        if i > first
        and (
            folded(x.name) in _SURELY_TIME or (is_date(x.cells[0]) and names_a_time(x.name))
        )
    ]
    name, cells = columns[first][:2]
    if not later or names_a_time(name) or cells.dtype.kind in "MO" or is_date(cells[0]):
        return None
    if _labels_rows(columns[first]) or is_date(columns[later[0]].cells[0]):
        return later[0]
    raise ValueError(
        f"The time of {source} could be its first column or a later one. Pass "
        f"time={name!r} or time={columns[later[0]].name!r}."
    )


def _labels_rows(column: Column) -> bool:
    """Whether it holds words, or counts the rows."""
    cells = column.cells.astype(TEXT)
    if np.strings.isdecimal(cells).all():
        return bool((np.diff(cells.astype(float)) == 1).all())
    return not (
        is_number(cells[0]) or CLOCK.fullmatch(cells[0]) or cells[0].lower() in MISSING
    )


def _stated_zone(columns: list[Column], when: list[int]) -> str | None:
    """The zone in the time's name, or the name of a column of zones."""
    for column in columns:
        if (
            column.cells.dtype.kind == "T"
            and column.cells[0] in ZONES
            and re.search("tz|zone", folded(column.name))
        ):
            return column.name
    said = " ".join(x for i in when for x in (columns[i].name, *columns[i].notes))
    names = "|".join(x for x in ZONES if len(x) > 1)
    offset, region = r"(?:UTC|GMT) ?[+-]\d[\d:]*", "|".join(_REGIONS)
    pattern = rf"{offset}|(?:{region})/[\w/-]+|(?<![A-Za-z])(?:{names})(?![A-Za-z])"
    pattern += r"|(?<=[(\[])(?!L|DT)[A-Z]{1,3}[TZ](?=[)\]])"  # one that in_utc will refuse
    first, *others = dict.fromkeys(re.findall(pattern, said.replace("−", "-")) or [None])
    if others:
        raise columns[when[0]].fault(
            0,
            f'may be in {first} or {others[0]}. Pass time_zone, such as "America/Denver".',
        )
    return first


def _without_row_numbers(table: Sheet, time_is_named: bool) -> list[Column]:
    """Drop the unnamed count of rows that pandas and R write, unless it is the time."""
    first, *rest = table.columns
    if first.name.strip("#") or not table.named or not rest or table.separator is None:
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


def _with_date_or_clock(
    columns: list[Column], time: int, choices: ReadOptions
) -> list[int]:
    """A date's column and its clock's, if the other is beside it or is named as a time."""

    def first(i: int) -> str:
        cells = columns[i].cells
        return str(next(filter(None, cells), "")) if cells.dtype.kind in "TiM" else ""

    def is_day(i: int) -> bool:
        if columns[i].cells.dtype.kind == "M":
            return bool((columns[i].cells == columns[i].cells.astype("M8[D]")).all())
        return is_date(first(i)) and ":" not in first(i)

    if choices.date_format is None or ":" in choices.date_format:
        named = [i for i, x in enumerate(columns) if folded(x.name) in _SURELY_TIME]
        for other in [time + 1] * (time + 1 < len(columns)) + named:
            for day, clock in (time, other), (other, time):
                if CLOCK.fullmatch(first(clock)) and is_day(day):
                    return [day, clock]
    return [time]
