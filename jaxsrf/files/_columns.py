"""Columns of any source: finding them by name, and pointing at a cell."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

TEXT = np.dtypes.StringDType()
#: What people call a column of times.
TIME_WORDS = frozenset(
    {"t", "time", "times", "date", "dates", "datetime", "timestamp", "year", "month", "day"}
)
_MOST_LISTED = 12


class Column(NamedTuple):
    """Text, numbers or dates. `place(row)` says where a row is, as in "a.csv, line 7"."""

    name: str
    cells: np.ndarray
    place: Callable[[int], str]
    is_utc: bool = False

    def fault(self, row: int | np.integer, problem: str) -> ValueError:
        """An error that points at one cell and quotes it."""
        cell = str(self.cells[row])
        cell = cell if len(cell) <= 40 else cell[:37] + "..."
        return ValueError(
            f"{self.place(int(row))}, column {self.name!r}: {cell!r} {problem}"
        )


class Table(NamedTuple):
    """Columns of one length. `named` is False if their names are only positions."""

    source: str
    columns: list[Column]
    named: bool = True
    separator: str | None = None


class Choices(NamedTuple):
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


def names_a_time(name: str) -> bool:
    """Whether any word of a column's name is one for a time."""
    return not TIME_WORDS.isdisjoint(re.findall(r"[^\W_]+", folded(name)))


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
