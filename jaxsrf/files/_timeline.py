"""From a source's dates or durations to times in the model's unit."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .._base.dates import calendar_date, full_unit, is_gregorian, microseconds_in
from ._columns import TEXT, Column, ReadOptions, folded, words_of
from ._dates import NUMBER, by_format, parse_dates

_MICROSECOND = np.timedelta64(1, "us")
#: Dates that are spelled as numbers: the range of those, and the unit of their last digit.
_NUMBER_FORMS = {
    "%Y%m%d%H%M%S": (1600e10, 2300e10, "s"),
    "%Y%m%d%H%M": (1800e8, 2300e8, "m"),
    "%Y%m%d%H": (1600e6, 2300e6, "h"),
    "%Y%m%d": (1600e4, 2300e4, "D"),
    "%Y%j": (1600e3, 2300e3, "D"),
    "%Y%m": (1600e2, 2300e2, "M"),
    "%Y.%m": (1600, 2300, "M"),
    "%y%m%d": (10_101, 10**6, "D"),
}
_DATE_WORDS = frozenset({"date", "datum", "datetime", "day", "month", "ym", "ymd"})


class Timeline(NamedTuple):
    """Times as numbers, and the labels of `Observations` that turn them back into dates."""

    times: np.ndarray
    origin: str | None
    time_unit: str | None
    calendar: str | None = None


def timeline(column: Column, times: np.ndarray, choices: ReadOptions) -> Timeline:
    """Count `times`, which `column` spells, from the origin or else from the earliest."""
    time_unit, origin, day_first = choices.time_unit, choices.origin, choices.day_first
    kind = times.dtype.kind
    absent = np.isnat(times) if kind in "mM" else None
    if absent is None:
        is_date = np.vectorize(lambda date: hasattr(date, "calendar"), [bool])
        absent = ~is_date(times) if kind == "O" else ~np.isfinite(times)
    if absent.any():
        raise column.fault(int(absent.argmax()), "is not a time, and every row needs one.")
    if kind in "fiu" and choices.date_format != NUMBER:
        times = _as_meant(column, times, choices)
        kind = times.dtype.kind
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


def _as_meant(column: Column, numbers: np.ndarray, choices: ReadOptions) -> np.ndarray:
    """Dates if they are spelled as numbers, or else the numbers in the model's unit."""
    unit, wanted = _stated_unit(column), full_unit(choices.time_unit or "")
    is_count = unit not in (None, "days", "months") and "date" not in words_of(column.name)
    for form in () if is_count else _NUMBER_FORMS:
        if (dates := _dates_in(form, column, numbers, choices)) is not None:
            return dates
    as_given = f"To take the numbers as they are, pass date_format={NUMBER!r}."
    if "hhmm" in words_of(column.name):
        raise column.fault(0, f'is a time of day. Pass date_format="%H%M". {as_given}')
    if wanted and re.search(r"[(\[](?:ns|m|\d+ ?[a-z]+)[)\]]", column.name):
        raise column.fault(0, f"is in a unit that is not known. Convert it. {as_given}")
    is_serial = "date" in words_of(column.name) and 10**4 < np.median(numbers) < 10**5
    if is_serial and not unit and wanted not in (None, "days"):
        advice = 'Pass time_unit="days" and origin="1899-12-30", or save it as a date.'
        raise column.fault(0, f"may be a spreadsheet's count of days. {advice} {as_given}")
    if choices.origin and unit == "years" and numbers.min() > 1000:
        raise column.fault(
            0, f'is a year, and no count from origin. Pass date_format="%Y". {as_given}'
        )
    if (
        choices.origin
        and unit
        and (since := re.search(r"(?i)since (\d[^)\]]*)", column.name))
    ):
        spans = np.rint(numbers * float(microseconds_in(unit))).astype("timedelta64[us]")
        return np.asarray(_as_date(since[1], None) + spans)
    if unit and wanted and unit != wanted:
        return numbers * float(microseconds_in(unit)) / microseconds_in(wanted)
    return numbers


def _stated_unit(column: Column) -> str | None:
    """As in "time (min)", "t_s" or "hours", or in a row of units."""
    words = words_of(column.name)
    ends = [i for i, word in enumerate(words) if word in ("since", "after", "from", "of")]
    named = words[: min(ends, default=None)][-1:] if len(column.name) > 1 else []
    bracketed = re.findall(r"[(\[](\w+)[)\]]", column.name)
    said = [*(x.strip("()[]") for x in column.notes), *bracketed, *named]
    return next(filter(None, map(full_unit, said)), None)


def _dates_in(
    form: str, column: Column, numbers: np.ndarray, choices: ReadOptions
) -> np.ndarray | None:
    """The numbers as dates of this form, or None if they are plain. A doubt is refused."""
    low, high, step = _NUMBER_FORMS[form]
    middle = np.median(numbers)
    # Beside an origin, five digits are a count of days, such as a spreadsheet's.
    if not low <= middle < high or (choices.origin and 10**4 < middle < 10**5):
        return None

    def parsed(numbers: np.ndarray) -> np.ndarray:
        is_dotted = "." in form
        digits = np.rint(numbers * 100) if is_dotted else np.floor(numbers)
        rest = numbers - digits / (100 if is_dotted else 1)
        fits = (
            (low <= numbers) & (numbers < high) & ((abs(rest) < 1e-6) | (form == "%Y%m%d"))
        )
        cells = np.strings.zfill(np.where(fits, digits, 0).astype(np.int64).astype(TEXT), 6)
        dates = by_format(cells, form.replace(".", ""))
        if form == "%Y%m%d":  # with a fraction of the day, as CDO writes
            dates += np.rint(rest * 86_400).astype("timedelta64[s]")
        return dates

    if np.isnat(parsed(numbers[:: len(numbers) // 100 + 1])).mean() >= 0.5:
        return None
    dates, words = parsed(numbers), set(words_of(column.name))
    is_named = bool(words & _DATE_WORDS) or "yy" in folded(column.name)
    is_brief = "second" in (full_unit(choices.time_unit or "") or "")
    is_usual = (
        high > 10**7
        and (form != "%Y%m%d%H" or numbers.min() > 1.9e9)
        and not (is_brief and form == "%Y%m%d")
    )
    is_usual |= form == "%Y%m" and full_unit(choices.time_unit or "") in ("months", "years")
    settle = f"If they are plain numbers, pass date_format={NUMBER!r}."
    if (bad := np.isnat(dates)).any():
        if is_named or is_usual:
            raise column.fault(
                bad.argmax(), f"is not a real date, as other rows are. {settle}"
            )
        return None
    if is_usual or (is_named and "%y" not in form):
        return dates
    counts = dates.astype(f"datetime64[{step}]").astype(np.int64)
    jumps = np.diff(counts) != np.rint(np.diff(numbers) * (100 if "." in form else 1))
    if is_named or jumps.any() or form == "%Y%m%d":
        row = int(jumps.argmax()) + 1 if jumps.any() else 0
        date = dates[row].astype(f"datetime64[{step}]")
        raise column.fault(
            row,
            f"could be {date}. If the times are dates, pass date_format={form!r}. {settle}",
        )
    return None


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
    is_usual = is_gregorian(min(start, dates.min()))
    times = offsets / microseconds_in(time_unit, calendar)
    return Timeline(
        times, start.isoformat(), full_unit(time_unit), None if is_usual else calendar
    )
