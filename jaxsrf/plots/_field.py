"""A field in space and time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.arrays import as_floats
from .._observations.record import Observations
from ._canvas import as_axes, matplotlib, plain
from ._time_axis import check_is_record, label_time_axis, on_time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def field(
    values: Any,
    times: Any = None,
    coords: Any = None,
    *,
    data: Observations | None = None,
    name: str = "value",
    coords_name: str | None = None,
    centred: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a field with time across and space upward: a Hovmöller diagram. NaN is grey.

    Args:
        values: `(times, points)`, such as `run.mean` or `run.mean - truth`.
        times: the time of each row. By default those of `data`, or else the row numbers.
        coords: the place of each point, in any order; by default its index.
        data: the record, for its dates.
        name: what the colours measure.
        coords_name: what `coords` measures.
        centred: put white at zero between two colours, as an error or anomaly needs.
        ax: where to draw.
    """
    check_is_record(data)
    values = np.asarray(as_floats(values, "values"))
    if values.ndim != 2 or not values.size:
        raise ValueError(f"values has shape {values.shape}, but must be (times, points).")
    times = data.times if times is None and data is not None else times
    across = _along(times, len(values), "times", "rows")
    upward = _along(coords, values.shape[1], "coords", "columns")
    order = np.argsort(upward)
    ax = as_axes(ax)

    colours = matplotlib().colormaps["RdBu_r" if centred else "cividis"]
    mesh = ax.pcolormesh(
        on_time_axis(across, data), upward[order], values.T[order], shading="nearest",
        cmap=colours.with_extremes(bad="#BBBBBB"), rasterized=True,
        norm=matplotlib("colors").CenteredNorm() if centred else None,
    )  # fmt: skip
    ax.figure.colorbar(mesh, ax=ax, label=plain(name))
    label_time_axis(ax, data)
    if times is None:
        ax.set_xlabel("cycle")
    if coords is None:
        ax.locator_params(axis="y", integer=True)
    ax.set_ylabel(plain(coords_name or ("variable" if coords is None else "position")))
    return ax


def _along(given: Any, count: int, name: str, what: str) -> np.ndarray:
    positions = np.arange(count) if given is None else np.asarray(given, np.float64)
    if positions.shape != (count,) or not np.isfinite(positions).all():
        raise ValueError(
            f"{name} has shape {positions.shape}, but must hold one finite number for each "
            f"of the {count} {what} of values."
        )
    return positions
