"""Read a record of observations from a file, or from pandas or xarray."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.warning import warn
from .._observations.record import Observations
from ._atomic import as_path
from ._columns import Column
from ._limits import MOST_BYTES, check_bytes
from ._netcdf import SIGNATURES, open_netcdf, pick_from_dataset
from ._pandas import table_of_frame
from ._tables import Choices, Picked, pick_from_table
from ._text import read_table
from ._timeline import timeline

_USUAL_FILLS = -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0


def read_observations(
    source: Any,
    R: Any,
    time: str | int | Sequence[str | int] | None = None,
    columns: str | Sequence[str | int] | None = None,
    observe: Any = None,
    time_unit: str | None = None,
    origin: Any = None,
    *,
    fill_value: float | str | Sequence[float | str] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sort: bool = False,
) -> Observations:
    """Read a record that has a row for each time, keeping its names and dates.

    The encoding, separator, header and spelling of a text file are worked out. What is
    doubtful or wrong is refused, with its line and column.

    Args:
        source: the path of a CSV, TSV or NetCDF file; an open text file; a pandas
            DataFrame or Series; or an xarray Dataset or DataArray.
        R: error variances, as in `Observations`.
        time: the name, in any letter case, or the position of the time column. By default
            it is the first, a DataFrame's index, or NetCDF's time coordinate. A list
            joins columns: a date and a clock, or a year, a month, a day and so on.
        columns: the observed columns, in order; by default the rest.
        observe: as in `Observations`.
        time_unit: the model's unit of time, such as "days". Dates need one.
        origin: the date of time zero; by default the first. Times that are numbers stay
            as they are, and count from it.
        fill_value: numbers or words that mean missing, such as -999.
        decimal: "." or ",", for a file whose numbers all look like 1,234.
        day_first: whether 01/02/2024 is in February, for a file that does not show it.
        sort: put the rows in order of time. A `PerTime` follows the sorted rows.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be ".", "," or None, but is {decimal!r}.')
    if day_first not in (None, True, False):
        raise TypeError(f"day_first must be True, False or None, but is {day_first!r}.")
    if not isinstance(time_unit, str | None):
        raise TypeError(f'time_unit must be a word, such as "days", but is {time_unit!r}.')
    fills, words = _as_fills(fill_value)
    picked = _pick(source, Choices(time, columns, words, decimal, day_first), time_unit)
    line = timeline(picked.time, picked.times, time_unit, origin, day_first)
    order = np.argsort(line.times, kind="stable") if sort else np.arange(len(line.times))
    _check_rising(picked.time, line.times, order)

    values = np.empty((len(order), len(picked.columns)))
    for index, column in enumerate(picked.columns):
        values[:, index] = _without_fills(column, fills)[order]
    if fill_value is None:
        _warn_of_fills(picked.columns, values)
    return Observations(
        line.times[order],
        values,
        R,
        observe,
        names=[column.name for column in picked.columns] if picked.named else None,
        origin=line.origin,
        time_unit=line.time_unit,
        calendar=line.calendar,
    )


def _is_instance(value: Any, package: str, *classes: str) -> bool:
    """Without importing the package: nothing can be of its classes until someone has."""
    module = sys.modules.get(package)
    return module is not None and isinstance(
        value, tuple(getattr(module, c) for c in classes)
    )


def _pick(source: Any, choices: Choices, time_unit: str | None) -> Picked:
    if _is_instance(source, "pandas", "DataFrame", "Series"):
        return pick_from_table(table_of_frame(source, choices.time is not None), choices)
    if _is_instance(source, "xarray", "Dataset", "DataArray"):
        return pick_from_dataset(source, f"the {type(source).__name__}", choices, time_unit)
    if hasattr(source, "read"):
        text = source.read(MOST_BYTES + 1)
        raw = text.encode() if isinstance(text, str) else text
        return pick_from_table(
            read_table(raw, str(getattr(source, "name", "The text"))), choices
        )
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "source must be a path, an open file, or a pandas or xarray object, but is a "
            f"{type(source).__name__}. For arrays, use Observations(times, values, R)."
        )
    path = as_path(source)
    with path.open("rb") as file:
        if not file.peek(4).startswith(SIGNATURES):
            check_bytes(str(path), path.stat().st_size)
            # A pipe has no size, and may have no end.
            raw = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
            return pick_from_table(read_table(raw, str(path)), choices)
    with open_netcdf(path) as dataset:
        return pick_from_dataset(dataset, str(path), choices, time_unit)


def _as_fills(fill_value: Any) -> tuple[list[float], list[str]]:
    """The numbers and the words that mean missing."""
    numbers, words = [], []
    for fill in [] if fill_value is None else np.ravel(np.array(fill_value, object)):
        try:
            numbers.append(float(fill.replace("−", "-") if isinstance(fill, str) else fill))
        except ValueError:
            words.append(fill.strip())
        except TypeError:
            raise TypeError(
                f"fill_value must hold numbers or words, but is {fill_value!r}."
            ) from None
    return numbers, words


def _without_fills(column: Column, fills: list[float]) -> np.ndarray:
    values = column.cells.astype(np.float64)
    for fill in fills:
        # In the column's own precision, where -999.9 is another number than in float64.
        with np.errstate(over="ignore"):
            values[column.cells == fill] = np.nan
    if (infinite := np.isinf(values)).any():
        raise column.fault(
            int(infinite.argmax()), "is not finite. Correct it, or name it as fill_value."
        )
    return values


def _warn_of_fills(columns: list[Column], values: np.ndarray) -> None:
    least = np.fmin.reduce(values, axis=0)
    suspect = np.isclose(least[:, None], _USUAL_FILLS, rtol=1e-7).any(axis=1)
    if suspect.any():
        index = int(suspect.argmax())
        row = int(np.nanargmin(columns[index].cells))
        advice = (
            f"was read as a value. If it means missing, pass fill_value={least[index]:g}."
        )
        warn(str(columns[index].fault(row, advice)))


def _check_rising(column: Column, times: np.ndarray, order: np.ndarray) -> None:
    steps = np.diff(times[order])
    if (steps <= 0).any():
        step = int((steps <= 0).argmax())
        problem = (
            "repeats an earlier time. Give each time one row, or name all the columns of "
            "a date as time. For a row a measurement, see Observations.from_long_form."
            if steps[step] == 0
            else f"comes before the row above, {str(column.cells[order[step]])!r}. Times "
            "must increase: correct it, or pass sort=True."
        )
        raise column.fault(int(order[step + 1]), problem)
