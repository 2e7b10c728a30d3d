"""The time axis, in a record's dates or units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.dates import dates_of, full_unit
from .._observations.record import Observations
from ._canvas import check_kind, matplotlib, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECORD = "_jaxsrf_record"
# For ticks of years, months, days, hours, minutes and seconds. A day names its month.
_DATE_FORMATS = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def record_of(ax: "Axes", data: Observations | None) -> Observations | None:
    """The record that dates these axes: `data`, or else that of what they show already."""
    if data is not None or not ax.has_data():
        vars(ax)[_RECORD] = data
    return vars(ax).get(_RECORD)


def on_time_axis(times: Any, data: Observations | None) -> np.ndarray:
    """The times as dates, if the record has dates that matplotlib can show."""
    times = np.asarray(times, np.float64)
    if data is None or not _has_dates(data):
        return times
    return dates_of(times, str(data.origin), str(data.time_unit))


def label_time_axis(ax: "Axes", data: Observations | None) -> None:
    """Name the horizontal axis, and give it ticks that suit dates or numbers."""
    if data is not None and _has_dates(data):
        dates = matplotlib("dates")
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, **_DATE_FORMATS))
        ax.set_xlabel("date")
        return
    unit = None if data is None else data.time_unit
    if data is not None and unit and data.origin:
        unit = f"{unit} since {data.origin.removesuffix('T00:00:00')}"
    # Whole numbers where there are enough of them, so that no year reads 1902.5.
    ticks = matplotlib("ticker").MaxNLocator(
        "auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=4
    )
    ax.xaxis.set_major_locator(ticks)
    ax.set_xlabel(f"time ({plain(unit)})" if unit else "time")


def check_is_record(data: Any) -> None:
    """Raise unless this is None or one record."""
    check_kind(data, Observations | None, "data", "the run's Observations")
    if data is not None and data.values.ndim != 2:
        raise ValueError(
            f"data is a batch with values of shape {data.values.shape}. Plot one record."
        )


def _has_dates(data: Observations) -> bool:
    has_length = full_unit(data.time_unit or "") is not None
    return data.origin is not None and has_length and data.calendar is None
