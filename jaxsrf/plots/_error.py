"""The error of the ensemble mean beside the spread that should match it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._observations.record import Observations
from .._runs.forecasting import Forecast
from .._runs.results import Run
from .._states.ensembles import dynamic_part
from .._studies.study import Study
from ._canvas import BLUE, VERMILION, as_axes, check_kind, legend_above
from ._estimate import check_is_single
from ._time_axis import check_is_record, label_time_axis, on_time_axis, record_of
from ._variables import side_by_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
