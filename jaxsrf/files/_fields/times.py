"""The time of a member, and which rows of a table are of that time."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ..._base.dates import full_unit, microseconds_in
from ..._observations.conventions import attribute, role_of
from .._columns import Column, ReadOptions, Sheet, folded
from .._series import decoded_times, texts_of
from .._tables import pick_from_table
from .._timeline import timeline

USUAL_WINDOW = 3.0  # hours
_DATE = re.compile(
    r"(\d{1,4})-(\d\d?)(?:-(\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d)[.\d]*)?)?)?)?"
    r"(?:Z|\+00:00)?"
)
_PARTS = "year", "month", "day", "hour", "minute", "second"
_HOUR = np.timedelta64(3600, "s")


class Moment(NamedTuple):
    """A time, as far as a file tells it.

    Attributes:
        label: its ISO date, or else its number and unit.
        name: that of the variable that holds it.
        span: the dates that bound it, if it stands for an interval.
    """

    label: str
    name: str = ""
    date: Any = None
    number: float = math.nan
    unit: str | None = None
    span: Any = None


def _date_in(text: str) -> Any:
    """A day that only a model's calendar has, such as 30 February, runs into March."""
    if not (parts := _DATE.fullmatch(text.strip())) or not 0 < int(parts[2]) < 13:
        return None
    day, (hour, minute, second) = int(parts[3] or 1), map(int, parts.groups(0)[3:])
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return np.datetime64(f"{parts[1]:0>4}-{parts[2]:0>2}") + np.timedelta64(seconds, "s")


def labels_of(time: Any) -> list[str]:
    """The ISO date of each entry, or none if they are only numbers."""
    values, units = np.ravel(time.values), attribute(time, "units")
    if values.dtype.kind in "fiu" and units.startswith("day as %Y%m%d"):  # as CDO writes
        days = [
            f"{x // 10**4:04}-{x // 100 % 100:02}-{x % 100:02}" for x in map(int, values)
        ]
        values = np.array(list(map(_date_in, days))) + values % 1 * 24 * _HOUR
    elif values.dtype.kind in "fiu":
        try:
            flat = type(time)(values, name=time.name, attrs=time.attrs)
            values = decoded_times(flat, None, "")
        except ValueError:  # such as months, which have no fixed length
            return []
    if values.dtype.kind == "M":
        return [str(x) for x in (values + np.timedelta64(500, "ms")).astype("M8[s]")]
    labels = [re.sub("[ _]", "T", x)[:19] for x in texts_of(values)]
    return labels if all(_date_in(x) is not None for x in labels) else []


def moments_of(dataset: Any) -> tuple[str | None, list[Moment]]:
    """Of one member: the dimension of its times if it has one, and those times."""

    def merit(name: Any) -> tuple[bool, ...]:
        x = dataset.variables[name]
        meaning = attribute(x, "standard_name")
        return (
            meaning != "forecast_reference_time",
            name == "valid_time" or meaning == "time",
            name in ("Times", "xtime"),
            " since " in attribute(x, "units") or x.dtype.kind in "MO",
            str(name).lower() == "time" or name in dataset.dims,
        )

    bounds = {attribute(x, "bounds") for x in dataset.variables.values()}
    names = [
        name
        for name, x in dataset.variables.items()
        if x.ndim < 2 and x.size and name not in bounds
        if role_of(name, x, name in dataset.coords) == "T"
        if x.size == 1 or x.dims == (name,) or role_of(x.dims[0], dataset[x.dims[0]]) == "T"
    ]
    counted = [
        x for x in dataset.dims if str(x).lower() in ("time", "t") and dataset.sizes[x] > 1
    ]
    if not names and not counted:
        return None, []
    time = dataset[max(names, key=merit, default=None) or counted[0]].reset_coords(
        drop=True
    )
    units, labels, spans = attribute(time, "units"), labels_of(time), []
    is_number = time.dtype.kind in "fiu"
    numbers = np.ravel(time).astype(float) if is_number else np.arange(float(time.size))
    if labels and attribute(time, "bounds") in dataset:
        ends = dataset[attribute(time, "bounds")].reset_coords(drop=True)
        spans = list(map(_date_in, labels_of(ends.assign_attrs(time.attrs))))
    unit = full_unit(units.partition(" ")[0])
    labels = labels or [f"{x:.12g} {units}".strip() for x in numbers]
    return next(iter(time.dims), None), [
        Moment(label, str(time.name), _date_in(label), x, unit, spans[2 * i : 2 * i + 2])
        for i, (label, x) in enumerate(zip(labels, numbers, strict=True))
    ]


