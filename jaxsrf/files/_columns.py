"""Columns of any source: their limits, finding them by name, and missing values."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

MOST_BYTES = 2**31  # of a text file
LONGEST_LINE = 2**25
MOST_VALUES = 2 * 10**8
MOST_COLUMNS = 10**6
TEXT = np.dtypes.StringDType()
_MOST_LISTED = 12
_USUAL = (
    -888, -999, -999.9, -999.99, -6999, -7999, -8888, -9999, -9999.9, -99999,
    -32767, -32768, 32767, 65535, 1e20, 9.96921e36,
)  # fmt: skip


def check_bytes(source: str, size: int) -> None:
    """Refuse text that would fill the memory."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} has {size:,} bytes, but the limit for text is {MOST_BYTES:,}. "
            "Split it, or convert it to NetCDF."
        )


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table that would fill the memory, before reading it."""
    if columns > MOST_COLUMNS or rows * columns > MOST_VALUES:
        raise ValueError(
            f"{source} has {rows:,} rows of {columns:,} columns, but the limits are "
            f"{MOST_COLUMNS:,} columns and {MOST_VALUES:,} values. Take a part of it."
        )


#: What people call a column of times.
TIME_WORDS = frozenset(
    {"t", "time", "times", "date", "dates", "datetime", "timestamp", "year", "month", "day"}
)


class Column(NamedTuple):
    """Text, numbers or dates. `place(row)` says where a row is, as in "a.csv, line 7"."""

    name: str
    cells: np.ndarray
    place: Callable[[int], str]
    is_utc: bool = False
    #: What stands between its name and its first cell, such as its unit.
    notes: Sequence[str] = ()

    def fault(self, row: int | np.integer, problem: str) -> ValueError:
        """An error that points at one cell and quotes it."""
        cell = str(self.cells[row])
        cell = cell if len(cell) <= 40 else cell[:37] + "..."
        return ValueError(
            f"{self.place(int(row))}, column {self.name!r}: {cell!r} {problem}"
        )


class Sheet(NamedTuple):
    """Columns of one length. `named` is False if their names are only positions."""

    source: str
    columns: list[Column]
    named: bool = True
    separator: str | None = None
    #: The decimal mark, if the first rows show it.
    mark: str | None = None


class ReadOptions(NamedTuple):
    """The arguments of `read_observations` that say what to read, and how it is spelled."""

    time: Any = None
    columns: Any = None
    time_unit: str | None = None
    origin: Any = None
    fill_value: Any = None
    decimal: str | None = None
    day_first: bool | None = None
    header: int | None = None
    encoding: str | None = None
    date_format: str | None = None
    time_zone: str | int | None = None
    sheet: str | int | None = None
    variable: str | int | None = None


class Picked(NamedTuple):
    """A source's times (numbers, dates or durations), and its columns of float64.

    In long form, `labels` says what each row measures.
    """

    time: Column
    times: np.ndarray
    columns: list[Column]
    named: bool = True
    labels: Column | None = None


def text_cells(series: Any) -> np.ndarray:
    """A pandas Series as stripped text, which is empty where it is missing."""
    return np.strings.strip(series.to_numpy(object, na_value="").astype(TEXT))


def folded(name: object) -> str:
    """A name without its letter case, spare spaces or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words_of(name: str) -> list[str]:
    """Those of a column's name, without their letter case."""
    return re.findall(r"[^\W_]+", folded(name))


def names_a_time(name: str) -> bool:
    """Whether any word of a column's name is one for a time."""
    return not TIME_WORDS.isdisjoint(words_of(name))


def as_names(names: Any, argument: str) -> list[Any]:
    """One name or position, or several, as a list."""
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not listed:
        raise ValueError(f"{argument} is empty, but must name at least one column.")
    return listed


