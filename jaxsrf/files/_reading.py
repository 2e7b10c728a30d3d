"""Read a record of observations from a file, or from pandas or xarray."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.atomic import as_path
from .._base.inputs import as_count
from .._base.labels import is_instance
from .._observations.record import Observations, widened
from ._columns import (
    MOST_BYTES,
    Column,
    Picked,
    ReadOptions,
    Sheet,
    check_bytes,
    check_size,
    names_a_time,
    text_cells,
)
from ._netcdf import is_netcdf, open_netcdf
from ._numbers import is_number
from ._series import pick_from_dataset
from ._tables import pick_from_table
from ._text import WORKBOOKS, read_table, sheet_as_csv, text_of
from ._timeline import timeline


def read_observations(
    source: Any,
    R: Any,
    time: str | int | Sequence[str | int] | None = None,
    columns: str | Sequence[str | int] | None = None,
    observe: Any = None,
    time_unit: str | None = None,
    origin: Any = None,
    *,
    fill_value: Any = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sort: bool = False,
    header: int | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    time_zone: str | int | None = None,
    sheet: str | int | None = None,
    variable: str | int | None = None,
) -> Observations:
    """Read a record, keeping its names and dates.

    The encoding, separator, header and spelling of a text file are worked out. What is
    doubtful or wrong is refused, with its line, its column and the option that settles it.

    Args:
        source: the path of a CSV, TSV, workbook or NetCDF file; an open text file; a pandas
            DataFrame or Series; or an xarray Dataset or DataArray.
        R: error variances, as in `Observations`.
        time: the name, in any letter case, or the position of the time column. By default
            it is the first, a DataFrame's index, or NetCDF's time coordinate. A list
            joins columns: a date and a clock, or a year, a month, a day and so on.
        columns: the observed columns, in order; by default the rest.
        observe: as in `Observations`.
        time_unit: the model's unit of time, such as "days". Dates need one.
        origin: the date of time zero; by default the first. Times that are numbers stay
            as they are, unless the column names another unit, and count from it.
        fill_value: numbers or words that mean missing, such as -999, or a dictionary of
            them by column. With "none", such numbers are values.
        decimal: "." or ",", for a file whose numbers all look like 1,234.
        day_first: whether 01/02/2024 is in February, for a file that does not show it.
        sort: put the rows in order of time. A `PerTime` follows the sorted rows.
        header: the number of the line that holds the names, from 1. For a table with no
            names, that of the line above it.
        encoding: such as "cp1251", for text that is neither Unicode nor Western European.
        date_format: as in `strptime`, over the time columns joined by spaces; or
            "number", for times that only look like dates.
        time_zone: that of local dates, such as "Europe/Oslo" or "+01:00", or a column of
            zones. They become UTC.
        sheet: the name or position of a workbook's sheet.
        variable: for a table with a row for each measurement, the column that says what
            each is. The record has a column for each label, in the order of first
            appearance.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be ".", "," or None, but is {decimal!r}.')
    if day_first not in (None, True, False):
        raise TypeError(f"day_first must be True, False or None, but is {day_first!r}.")
    words = {"time_unit": time_unit, "encoding": encoding, "date_format": date_format}
    for name, word in words.items():
        if not isinstance(word, str | None):
            raise TypeError(f"{name} must be text, but is {word!r}.")
    header = None if header is None else as_count(header, "header")
    choices = ReadOptions(
        time, columns, time_unit, origin, fill_value, decimal, day_first,
        header, encoding, date_format, time_zone, sheet, variable,
    )  # fmt: skip
    picked = _pick(source, choices)
    line = timeline(picked.time, picked.times, choices)
    values = np.stack([column.cells for column in picked.columns], axis=1)
    if picked.labels is not None:
        times, values, names = _widened(picked.labels, picked.columns, line.times, values)
    else:
        order = np.argsort(line.times, stable=True) if sort else np.arange(len(values))
        _check_rising(picked, line.times, order)
        times, values = line.times[order], values[order] if sort else values
        names = [column.name for column in picked.columns]
    return Observations(
        times,
        values,
        R,
        observe,
        names=names if picked.named else None,
        origin=line.origin,
        time_unit=line.time_unit,
        calendar=line.calendar,
    )


def _refuse(choices: ReadOptions, source: str, *options: str) -> None:
    for name in options:
        if (value := getattr(choices, name)) is not None:
            raise ValueError(f"{name} is {value!r}, but does not apply to {source}.")


def _pick(source: Any, choices: ReadOptions) -> Picked:
    of_tables = "header", "encoding", "sheet", "time_zone", "variable"
    if is_instance(source, "xarray", "Dataset", "DataArray"):
        _refuse(choices, name := f"the {type(source).__name__}", *of_tables)
        return pick_from_dataset(source, name, choices)
    if isinstance(source, str | os.PathLike) and is_netcdf(path := as_path(source)):
        _refuse(choices, "NetCDF", *of_tables)
        with open_netcdf(path) as dataset:
            return pick_from_dataset(dataset, str(path), choices)
    # These options need a number as it is spelled, such as 0630.
    is_spelled = choices.date_format or choices.variable is not None
    as_text = bool(is_spelled) or (
        isinstance(choices.time, list | tuple) and len(choices.time) > 1
    )
    return pick_from_table(table_of(source, choices, as_text), choices)


