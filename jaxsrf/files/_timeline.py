"""From a source's dates or durations to times in the model's unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .._inputs.dates import calendar_date, full_unit, microseconds_in
from .._inputs.warning import warn
from ._columns import TEXT, Column
from ._dates import compact_dates, iso_date, parse_dates, short_dates

_MICROSECOND = np.timedelta64(1, "us")
_FIRST_GREGORIAN_YEAR = 1583


class Timeline(NamedTuple):
    """Times as numbers, and the labels of `Observations` that turn them back into dates."""

    times: np.ndarray
    origin: str | None
    time_unit: str | None
    calendar: str | None = None


def timeline(
    column: Column,
    times: np.ndarray,
    time_unit: str | None,
    origin: Any,
    day_first: bool | None,
) -> Timeline:
    """Count `times`, which `column` spells, from `origin` or else from the earliest."""
    kind = times.dtype.kind
    absent = np.isnat(times) if kind in "mM" else None
    if absent is None:
        is_date = np.vectorize(lambda date: hasattr(date, "calendar"), [bool])
        absent = ~is_date(times) if kind == "O" else ~np.isfinite(times)
    if absent.any():
        raise column.fault(int(absent.argmax()), "is not a time, and every row needs one.")
    if kind in "fiub" and (dates := compact_dates(times)) is not None:
        times, kind = dates, "M"
    if kind in "fiu" and (forms := short_dates(times)):
        if "YYYYMM" in forms and full_unit(time_unit or "") in ("months", "years"):
            times, kind = forms["YYYYMM"], "M"
        else:
            _warn_of_short_dates(column, times, forms)

    if kind in "fiub" and origin is None:
        return Timeline(
            times.astype(np.float64),
            None,
            time_unit and (full_unit(time_unit) or time_unit),
        )
    if time_unit is None:
        what = {"M": "is a date", "O": "is a date", "m": "is a duration"}.get(
            kind, "has an origin"
        )
        raise column.fault(
            0,
            f"{what}, so the model's unit of time is needed. Pass time_unit, such "
            'as "days".',
        )
    unit = np.timedelta64(microseconds_in(time_unit), "us")
    if kind == "O":
        return _in_calendar(times, time_unit, origin)
    start = times.min() if origin is None else _as_date(origin, day_first)
    if kind == "M":
        times = _since(times, start)
    numbers = times / unit if kind in "mM" else times.astype(np.float64)
    return Timeline(
        numbers, _iso(start) if start.dtype.kind == "M" else None, full_unit(time_unit)
    )


def _warn_of_short_dates(
    column: Column, numbers: np.ndarray, forms: dict[str, np.ndarray]
) -> None:
    """Warn where numbers that could be dates jump at the end of a month or a year."""
    for form, dates in forms.items():
        counts = dates.astype("datetime64[M]" if form == "YYYYMM" else "datetime64[D]")
        jumps = np.diff(counts.astype(np.int64)) != np.diff(numbers.astype(np.int64))
        if jumps.any():
            row = int(jumps.argmax()) + 1
            unit = ', or pass time_unit="months"' if form == "YYYYMM" else ""
            advice = (
                f"was read as a plain number. If it is a date of the form {form}, write "
                f"it as {counts[row]}{unit}."
            )
            warn(str(column.fault(row, advice)))
            return


def _since(dates: np.ndarray, start: np.datetime64) -> np.ndarray:
    # Nanoseconds overflow after 292 years, so they are kept only where they matter.
    coarse = dates.astype("datetime64[us]") - start.astype("datetime64[us]")
    is_short = np.abs(coarse).max() < np.timedelta64(100, "D")
    offsets: np.ndarray = dates - start.astype("datetime64[us]") if is_short else coarse
    return offsets


def _iso(date: np.datetime64) -> str:
    return str(date.astype("datetime64[us]")).removesuffix(".000000")


def _origin_column(origin: Any) -> Column:
    if not (
        isinstance(origin, str | datetime.date | np.datetime64)
        or hasattr(origin, "calendar")
    ):
        raise TypeError(f'origin must be a date, such as "2024-01-31", but is {origin!r}.')
    return Column("origin", np.array([str(origin).strip()], TEXT), lambda _: "")


def _as_date(origin: Any, day_first: bool | None) -> np.datetime64:
    try:
        date: np.datetime64 = parse_dates(_origin_column(origin), day_first)[0]
    except ValueError:
        raise ValueError(
            f"origin is {origin!r}, but must be a date that leaves no doubt, such "
            'as "2024-01-31".'
        ) from None
    return date


def _in_calendar(dates: np.ndarray, time_unit: str, origin: Any) -> Timeline:
    calendar, start = dates[0].calendar, dates.min()
    if origin is not None:
        text = iso_date(_origin_column(origin).cells[0])
        try:
            start = calendar_date(text or "", calendar)
        except ValueError:
            raise ValueError(
                f"origin is {origin!r}, but must be a date of the {calendar} calendar, "
                'such as "2024-01-30".'
            ) from None
    offsets = (dates - start).astype("timedelta64[us]") / _MICROSECOND
    is_usual = calendar == "proleptic_gregorian" or (
        calendar == "standard" and min(start, dates.min()).year >= _FIRST_GREGORIAN_YEAR
    )
    times = offsets / microseconds_in(time_unit, calendar)
    return Timeline(
        times, start.isoformat(), full_unit(time_unit), None if is_usual else calendar
    )
