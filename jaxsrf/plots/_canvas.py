"""The axes, colours, lettering and labels that all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._base.dates import dates_of, full_unit
from .._base.ensembles import checked_names, dynamic_part, place_names
from .._base.inputs import import_extra
from .._observations.record import Observations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
# From Okabe and Ito (2008), whose colours stay apart under each colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#6E6E6E"
_RECORD = "_jaxsrf_record"
# For ticks of years, months, days, hours, minutes and seconds. A day names its month.
_DATE_FORMATS = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}
_MOST_LISTED = 12

SERIES = BLUE, GREEN, PURPLE, ORANGE, SKY, VERMILION


def matplotlib(module: str = "") -> Any:
    """Matplotlib, or one of its modules."""
    return import_extra(f"matplotlib.{module}".rstrip("."), "plots")


def as_axes(ax: "Axes | None", size: tuple[float, float] = (7.5, 3.4)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, or None, but is a {type(ax).__name__}."
        )
    return ax


def plain(text: Any) -> str:
    """Text that is drawn as written, though two dollar signs would start mathematics."""
    parsed = matplotlib().rcParams["text.parse_math"]
    return str(text).replace("$", r"\$") if parsed else str(text)


def legend_above(ax: "Axes") -> None:
    """A legend above the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[1])
    columns = count if count <= 4 else 3
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.6,
    )


def check_kind(value: Any, kinds: Any, name: str, expected: str) -> None:
    """Raise unless a plot was given the kind of result that it draws."""
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {expected}, but is a {type(value).__name__}.")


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


def side_by_side(series: Any, leading: int = 1) -> np.ndarray:
    """A series of states with all its variables along one last axis."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(series)]
    return np.concatenate([x.reshape(*x.shape[:leading], -1) for x in leaves], axis=-1)


def variable_names(
    series: Any, names: Sequence[str] | None = None, data: Observations | None = None
) -> list[str]:
    """A name for each variable: the given one, else its column's, else its place."""
    found = list(place_names(series))
    size = side_by_side(dynamic_part(series)).shape[1]
    if names is not None:
        found[: len(names)] = checked_names(names, series, partial=True)
    elif data is not None and data.names:
        seen = data.measured_variables(size)
        if seen is not None and seen.ndim == 1:
            # Two instruments that measure one variable do not say what it is called.
            for index, name in zip(seen, data.names, strict=True):
                if 0 <= index < size and np.count_nonzero(seen == index) == 1:
                    found[index] = name
    return found


def find_entry(wanted: Any, names: Sequence[str], argument: str) -> int:
    """The position of an entry that is given by its index or its name."""
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, int | np.integer) and -len(names) <= wanted < len(names):
        return int(wanted) % len(names)
    listed = ", ".join(names[:_MOST_LISTED]) + (
        ", ..." if len(names) > _MOST_LISTED else ""
    )
    raise ValueError(
        f"{argument} is {wanted!r}, but must be an index below {len(names)} or one of the "
        f"names: {listed}."
    )


def direct_observations(data: Observations, index: int, size: int) -> np.ndarray:
    """Which entries of the record measure this one of `size` variables."""
    seen = data.measured_variables(size)
    return np.broadcast_to(False if seen is None else seen == index, data.values.shape)
