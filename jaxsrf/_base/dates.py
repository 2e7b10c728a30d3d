"""Units of time, and the dates that a record's times stand for."""

import datetime
from typing import Any

import numpy as np

from .inputs import import_extra

_DAY = 86_400_000_000
_MICROSECONDS = {
    "microseconds": 1,
    "milliseconds": 1_000,
    "seconds": 1_000_000,
    "minutes": 60_000_000,
    "hours": 3_600_000_000,
    "days": _DAY,
    "weeks": 7 * _DAY,
}
_UNITS = (*_MICROSECONDS, "months", "years")
_SHORT = {
    "us": "microseconds", "ms": "milliseconds",
    "usec": "microseconds", "μs": "microseconds", "microsec": "microseconds",
    "msec": "milliseconds", "millisec": "milliseconds", "wk": "weeks",
    "s": "seconds", "sec": "seconds",
    "min": "minutes", "h": "hours", "hr": "hours", "d": "days", "yr": "years",
}  # fmt: skip
_DAYS_IN_YEAR = {
    "360_day": 360,
    "noleap": 365,
    "365_day": 365,
    "all_leap": 366,
    "366_day": 366,
}


def full_unit(time_unit: str) -> str | None:
    """The plural name of a unit of time, such as "hours" for "h", or None if it is none."""
    word = time_unit.strip().lower()
    singular = word.removesuffix("s")
    return (
        singular + "s"
        if singular + "s" in _UNITS
        else _SHORT.get(word, _SHORT.get(singular))
    )


def microseconds_in(time_unit: str, calendar: str | None = None) -> int:
    """The length of a unit. A year is the calendar's mean year, and a month a twelfth."""
    unit = full_unit(time_unit)
    if unit is None:
        raise ValueError(
            f"time_unit is {time_unit!r}, but dates need one of: {', '.join(_UNITS)}."
        )
    year = int(_DAYS_IN_YEAR.get(calendar or "", 365.25) * _DAY)
    return {**_MICROSECONDS, "months": year // 12, "years": year}[unit]


def dates_of(
    times: Any, origin: str, time_unit: str, calendar: str | None = None
) -> np.ndarray:
    """The date of each time: datetime64, or cftime's dates if there is a `calendar`."""
    exact = np.asarray(times, np.float64) * microseconds_in(time_unit, calendar)
    if np.abs(exact).max() >= 2.0**62:
        raise ValueError(
            f"times reach {np.abs(times).max():g} {time_unit} from {origin}, which is too "
            "far to be a date. Leave out origin, or check time_unit."
        )
    offsets = np.rint(exact).astype(np.int64)
    # Over decades a float64 is coarser than a microsecond, and noon would be 11:59:59.999.
    seconds = np.rint(exact / 1e6).astype(np.int64) * 1_000_000
    offsets = np.where(
        np.abs(exact - seconds) <= 4 * np.spacing(np.abs(exact)), seconds, offsets
    )
    if calendar is None:
        return np.datetime64(origin, "us") + offsets.astype("timedelta64[us]")
    start = calendar_date(origin, calendar)
    return np.array([start + datetime.timedelta(microseconds=n) for n in offsets.tolist()])


def is_gregorian(date: Any) -> bool:
    """Whether NumPy's calendar holds from this date of cftime's onwards."""
    is_late = date.calendar == "standard" and date.year > 1582
    return bool(is_late or (date.calendar == "proleptic_gregorian" and date.year > 0))


def calendar_date(text: str, calendar: str) -> Any:
    """A date in ISO 8601 form, in one of the CF calendars."""
    cftime = import_extra("cftime", "files")
    return cftime.num2date(0, f"microseconds since {text.replace('T', ' ')}", calendar)
