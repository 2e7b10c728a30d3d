"""From a source's dates or durations to times in the model's unit."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .._inputs.dates import calendar_date, full_unit, microseconds_in
from .._inputs.warning import warn
from ._columns import TEXT, Column, folded
from ._dates import parse_dates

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
    if kind in "fiu" and (dates := _compact_dates(column, times, time_unit)) is not None:
        times, kind = dates, "M"
    if kind in "fiu" and (forms := _short_dates(times)):
        if "%Y%m" in forms and full_unit(time_unit or "") in ("months", "years"):
            times, kind = forms["%Y%m"], "M"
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


def _dates(year: np.ndarray, month: Any, day: Any) -> np.ndarray:
    """As datetime64, with NaT for those that no calendar has."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[us]") + (day - 1) * np.timedelta64(1, "D")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "us"))


def _compact_dates(
    column: Column, numbers: np.ndarray, unit: str | None
) -> np.ndarray | None:
    """The dates, if every number is one such as 20240131 or 202401310630."""
    # Ten digits below 1900000000 are more likely to be seconds since 1970.
    for digits, first_year in ((0, 1600), (2, 1900), (4, 1900), (6, 1600)):
        low, high = (x / 10 ** (digits + 4) for x in (numbers.min(), numbers.max()))
        if first_year <= low and high < 2300 and not (numbers % 1).any():
            day, clock = np.divmod(numbers.astype(np.int64) * 10 ** (6 - digits), 10**6)
            hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
            days = _dates(day // 10**4, day // 100 % 100, day % 100)
            if (np.isnat(days) | (hour > 24) | (minute > 59) | (second > 59)).any():
                return None
            # Within one month, eight digits count as steadily as seconds do.
            name, is_brief = folded(column.name), "second" in (full_unit(unit or "s") or "")
            if re.search(r"(?:\b|_)(?:m?s|secs?|\w*seconds?)\b", name) and not digits:
                return None
            if (
                is_brief
                and not digits
                and np.ptp(day // 100) == 0
                and not re.search("da[ty]|dd", name)
            ):
                warn(
                    str(
                        column.fault(
                            0,
                            "was read as a number. If it is a date, pass "
                            'date_format="%Y%m%d".',
                        )
                    )
                )
                return None
            return days + ((hour * 60 + minute) * 60 + second).astype("timedelta64[s]")
    return None


def _short_dates(numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The dates in each short form that every number fits. Plain counts may fit too."""
    if numbers.min() < 10_101 or numbers.max() >= 2_300_000 or (numbers % 1).any():
        return {}
    n = numbers.astype(np.int64)
    start = _dates(n // 1000, 1, 1)
    ordinal = start + (n % 1000 - 1).astype("timedelta64[D]")
    in_year = ordinal.astype("datetime64[Y]") == start.astype("datetime64[Y]")
    forms = {
        "%Y%m": (_dates(n // 100, n % 100, 1), (n >= 160_000) & (n < 230_000)),
        "%Y%j": (ordinal, in_year & (n >= 1_600_000)),
        "%y%m%d": (
            _dates(1969 + (n // 10**4 - 69) % 100, n // 100 % 100, n % 100),
            n < 10**6,
        ),
    }
    return {form: x for form, (x, fits) in forms.items() if (fits & ~np.isnat(x)).all()}


def _warn_of_short_dates(
    column: Column, numbers: np.ndarray, forms: dict[str, np.ndarray]
) -> None:
    """Warn where numbers that could be dates jump at the end of a month or a year."""
    for form, dates in forms.items():
        counts = dates.astype("datetime64[M]" if form == "%Y%m" else "datetime64[D]")
        jumps = np.diff(counts.astype(np.int64)) != np.diff(numbers.astype(np.int64))
        if jumps.any():
            row = int(jumps.argmax()) + 1
            advice = (
                f"was read as a plain number. If it is a date, write it as {counts[row]}, "
                f"or pass date_format={form!r}."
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
        date: np.datetime64 = parse_dates(_origin_column(origin), day_first)[0][0]
    except ValueError:
        raise ValueError(
            f"origin is {origin!r}, but must be a date that leaves no doubt, such "
            'as "2024-01-31".'
        ) from None
    return date


def _in_calendar(dates: np.ndarray, time_unit: str, origin: Any) -> Timeline:
    calendar, start = dates[0].calendar, dates.min()
    if origin is not None:
        text = _origin_column(origin).cells[0]
        try:
            is_iso = re.match(r"\d{4}-\d\d?-\d", text)  # which may be 30 February
            start = calendar_date(
                text if is_iso else _iso(_as_date(origin, None)), calendar
            )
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
