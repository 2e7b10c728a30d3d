"""Dates and times of day in text, and the doubt in the order of their parts."""

import contextlib
import datetime
import itertools
import re
from typing import Any

import numpy as np

from ._columns import Column

MONTH = r"(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]{0,6}"
_FILLER = (
    r"(?<![a-z])(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}|t|at|of|st|nd|rd|th)(?![a-z])"
)
#: What looks like a date or a clock, whether or not it can be read as one.
DATE = re.compile(
    r"(?=.*\d)(?=.*(?:\d[-/.]\d\d?[-/.]\d|^\d{4}[-/]?w|^\d{4}[-/]\d|^\d\d?[-/]\d{4}|\d:\d\d"
    rf"|\d{{8}}[t ]\d|年|{MONTH}))'?(?:{MONTH},?|{_FILLER},?|, (?=\d{{4}})|(?<=:\d\d),\d"
    r"|[\d\s/.:+_wz年月日-]|[ap]\.?m|(?<=:\d\d )[a-z]{3,4}|utc|gmt)++'?",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"(?<![\d:])(\d{1,9}):([0-5]?\d)(?::([0-5]?\d|60)([.,]\d+)?)?(?![\d:])\s*(?:([ap])\.?m\b\.?)?\s*"
    r"((?:Z|UTC|GMT)?\s*(?:([+-])(\d\d?):?(\d\d)?)?)",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-][\d:]{5})?)?")
_SPAN = re.compile(r" (\d\d?:\d\d) ?-(\d\d?:\d\d)$")
_COMPACT = re.compile(r"(?:(?<=\d)T|(?<=^\d{8}) ?)(\d\d)(\d\d)?(\d\d)?(?![\d:])")
_BARE_HOUR = re.compile(r"(?<=\s)(\d\d?)(?=\s*[ap]\.?m\b)", re.IGNORECASE)
_PLAIN = "%Y %m %d", "%Y %m", "%m %Y", "%G w %V %u"
_NAMED = "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%d %b %y", "%b %d %y"
_ORDERS = {
    True: ("%d %m %Y", "%d %m %y"),
    False: ("%m %d %Y", "%m %d %y"),
    None: ("%y %m %d",),
}
#: Of the years of two digits, these are as likely to be of the last century.
_DOUBTFUL_YEARS = range(2041, 2069)
#: The `date_format` of times that are not dates.
NUMBER = "number"
ADVICE = 'pass its form as date_format, such as "%Y-%m-%d %H:%M"'


def clock_of(found: re.Match[str]) -> int:
    """The microseconds since midnight, less any zone's offset."""
    hour, minute, second, fraction, half, _, sign, *zone = found.groups("")
    hours = int(hour) % 12 + 12 * (half in "pP") if half and int(hour) < 13 else int(hour)
    offset = int(sign + "1") * (int(zone[0]) * 60 + int(zone[1] or 0)) if sign else 0
    seconds = float(f"{second or 0}.{fraction[1:]}")
    return (hours * 60 + int(minute) - offset) * 60 * 10**6 + round(seconds * 1e6)


def _days(texts: Any, forms: tuple[str, ...]) -> np.ndarray:
    """By the first form that fits each. pandas has no dates before 1677 until version 3."""
    days: dict[str, Any] = dict.fromkeys(texts)
    for form, text in itertools.product(forms + _PLAIN + _NAMED, days):
        if days[text] is None:
            bare = re.sub(r"^(\d{4})(\d\d)(?=\d\d\b)", r"\1 \2 ", re.sub(_FILLER, "", text))
            words = re.findall(rf"\d+|{MONTH}|[^\s/.,_'年月日-]", bare)
            words = [w[:3] if w.isalpha() else w.zfill(2 * ("%y" in form)) for w in words]
            with contextlib.suppress(ValueError):
                days[text] = datetime.datetime.strptime(" ".join(words), form)
    return np.array(list(days.values()), "datetime64[us]")


def by_format(cells: np.ndarray, form: str) -> np.ndarray:
    """Dates as in `strptime`, in UTC if they have zones, and NaT where they don't fit."""
    import pandas

    found = pandas.to_datetime(cells.astype(object), format=form, errors="coerce", utc=True)
    dates: np.ndarray = found.tz_convert(None).to_numpy("datetime64[us]", copy=True)
    dates[(cells == "now") | (cells == "today")] = np.datetime64(
        "NaT", "us"
    )  # which pandas takes
    if "%H" in form and (rest := np.isnat(dates)).any():
        dates[rest] = by_format(cells[rest], form.replace("%H", "24")) + np.timedelta64(
            1, "D"
        )
    return dates