def as_moment(time: Any) -> Moment | None:
    """The user's `time`, which is a date or a number."""
    if time is None:
        return None
    if (date := _date_in(text := str(time).strip())) is not None:
        return Moment(text.replace(" ", "T"), date=date)
    try:
        return Moment(text, number=float(text))
    except ValueError:
        raise ValueError(
            f'time is {time!r}, but must be a date such as "2020-01-15T06:00", or a number.'
        ) from None


def matching(moments: list[Moment], time: Moment) -> list[int]:
    """The positions of the time. A date may leave out what it takes to tell them apart."""
    if time.date is None:
        return [
            i for i, x in enumerate(moments) if np.isclose(x.number, time.number, 1e-7, 0)
        ]
    exact = [i for i, x in enumerate(moments) if x.date is not None and x.date == time.date]
    return exact or [i for i, x in enumerate(moments) if x.label.startswith(time.label)]


def pick(moments: list[Moment], time: Moment | None, source: str, dim: str) -> int:
    """The position of the time among several."""
    if time is not None and len(found := matching(moments, time)) == 1:
        return found[0]
    first, last = moments[0], moments[-1]
    example = last.label if last.date is not None else f"{last.number:.12g}"
    raise ValueError(
        f"{source} has {len(moments)} times along {dim!r}, from {first.label} to "
        f"{last.label}{f', and no one of them is {time.label}' if time else ''}. Pick "
        f'one, as in time="{example}".'
    )


def off_time(table: Sheet, now: Moment | None, window: float) -> np.ndarray:
    """Which rows lie over `window` hours from the members' time, or from its interval."""
    off, name = np.zeros(len(table.columns[0].cells), bool), now.name if now else ""
    columns = [
        x
        for x in table.columns
        if re.match(r"(date|time|datetime|timestamp)\b|time_", folded(x.name))
    ]
    parts = [x for part in _PARTS for x in table.columns if folded(x.name) == part]
    is_split = not columns and [folded(x.name) for x in parts[:3]] == [*_PARTS[:3]]
    own = [x for x in table.columns if name and x.name == name]
    columns = parts if is_split else columns or own
    if not columns or window == math.inf:
        return off
    cells = columns[0].cells
    if not len(
        rows := np.flatnonzero(cells != "" if cells.dtype.kind == "T" else cells == cells)
    ):
        return off
    advice = "To take all rows as current, pass window=inf."
    try:
        times, is_spelled = _times_in(table, columns, rows, is_split)
    except ValueError as error:
        problem = str(error).partition(" Pass ")[0]
        raise ValueError(
            f"{problem} Write times as in 2024-01-31T06:00. {advice}"
        ) from None
    if times.dtype.kind == "M" and now and now.date is not None:
        first, last = now.span or (now.date, now.date)
        # A date with no clock counts if the time lies in that day, or near its noon.
        is_day = is_spelled and (times == times.astype("M8[D]")).all()
        is_within = is_day & (times <= last) & (first < times + 24 * _HOUR)
        times = times + 12 * is_day * _HOUR
        off[rows] = ~is_within & (np.maximum(first - times, times - last) / _HOUR > window)
        return off
    if times.dtype.kind == "f" and now and columns == own:
        hours = microseconds_in(now.unit) / 3.6e9 if now.unit else math.inf
        off[rows] = abs(times - now.number) > window / hours + 1e-7 * abs(now.number)
    elif np.ptp(times) > (0 if times.dtype.kind == "f" else 2 * window * _HOUR):
        settle = 'Pass their date, as in time="2024-01-31T06:00".'
        raise ValueError(
            f"{table.source} has times from {times.min()} to {times.max()}, and the "
            "members have none to compare them with. "
            f"{settle * (times.dtype.kind == 'M')} {advice}"
        )
    return off


def _times_in(
    table: Sheet, columns: list[Column], rows: np.ndarray, is_split: bool
) -> tuple[np.ndarray, bool]:
    """Dates, durations or numbers; and whether they are spelled with no clock."""

    def place(row: int) -> str:
        return columns[0].place(rows[row])

    own = [x._replace(cells=x.cells[rows], place=place) for x in columns]
    when = [x.name for x in own] if is_split else own[0].name
    choices = ReadOptions(when, [len(own)], "seconds", fill_value="none")
    value = Column("value", np.zeros(len(rows)), own[0].place)
    picked = pick_from_table(table._replace(columns=[*own, value], separator=None), choices)
    is_day = own[0].cells.dtype.kind != "M" and ":" not in str(picked.time.cells[0])
    if picked.times.dtype.kind in "mM":
        return picked.times, is_day
    line = timeline(picked.time, picked.times, choices)
    if line.origin is None:
        return picked.times.astype(float), False
    return np.datetime64(line.origin) + np.rint(line.times).astype("m8[s]"), is_day