def find(
    names: Sequence[str],
    wanted: Sequence[Any],
    argument: str,
    source: str,
    advice: str = "",
) -> list[int]:
    """The position of each wanted column, given as a name in any case or as a position."""
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(folded(name), []).append(position)

    def position_of(name: Any) -> int:
        found = positions.get(folded(name), [])
        if (
            isinstance(name, int | np.integer)
            and not found
            and -len(names) <= name < len(names)
        ):
            return int(name) % len(names)
        found = [i for i in found if names[i] == str(name)] or found
        if len(found) > 1:
            raise ValueError(
                f"{argument} names {name!r}, but {source} has it at positions {found}. "
                "Pass the position that you mean."
            )
        if not found:
            close = difflib.get_close_matches(folded(name), list(positions)[:1000], 1)
            hint = f" Did you mean {names[positions[close[0]][0]]!r}?" if close else ""
            listed = ", ".join(map(repr, names[:_MOST_LISTED]))
            more = ", ..." if len(names) > _MOST_LISTED else ""
            raise ValueError(
                f"{argument} names {name!r}, but {source} has "
                f"{listed}{more}.{hint or advice}"
            )
        return found[0]

    return [position_of(name) for name in wanted]


class Fills(NamedTuple):
    """Those of one column."""

    numbers: list[float]
    words: set[str]


def _as_fills(given: Any) -> Fills:
    fills = Fills([], set())
    for fill in [] if given is None else np.ravel(np.array(given, object)):
        try:
            fills.numbers.append(
                float(fill.replace("−", "-") if isinstance(fill, str) else fill)
            )
        except ValueError:
            fills.words.add(fill.strip().lower())
        except TypeError:
            raise TypeError(
                f"fill_value must hold numbers or words, but is {given!r}."
            ) from None
    return fills


def fills_by_column(given: Any, names: Sequence[str], source: str) -> list[Fills]:
    """From `fill_value`, which serves every column unless it is a dictionary."""
    if not isinstance(given, Mapping):
        return [_as_fills(given)] * len(names)
    own = dict(
        zip(find(names, list(given), "fill_value", source), given.values(), strict=True)
    )
    return [_as_fills(own.get(position)) for position in range(len(names))]


def without_fills(column: Column, fills: Fills) -> Column:
    """A column of numbers as float64, with NaN for its fills."""
    values = column.cells.astype(np.float64)
    for fill in fills.numbers:
        # In the column's own precision, where -999.9 is another number than in float64.
        with np.errstate(over="ignore"):
            values[column.cells == fill] = np.nan
    if (infinite := np.isinf(values)).any():
        raise column.fault(
            int(infinite.argmax()), "is not finite. Correct it, or name it as fill_value."
        )
    return column._replace(cells=values)


def check_no_fills(columns: list[Column], named: list[Fills]) -> None:
    """Raise if a value is likely to be a fill, unless its column is said to have none."""
    found = [
        (column, row, f"{column.cells[row]:.7g}")
        for column, fills in zip(columns, named, strict=True)
        if "none" not in fills.words and (row := likely_fill(column.cells)) is not None
    ]
    if found:
        (column, row, code), codes = found[0], {code for *_, code in found}
        each = ", ".join(f"{column.name!r}: {code}" for column, _, code in found[:8])
        advice = code if len(codes) == 1 and code[0] == "-" else f"{{{each}}}"
        raise column.fault(
            row,
            f"may be a code for a missing value. If so, pass fill_value={advice}, and if "
            'not, fill_value="none".',
        )


def likely_fill(values: np.ndarray) -> int | None:
    """The row of a usual fill, or of a value of all nines that lies far from the rest."""
    for end in np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0):
        is_usual = abs(end) >= 99 and np.isclose(end, _USUAL, rtol=2e-7).any()
        if is_usual or (
            abs(end) >= 99 and re.fullmatch(r"-?[9.]{2,}(e\+\d+)?", f"{end:.7g}")
        ):
            rest = values[(values != end) & ~np.isnan(values)]
            gap = abs(rest - end).min(initial=np.inf)
            if gap > abs(end) / 2 and (is_usual or (rest.size and gap > np.ptp(rest))):
                return int((values == end).argmax())
    return None
