"""A pandas DataFrame or Series as a table."""

from typing import Any

import numpy as np

from .._inputs.warning import warn
from ._columns import Column, Table, names_a_time, text_cells
from ._limits import check_size
from ._numbers import is_number


def table_of_frame(frame: Any, time_is_named: bool) -> Table:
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
        _warn_of_dropped_index(levels[0], columns[0], source)
    return Table(source, columns, named)


def _warn_of_dropped_index(index: Any, first: Column, source: str) -> None:
    counts_rows = np.array_equal(index, np.arange(len(index)))
    if not counts_rows and is_number(str(first.cells[0])) and not names_a_time(first.name):
        warn(
            f"The index of {source}, from {index[0]} to {index[-1]}, has no name, so it is "
            f"dropped and {first.name!r} is taken as the time. If the index is the time, "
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
