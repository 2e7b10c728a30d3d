"""The numbers and words that stand for a missing value."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.warning import warn
from ._columns import Column, find

_USUAL = -999, -999.9, -999.99, -9999, -9999.9, -99999, -6999, -7999, -32767, -32768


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


def warn_of_fills(columns: list[Column]) -> None:
    """Point out a usual fill, or a value of all nines that lies far from the rest."""
    ends = np.array([(np.fmin.reduce(x.cells), np.fmax.reduce(x.cells)) for x in columns])
    found = []
    for j, end in np.argwhere(abs(ends) >= 9).tolist():
        value, own = ends[j, end], columns[j].cells
        if re.fullmatch(r"-?9\.?9[9.]*(e\+\d+)?", f"{value:.7g}") or value in _USUAL:
            rest = own[(own != value) & ~np.isnan(own)]
            is_far = rest.size and abs(rest - value).min() > max(
                np.ptp(rest), abs(value) / 4
            )
            if is_far or np.isclose(value, _USUAL, rtol=1e-7).any():
                found.append((columns[j], int((own == value).argmax()), f"{value:.7g}"))
    if found:
        fills = ", ".join(f"{column.name!r}: {value}" for column, _, value in found[:8])
        is_shared = len({value for *_, value in found}) == 1 and found[0][2][0] == "-"
        advice = found[0][2] if is_shared else f"{{{fills}}}"
        warn(
            str(
                found[0][0].fault(
                    found[0][1],
                    f"was read as a value. If it means missing, pass fill_value={advice}.",
                )
            )
        )
