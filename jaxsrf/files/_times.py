"""The times of a table: from which columns, in what form, and in which zone."""

import functools
import re
import zoneinfo
from typing import Any

import numpy as np

from ._columns import TEXT, Column, ReadOptions, Sheet, folded, words_of
from ._dates import (
    ADVICE,
    CLOCK,
    DATE,
    NUMBER,
    by_format,
    clock_of,
    in_century,
    parse_dates,
)
from ._numbers import MISSING, is_number, numbers_of

#: Hours east of UTC. Where a name has several meanings, it is North America's or Europe's.
ZONES = {
    "UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2,
    "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5,
    "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
    "AEST": 10, "AEDT": 11, "MEZ": 1, "MESZ": 2, "JST": 9, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?")


def is_date(cell: Any) -> bool:
    """Whether this looks like a date, such as 20240131, and not like a clock alone."""
    cell = str(cell)
    return bool(
        re.fullmatch(r"\d{8}", cell) or DATE.fullmatch(cell)
    ) and not CLOCK.fullmatch(cell)


def times_of(
    parts: list[Column], table: Sheet, choices: ReadOptions
) -> tuple[Column, np.ndarray]:
    """These columns as one, and its numbers, durations or dates."""
    column = parts[0]
    if choices.date_format not in (None, NUMBER) and column.cells.dtype.kind not in "MO":
        # strptime would read a clock of 100 as 10:00.
        before = " " if len(parts) > 1 else "^"
        if clock := re.search(f"{before}(%H%M(%S)?)$", str(choices.date_format)):
            padded = np.strings.zfill(_texts(parts[-1]), len(clock[1]))
            parts = [*parts[:-1], parts[-1]._replace(cells=padded)]
        column = _joined(parts, " " * len(parts))
        return _by_given_format(column, str(choices.date_format), choices.origin)
    if len(parts) > 1:
        column = _as_one_date(parts, table)
    if column.cells.dtype.kind != "T":
        return column, column.cells
    first = column.cells[0]
    if first.lower() in MISSING or (is_number(first) and first.count(".") < 2):
        advice = " Every row needs a time. If this line has the names, pass it as header."
        return column, numbers_of(column, table, choices.decimal, advice=advice)
    if CLOCK.fullmatch(first) or CLOCK.fullmatch(f"0:{first}"):
        said = folded(" ".join([column.name, *column.notes]))
        has_no_hours = re.search(r"(?<![:\w])m\w*:s", said) is not None
        clocks = list(map(CLOCK.fullmatch, ("0:" * has_no_hours + column.cells).tolist()))
        if None in clocks:
            raise column.fault(
                clocks.index(None), "is not a time such as 06:30:00, as the first row is."
            )
        return column, np.array(
            [clock_of(clock) for clock in clocks if clock], "timedelta64[us]"
        )
    if {"week", "wk", "kw"} & set(words_of(column.name)) and re.fullmatch(
        r"\d{4}\D\d\d?", first
    ):
        forms = f'"%G{first[4]}%V" or "%Y{first[4]}%m"'
        raise column.fault(0, f"may be a week or a month. Pass date_format={forms}.")
    dates, is_utc = parse_dates(column, choices.day_first, choices.origin)
    return column._replace(is_utc=is_utc), dates


def _texts(part: Column) -> np.ndarray:
    if part.cells.dtype.kind == "M":
        return np.datetime_as_string(part.cells, "D").astype(TEXT)
    return part.cells.astype(TEXT)


def _joined(parts: list[Column], glue: str) -> Column:
    first, *rest = map(_texts, parts)
    cells = functools.reduce(np.add, map(np.add, glue, rest), first)
    return Column(", ".join(part.name for part in parts), cells, parts[0].place)


def _as_one_date(parts: list[Column], table: Sheet) -> Column:
    """From a date or its three parts, and then a clock or its parts."""
    cells, names = ([str(_texts(x)[0]) for x in parts], [folded(x.name) for x in parts])
    days = (
        1 if is_date(cells[0]) or parts[0].cells.dtype.kind == "M" else min(3, len(parts))
    )
    glue = "-" * (days - 1) + " ::"
    joined = _joined(parts, glue)
    has_year = days == 1 or any(re.match(r"\d{4}", x) for x in cells[:days])
    if not has_year and not any(re.match("y|jahr|an", name) for name in names[:days]):
        problem = f'may have no year. Add a column of years, or {ADVICE} or "%m %d %H".'
        raise joined.fault(0, problem)
    if days == 3 and len(cells[0]) == 4 and re.match("d|j|tag|yd", names[1]):
        forms = '"%Y %j %H", "%Y %j %H%M" or "%Y %j %H:%M"'
        raise joined.fault(0, f"may hold a day of the year. Pass date_format={forms}.")
    if days == 2 and not (re.match("m", names[1]) or _texts(parts[1])[0].isalpha()):
        problem = 'may end in a day of the year. Pass date_format="%Y %j" or "%Y %m".'
        numbers = numbers_of(parts[1], table)
        if (
            re.search("d|j|tag|w", names[1])
            or numbers.max() > 12
            or (not table.named and numbers.max() < 12)
        ):
            raise joined.fault(0, problem)
    if len(parts) > days + 3:
        raise ValueError(f"time names {len(parts)} columns, but year to second are only 6.")
    if len(parts) == days + 1 and np.strings.isdecimal(hours := _texts(parts[-1])).all():
        # A lone number is an hour, or if any is long, an hour and its minutes run together.
        width = np.strings.str_len(hours).max()
        digits = np.strings.zfill(hours, width + width % 2).tolist()
        clocks = [":".join([x[:2], x[2:4] or "00", x[4:] or "00"]) for x in digits]
        return _joined(
            [*parts[:-1], parts[-1]._replace(cells=np.array(clocks, TEXT))], glue
        )
    return joined


def _by_given_format(column: Column, form: str, origin: Any) -> tuple[Column, np.ndarray]:
    cells, whole = np.strings.strip(column.cells, "'"), form.strip("'")
    if not re.search("%[YyGcx]", form):
        year = re.search(r"\d{4}", f"{origin} 1900")
        cells, whole = f"{year and year[0]} " + cells, f"%Y {whole}"
    if re.search("%[UVW]", form) and not re.search("%[aAuw]", form):
        cells, whole = cells + " 1", f"{whole} %u"  # a week stands for its Monday
    try:
        dates = by_format(cells, whole)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format is {form!r}, which is no format: {error}") from None
    if (bad := np.isnat(dates)).any():
        advice = " With no year, the dates fall in origin's, or else in 1900." * (
            whole[:3] != form[:3]
        )
        raise column.fault(
            int(bad.argmax()), f"does not fit the date_format {form!r}.{advice}"
        )
    dates = in_century(column, dates, origin) if "%y" in form else dates
    return column._replace(is_utc="%z" in form.lower()), dates


def in_utc(
    column: Column, dates: np.ndarray, zones: Column | str, series: np.ndarray
) -> np.ndarray:
    """Local dates in UTC, by a column of zones or the name of one.

    Rows with the same label in `series` share a clock.
    """
    import pandas

    if dates.dtype.kind != "M" or column.is_utc:
        raise column.fault(0, "is not a local date, so time_zone cannot apply to it.")
    names = np.full(len(dates), zones, TEXT) if isinstance(zones, str) else _texts(zones)
    dates = dates.astype("datetime64[us]")
    for name in np.unique(names).tolist():
        rows, offset = names == name, _OFFSET.fullmatch(name)
        # As the zone of a whole file, CET is the region that keeps summer time.
        is_region = isinstance(zones, str) and name in ("WET", "CET", "EET")
        if offset or (name in ZONES and not is_region):
            minutes = (
                int(offset[1] + "1") * (int(offset[2]) * 60 + int(offset[3] or 0))
                if offset
                else 60 * ZONES[name]
            )
            dates[rows] -= np.timedelta64(minutes, "m")
            continue
        try:
            local, zone = pandas.DatetimeIndex(dates[rows]), zoneinfo.ZoneInfo(name)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"The times' zone is {name!r}, which is neither a column nor a known zone. "
                'Pass one such as "Europe/Oslo", "EST" or "+01:00" as time_zone.'
            ) from None
        # The hour that autumn repeats is summer time until the clock runs back.
        order = slice(None, None, -1 if local[0] > local[-1] else 1)
        frame = pandas.DataFrame({"at": local, "of": series[rows].astype(object)})[order]
        runs_back = frame["at"] < frame.groupby("of")["at"].cummax()
        is_repeat = (frame.duplicated() | runs_back).to_numpy()[order]
        found = local.tz_localize(zone, ambiguous=~is_repeat, nonexistent="NaT")
        if found.hasnans:
            raise column.fault(
                np.flatnonzero(rows)[found.isna().argmax()],
                f"is no time in {name}, whose clocks skipped it. For a logger that ignores "
                'summer time, pass its offset, such as time_zone="+01:00".',
            )
        dates[rows] = found.tz_convert(None).to_numpy("datetime64[us]")
    return dates