def table_of(source: Any, choices: ReadOptions, as_text: bool) -> Sheet:
    """The columns of a pandas object, a text file or a workbook."""
    if is_instance(source, "pandas", "DataFrame", "Series"):
        _refuse(choices, "a pandas object", "header", "encoding", "sheet")
        return table_of_frame(source, choices.time is not None)
    if hasattr(source, "read"):
        raw, name = source.read(MOST_BYTES + 1), str(getattr(source, "name", "The text"))
    elif isinstance(source, str | os.PathLike):
        check_bytes(name := str(path := as_path(source)), path.stat().st_size)
        with path.open("rb") as file:  # a pipe has no size, and may have no end
            raw = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    else:
        raise TypeError(
            "source must be a path, an open file, or a pandas or xarray object, but is a "
            f"{type(source).__name__}. For arrays, use Observations(times, values, R)."
        )
    if isinstance(raw, bytes) and raw.startswith(WORKBOOKS):
        raw = sheet_as_csv(raw, name, choices.sheet)
    else:
        _refuse(choices, f"{name}, which is no workbook", "sheet")
    return read_table(
        text_of(raw, name, choices.encoding), name, choices.header, as_text, choices.decimal
    )


def _widened(
    labels: Column, columns: list[Column], times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """From a row for each measurement to one for each time."""
    import pandas

    if (blank := labels.cells == "").any():
        raise labels.fault(
            int(blank.argmax()), "is empty, but must say what its row measures."
        )
    codes, names = pandas.factorize(labels.cells.astype(object))
    check_size("The record", len(np.unique(times)), len(names) * len(columns))
    filled = values.astype(float), np.nan
    distinct, (table,), again = widened(times, codes, len(names), filled)
    if again is not None:
        raise labels.fault(again, "comes twice at one time. Keep one row, or their mean.")
    if len(columns) > 1 or not labels.name:
        names = [f"{column.name}[{name}]" for column in columns for name in names]
    return distinct, table.mT.reshape(len(distinct), -1), list(names)


def _check_rising(picked: Picked, times: np.ndarray, order: np.ndarray) -> None:
    steps = np.diff(times[order])
    if (steps <= 0).any():
        above, row = order[int((steps <= 0).argmax()) :][:2]
        problem = (
            "repeats an earlier time. Name all the columns of a date as time, give local "
            "times their time_zone, or for a row a measurement, name what each is as "
            "variable."
        )
        if times[above] != times[row]:
            ends = [str(picked.times[i]).removesuffix(".000000") for i in (row, above)]
            problem = (
                f"comes before the row above: they were read as {' and '.join(ends)}. If "
                f"that is right, pass sort=True. If not, correct the file, or pass "
                f"date_format or time_zone."
            )
        raise picked.time.fault(int(row), problem)


def table_of_frame(frame: Any, time_is_named: bool) -> Sheet:
    """The columns, led by the index unless that only counts rows."""
    import pandas

    source = f"the {type(frame).__name__}"
    is_series = isinstance(frame, pandas.Series)
    named = not is_series or frame.name is not None
    frame = frame.to_frame() if is_series else frame
    if frame.empty:
        raise ValueError(f"source has shape {frame.shape}, but needs a row and a column.")
    check_size(source, *frame.shape)

    def place(row: int) -> str:
        return f"Row {row} of {source}"

    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    alone = frame.shape[1] == 1
    items = [
        ("index" if level.name is None else level.name, level.to_series())
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu" or alone
    ]
    columns = [
        Column(_label(name), _cells(series, pandas), place, hasattr(series.dtype, "tz"))
        for name, series in (*items, *frame.items())
    ]
    if not items and not time_is_named:
        _check_index_is_no_time(levels[0], columns[0], source)
    return Sheet(source, columns, named)


def _check_index_is_no_time(index: Any, first: Column, source: str) -> None:
    counts_rows = np.array_equal(index, np.arange(len(index)))
    if not counts_rows and is_number(str(first.cells[0])) and not names_a_time(first.name):
        raise ValueError(
            f"The index of {source}, from {index[0]} to {index[-1]}, has no name, so "
            f"either it or {first.name!r} could be the time. If it is the index, "
            f'use frame.rename_axis("time"). Otherwise pass time={first.name!r}.'
        )


def _label(name: Any) -> str:
    return (
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name).strip()
    )


def _cells(series: Any, pandas: Any) -> np.ndarray:
    if isinstance(series.dtype, pandas.PeriodDtype):
        series = series.dt.start_time
    if isinstance(series.dtype, pandas.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if series.dtype.kind in "fiubmM" and isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    if series.dtype.kind in "fiub":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    if hasattr(series.iloc[0], "calendar"):  # cftime's dates
        return np.asarray(series, object)
    # Objects of mixed kinds, Python's dates among them, are read as their text would be.
    return text_cells(series)
