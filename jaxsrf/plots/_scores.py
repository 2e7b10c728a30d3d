"""A run's error, spread, field and ranks, and a hindcast's scores by lead."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.ensembles import dynamic_part
from .._base.inputs import as_floats
from .._drivers.forecasting import Forecast
from .._drivers.hindcast import Hindcast
from .._drivers.run import Run
from .._drivers.study import Study
from .._observations.record import Observations
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    as_axes,
    check_is_record,
    check_kind,
    find_entry,
    label_time_axis,
    legend_above,
    matplotlib,
    on_time_axis,
    plain,
    record_of,
    side_by_side,
)
from ._estimate import check_is_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_NAMES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "nse": "NSE",
    "coverage": "coverage",
}


_LINES = {"rmse": ("error", VERMILION, "-"), "spread": ("spread", BLUE, "--")}


def error_and_spread(
    result: Run | Forecast | Study,
    truth: Any = None,
    *,
    data: Observations | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the root mean square error and spread through time.

    Args:
        result: a run or a forecast; or a study made with `series=True`, which is drawn
            as the median and the 10 to 90% range of the realizations that did not diverge.
        truth: the true states at a run's times. Without it only the spread is drawn.
        data: a run's record, for its dates.
        ax: where to draw.
    """
    check_kind(result, Run | Forecast | Study, "result", "a run, a forecast or a study")
    check_is_record(data)
    if isinstance(result, Study):
        ax = _draw_study(_kept_series(result, truth), as_axes(ax))
    else:
        scores = _scores(result, truth)
        ax = as_axes(ax)
        data = record_of(ax, data)
        for name, score in scores.items():
            label, colour, dashes = _LINES[name]
            times = on_time_axis(result.times, data)
            ax.plot(times, score, color=colour, ls=dashes, lw=1.2, label=label)
        label_time_axis(ax, data)
    ax.set_ylabel("root mean square")
    ax.set_ylim(bottom=0)
    legend_above(ax)
    return ax


def _scores(run: Run | Forecast, truth: Any) -> dict[str, np.ndarray]:
    check_is_single(run)
    mean, spread = (side_by_side(dynamic_part(x)) for x in (run.mean, run.spread))
    misses = {"spread": spread}
    if truth is not None:
        true = side_by_side(dynamic_part(truth))
        if true.shape != mean.shape:
            raise ValueError(
                f"truth has {true.shape[0]} times of {true.shape[1]} variables, but the "
                f"run has {mean.shape[0]} of {mean.shape[1]}."
            )
        misses = {"rmse": mean - true} | misses
    unmasked = ~np.isnan(mean).all(axis=0) | np.isnan(mean).all()
    return {
        name: np.sqrt(np.mean(x[:, unmasked] ** 2, axis=1)) for name, x in misses.items()
    }


def _kept_series(study: Study, truth: Any) -> dict[str, np.ndarray]:
    if study.series is None:
        raise ValueError("The study kept no series. Run monte_carlo with series=True.")
    if truth is not None:
        raise ValueError("truth must be None for a study, which holds its own errors.")
    kept = ~study.diverged | study.diverged.all()
    return {name: study.series[name][kept] for name in _LINES if name in study.series}


def _draw_study(series: dict[str, np.ndarray], ax: "Axes") -> "Axes":
    for name, scores in series.items():
        label, colour, dashes = _LINES[name]
        cycles = np.arange(1, scores.shape[1] + 1)
        low, median, high = np.quantile(scores, [0.1, 0.5, 0.9], axis=0)
        ax.plot(cycles, median, color=colour, ls=dashes, lw=1.2, label=label)
        ax.fill_between(cycles, low, high, color=colour, alpha=0.18, lw=0)
    ax.fill_between(
        [], [], color="grey", alpha=0.3, lw=0, label=f"10 to 90% of {len(scores)}"
    )
    ax.set_xlabel("cycle")
    return ax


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


def rank_histogram(
    ranks: Study | Any, name: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw how often the truth has each rank among the members.

    It is flat for a calibrated ensemble, cupped if the spread is too small, domed if it is
    too large, and sloped under a bias.

    Args:
        ranks: a study with the statistic `diagnostics.truth_rank`, or a count or share for
            each rank.
        name: that statistic's name, if the study has several of its shape.
        ax: where to draw.
    """
    if isinstance(ranks, Study):
        ranks = _of_study(ranks, name)
    counts = np.asarray(as_floats(ranks, "ranks"))
    if counts.ndim != 1 or not (np.all(counts >= 0) and counts.sum() > 0):
        raise ValueError(
            "ranks must be a study, or one count for each rank, none negative and not all "
            f"zero, but is {np.array2string(counts, threshold=6)}."
        )
    ax = as_axes(ax, (5.5, 3.4))
    ax.bar(np.arange(len(counts)), counts / counts.sum(), width=0.9, color=BLUE)
    ax.axhline(1 / len(counts), color="black", ls="--", lw=1, label="calibrated")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank (members below)", ylabel="share")
    legend_above(ax)
    return ax


def _of_study(study: Study, name: str | None) -> np.ndarray:
    fitting = [
        k for k, x in study.statistics.items() if x.shape[1:] == (study.members + 1,)
    ]
    if not fitting:
        raise ValueError(
            "The study kept no ranks. Run monte_carlo with "
            'statistics={"rank": srf.diagnostics.truth_rank}.'
        )
    if name not in fitting and (name is not None or len(fitting) > 1):
        raise ValueError(f"name is {name!r}, but must be one of {fitting}.")
    if study.diverged.all():
        raise ValueError("Every realization diverged, so the study has no ranks to draw.")
    return np.asarray(study.estimate(name or fitting[0]).mean)


_STYLES = (BLUE, "o-"), (ORANGE, "s--"), (GREY, "^:")


def scores_by_lead(
    result: Hindcast,
    score: str = "rmse",
    column: int | str = 0,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one column's "rmse", "crps", "nse" or "coverage", beside the two baselines."""
    check_kind(result, Hindcast, "result", "what srf.hindcast returned")
    if score not in _NAMES:
        raise ValueError(f"score is {score!r}, but must be one of {list(_NAMES)}.")
    names = result.names or [f"observation {j}" for j in range(result.rmse.shape[-1])]
    j, ax = find_entry(column, names, "column"), as_axes(ax, (4.5, 3.4))
    for (source, scores), (colour, style) in zip(
        result.by_source.items(), _STYLES, strict=True
    ):
        if not np.isnan(values := np.asarray(getattr(scores, score))[:, j]).all():
            ax.plot(result.leads, values, style, color=colour, ms=4, label=source)
    if score == "coverage":
        ax.axhline(result.band, color="black", lw=1, label="nominal")
    ax.xaxis.set_major_locator(
        matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1)
    )
    ax.set_xlabel("lead (rows)")
    ax.set_ylabel(plain(f"{_NAMES[score]}, {names[j]}"))
    legend_above(ax)
    return ax