def in_century(column: Column, dates: np.ndarray, origin: Any) -> np.ndarray:
    """Dates with years of two digits. If any is in doubt, all follow the origin's year."""
    years = dates.astype("datetime64[Y]").astype(int) + 1970
    if not (doubtful := np.isin(years, _DOUBTFUL_YEARS)).any():
        return dates
    if not (start := re.search(r"\d{4}", str(origin))):
        year = years[doubtful.argmax()]
        raise column.fault(
            doubtful.argmax(),
            f"could be of {year - 100} or {year}. Pass an origin in or before the first "
            f'year, such as "{year - 100}-01-01".',
        )
    months = dates.astype("datetime64[M]")
    shifts = (1200 * ((years - int(start[0])) // 100)).astype("timedelta64[M]")
    return np.asarray(months - shifts + (dates - months))


def parse_dates(
    column: Column, day_first: bool | None, origin: Any = None
) -> tuple[np.ndarray, bool]:
    """The dates, in the one order that makes all rows real, and whether they are in UTC."""
    spans = [_SPAN.search(cell) for cell in column.cells[:100]]
    rises = all(x and (x[1].zfill(5) < x[2].zfill(5) or x[2] == "00:00") for x in spans)
    if rises and len({x and x[2] for x in spans}) > 1:
        raise column.fault(0, "is an interval, but must be one time. Keep one of its ends.")
    if iso := _ISO.fullmatch(column.cells[0]):
        parts = itertools.compress((f"{iso[1]}%H:%M", ":%S", ".%f", "%z"), iso.groups())
        if not np.isnat(
            dates := by_format(column.cells, "%Y-%m-%d" + "".join(parts))
        ).any():
            return dates, bool(iso[4])
    codes, texts, times, zoned = _split_each(column.cells)
    # Programs often leave out a midnight, and its zone with it.
    if zoned.any() and (bare := ~zoned & (times != 0)).any():
        raise column.fault(bare.argmax(), "has no time zone, but other rows have one.")
    times = times.astype("timedelta64[us]")
    readings = {order: _days(texts, x)[codes] + times for order, x in _ORDERS.items()}
    asked = {order: x for order, x in readings.items() if day_first in (None, order)}
    real = [x for order, x in asked.items() if order is not None and not np.isnat(x).any()]
    # A short year may also come first, which is rare enough to need rows in order.
    ways = "day_first=True or day_first=False"
    if _is_in_order(readings[None]) and (
        day_first is None or not all(map(_is_in_order, real))
    ):
        real, ways = [*real, readings[None]], 'its form as date_format, such as "%y/%m/%d"'
    if not real:
        raise _no_date(column, asked)
    for other in real[1:]:
        if (row := (other != real[0]).argmax()) or other[0] != real[0][0]:
            both = " or ".join(str(x[row])[:10] for x in (real[0], other))
            raise column.fault(
                row, f"could be {both}, and no other row settles which. Pass {ways}."
            )
    is_short = not all(re.search(r"\d{4}", text) for text in texts)
    return in_century(column, real[0], origin) if is_short else real[0], bool(zoned.any())


def _split_each(cells: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
    """Each cell's index among the days, those days, and the rest as by `_split`.

    Each day and each time of day is looked at once, however often it recurs.
    """
    from pandas import factorize

    heads, _, tails = np.strings.partition(cells, np.array(" ", cells.dtype))
    is_apart = (np.strings.find(heads, ":") < 0) & (np.strings.find(tails, ":") >= 0)
    if not is_apart.all():
        heads, tails = np.where(is_apart, heads, ""), np.where(is_apart, tails, cells)
    (first, heads), (second, tails) = (factorize(x.astype(object)) for x in (heads, tails))
    rests, times, zoned = map(np.array, zip(*map(_split, tails), strict=True))
    kinds, rests = factorize(rests.astype(object))
    codes, pairs = factorize(first * len(rests) + kinds[second])
    days = [
        f"{heads[i].lower()} {rests[j]}".strip()
        for i, j in zip(*np.divmod(pairs, len(rests)), strict=True)
    ]
    merged, texts = factorize(np.array(days, object))
    return merged[codes], texts, times[second], zoned[second]


def _split(cell: str) -> tuple[str, int, bool]:
    """Its day, the microseconds after that, and whether it has a zone."""
    if ":" not in cell:
        cell = _COMPACT.sub(lambda x: " " + ":".join(x.groups("00")), cell)
        cell = _BARE_HOUR.sub(r"\1:00", cell)
    if (found := CLOCK.search(cell)) and int(found[1]) * 60 + int(found[2]) <= 24 * 60:
        return cell.replace(found[0], " ").lower(), clock_of(found), bool(found[6].strip())
    return cell.lower(), 0, False


def _is_in_order(dates: np.ndarray) -> bool:
    return bool(
        np.all(dates[1:] >= dates[:-1]) or np.all(dates[1:] <= dates[:-1])
    ) and not np.isnat(dates[0])


def _no_date(column: Column, readings: dict[Any, np.ndarray]) -> ValueError:
    row = max(np.isnat(x).argmax() for order, x in readings.items() if order is not None)
    cell = column.cells[row].lower()
    problem = "is not a real date" if re.fullmatch(r"[\d/. -]+", cell) else "is not a date"
    if not all(np.isnat(x[row]) for x in readings.values()):
        problem += " in the order of day and month that the others have"
    elif re.fullmatch(rf"{MONTH}\W\d\d|\d\d\W{MONTH}", cell):
        problem = "has a number that could be a day or a year"
    return column.fault(
        row, f"{problem}. Correct it, name another column as time, or {ADVICE}."
    )
