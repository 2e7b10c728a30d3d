"""One variable's estimate, with its band, its truth and its observations."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.ensembles import dynamic_part
from .._drivers.forecasting import Forecast
from .._drivers.hindcast import Hindcast
from .._drivers.run import Run
from .._observations.record import Observations
from ._canvas import (
    SERIES,
    VERMILION,
    as_axes,
    check_is_record,
    check_kind,
    direct_observations,
    find_entry,
    label_time_axis,
    legend_above,
    on_time_axis,
    plain,
    record_of,
    side_by_side,
    variable_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_BAND = "band"  # tags each band, so that the next estimate takes the next colour
_MOST_VECTOR_POINTS = 5000
_INSET = 0.02  # of a pinned cross from the edge, as a share of the axis


def as_predicted(
    result: Any, data: Observations | None, lead: int | None
) -> tuple[Run | Forecast, list[str], str]:
    """The run, a name for each of its variables, and a name for its line."""
    check_kind(result, Run | Forecast | Hindcast, "run", "a run, a forecast or a hindcast")
    names = None if data is None else data.names
    if isinstance(result, Hindcast):
        names, (result, label) = result.names, _at_lead(result, lead)
    elif result.obs_quantiles is None:
        raise ValueError(
            "This result has no predicted observations. Give a run "
            "save=Save(quantiles=(0.05, 0.5, 0.95)), or a forecast observe=."
        )
    else:
        mean, label = _centre(result)
        result = dataclasses.replace(
            result, mean=mean, spread=0 * mean, quantiles=result.obs_quantiles
        )
    count = result.mean.shape[-1]
    if data is not None and data.values.shape[1] != count:
        raise ValueError(
            f"data has {data.values.shape[1]} columns, but {count} were predicted."
        )
    return result, list(names or (f"observation {j}" for j in range(count))), label


def _centre(result: Any) -> tuple[Any, str]:
    if isinstance(result, Forecast):
        return result.obs_mean, "forecast"
    if 0.5 not in result.levels:
        raise ValueError(f"The run kept the quantiles {result.levels}, but needs 0.5 too.")
    return np.asarray(result.obs_quantiles)[..., result.levels.index(0.5), :], "median"


def _at_lead(result: Hindcast, lead: int | None) -> tuple[Run, str]:
    if (series := result.series) is None:
        raise ValueError("The hindcast kept no forecasts. Run it with series=True.")
    lead = result.leads[0] if lead is None else lead
    if lead not in result.leads:
        raise ValueError(f"lead is {lead}, but the hindcast has {list(result.leads)}.")
    mean = series.obs_mean[..., result.leads.index(lead), :]
    quantiles = series.obs_quantiles[..., result.leads.index(lead), :, :]
    run = Run(
        series.times, mean, 0 * mean, mean.sum(), result.state, levels=series.levels,
        quantiles=quantiles,
    )  # fmt: skip
    return run, f"forecast at lead {lead}"


def estimate(
    run: Run | Forecast | Hindcast,
    variable: int | str = 0,
    *,
    data: Observations | None = None,
    truth: Any = None,
    names: Sequence[str] | None = None,
    column: int | str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    observation: int | str | None = None,
    lead: int | None = None,
) -> "Axes":
    """Draw one variable's mean and band through time.

    The band joins the outermost quantiles, if the run kept any, and otherwise spans two
    standard deviations each way. Call it again on the same axes to add a smoother or a
    forecast.

    Args:
        run: a result of `run_filter`, `run_smoother` or `forecast`, or of `hindcast` with
            `series=True`.
        variable: an index into the flattened state, or a name: one of `names`, of the
            record's columns, or of the state's leaves and constants.
        data: the record. It gives the dates and names, and its observations of this
            variable are drawn. Those that quality control rejected are crosses,
            pinned to the edge if they lie beyond the axis.
        truth: the true states at the run's times, or this variable's series alone.
        names: a name for each variable of the state.
        column: the record's column to draw, by index or name. It is needed only if
            `observe` is a function, which does not show what it measures.
        label: the legend's name for this estimate.
        ax: where to draw.
        observation: draw the prediction of this column of the record, by index or name, in
            place of a variable: a hydrograph, say. A run needs `Save(quantiles=...)` for
            it.
        lead: which of a hindcast's forecasts to draw; by default the shortest.
    """
    check_is_record(data)
    if isinstance(run, Hindcast) or observation is not None:
        run, names, drawn = as_predicted(run, data, lead)
        variable = column = find_entry(observation or 0, names, "observation")
        column, label = None if data is None else column, label or drawn
    elif lead is not None:
        raise ValueError(f"lead is {lead}, but only a hindcast has leads.")
    check_is_single(run)
    known = variable_names(run.mean, names, data)
    index = find_entry(variable, known, "variable")
    true = None if truth is None else _true_series(truth, index, len(run.times))
    seen = _observed_entries(run, data, index, column)
    ax = as_axes(ax)

    dated_by = record_of(ax, data)
    times = on_time_axis(run.times, dated_by)
    colour = SERIES[sum(c.get_gid() == _BAND for c in ax.collections) % len(SERIES)]
    low, high, extent = _band(run, index)
    label = label or ("forecast" if isinstance(run, Forecast) else "estimate")
    mean = side_by_side(run.mean)[:, index]
    # A line needs two points, so one without a finite neighbour gets a marker.
    finite = np.pad(np.isfinite(mean), 1)
    lone = finite[1:-1] & ~finite[:-2] & ~finite[2:]
    markers: dict[str, Any] = {"marker": "o", "markevery": lone} if lone.any() else {}
    ax.plot(times, mean, color=colour, lw=1.5, label=plain(label), **markers)
    ax.fill_between(
        times, low, high, color=colour, alpha=0.22, lw=0, label=extent, gid=_BAND,
        rasterized=len(times) > _MOST_VECTOR_POINTS,
    )  # fmt: skip
    if true is not None:
        ax.plot(times, true, color="black", lw=1, ls="--", label="truth")
    if data is not None and isinstance(run, Run):
        _draw_observations(ax, run, data, seen)
    label_time_axis(ax, dated_by)
    if data is not None or names is not None or not ax.get_ylabel():
        ax.set_ylabel(plain(known[index]))
    legend_above(ax)
    return ax


def check_is_single(run: Any) -> None:
    """Raise unless this is one run or forecast, and not a batch of them."""
    check_kind(
        run, Run | Forecast, "run", "a result of run_filter, run_smoother or forecast"
    )
    if np.ndim(run.times) != 1:
        raise ValueError(
            f"run is a batch with times of shape {np.shape(run.times)}. Pick one with "
            "jax.tree.map(lambda x: x[0], run)."
        )


def _band(run: Run | Forecast, index: int) -> tuple[np.ndarray, np.ndarray, str]:
    if run.levels is not None and len(set(run.levels)) > 1:
        quantiles = side_by_side(run.quantiles, leading=2)[..., index]
        low, high = np.argmin(run.levels), np.argmax(run.levels)
        extent = f"{100 * run.levels[low]:g} to {100 * run.levels[high]:g}%"
        return quantiles[:, low], quantiles[:, high], extent
    mean, spread = (side_by_side(x)[:, index] for x in (run.mean, run.spread))
    return mean - 2 * spread, mean + 2 * spread, "± 2 deviations"


def _true_series(truth: Any, index: int, count: int) -> np.ndarray | None:
    is_series = isinstance(truth, list) or getattr(truth, "ndim", None) == 1
    matrix = side_by_side(np.asarray(truth) if is_series else truth)
    if len(matrix) != count:
        raise ValueError(
            f"truth has {len(matrix)} times, but the run kept {count}. Pass the truth at "
            "run.times."
        )
    if is_series and np.ndim(truth) == 1:
        return matrix[:, 0]
    # A twin's truth need not hold the constants that the filter estimates.
    return matrix[:, index] if index < matrix.shape[1] else None


def _observed_entries(
    run: Run | Forecast, data: Observations | None, index: int, column: int | str | None
) -> np.ndarray:
    if data is None:
        if column is not None:
            raise ValueError(
                f"column is {column!r}, but data is None. Pass the record too."
            )
        return np.zeros((0, 0), bool)
    if column is None:
        size = side_by_side(dynamic_part(run.mean)).shape[1]
        return direct_observations(data, index, size)
    count = data.values.shape[1]
    picked = find_entry(column, data.names or [str(j) for j in range(count)], "column")
    return np.broadcast_to(np.arange(count) == picked, data.values.shape)


def _draw_observations(ax: "Axes", run: Run, data: Observations, seen: np.ndarray) -> None:
    if any(line.get_label() == "observed" for line in ax.lines):
        return
    values = np.asarray(data.values)
    seen = seen & ~np.isnan(values)
    rejected = np.zeros_like(seen)
    if run.obs_weight is not None and np.shape(run.obs_weight) == values.shape:
        rejected = np.asarray(run.obs_weight) == 0
    times, count = on_time_axis(data.times, data), int(seen.sum())
    size = float(np.clip(45 / np.sqrt(max(count, 1)), 1.2, 4.5))
    style: dict[str, Any] = {
        "color": VERMILION,
        "zorder": 1.5,
        "rasterized": count > _MOST_VECTOR_POINTS,
    }
    rows, columns = np.nonzero(seen & ~rejected)
    if len(rows):
        ax.plot(
            times[rows], values[rows, columns], "o", ms=size, mew=0, label="observed",
            **style,
        )  # fmt: skip
    rows, columns = np.nonzero(seen & rejected)
    if len(rows):
        _draw_rejected(ax, times[rows], values[rows, columns], style)


def _draw_rejected(
    ax: "Axes", times: np.ndarray, values: np.ndarray, style: dict[str, Any]
) -> None:
    """Crosses that leave the scale alone, and follow its edges when it changes."""
    limits = ax.dataLim.frozen()
    (crosses,) = ax.plot(times, values, "x", ms=5, mew=1, label="rejected", **style)
    ax.dataLim.set(limits)

    def pin(ax: "Axes") -> None:
        scale = ax.yaxis.get_transform()
        low, high = np.sort(scale.transform(np.array(ax.get_ylim())))
        inset = _INSET * (high - low)
        edges = scale.inverted().transform(np.array([low + inset, high - inset]))
        crosses.set_ydata(np.clip(values, *edges))

    pin(ax)
    ax.callbacks.connect("ylim_changed", pin)
