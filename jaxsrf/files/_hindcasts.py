"""A hindcast's scores and forecasts, as the parts of a dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._observations.record import Observations
from .._runs.hindcast_results import Hindcast, HindcastSeries
from ._coordinates import Parts, Series, as_labels, level_coordinate, time_coordinates

_OF_HINDCAST = {
    "rmse": "root mean square error",
    "crps": "continuous ranked probability score",
    "nse": "Nash-Sutcliffe efficiency",
    "coverage": "share of observations inside the central band",
}
OF_HINDCAST_SERIES = {
    "forecast": "mean forecast of the observation",
    "forecast_band": "quantiles of the forecast observation, with its error",
}


def _lead_coordinate(leads: Sequence[int]) -> dict[str, Any]:
    return {"lead": ("lead", np.array(leads), {"long_name": "lead in rows of the record"})}


def of_hindcast(result: Hindcast) -> Parts:
    """The scores, by lead and observation."""
    series: Series = {"count": (result.count, "number of forecasts scored")}
    for source, scores in result.by_source.items():
        prefix = "" if source == "filter" else source.replace(" ", "_") + "_"
        for name, meaning in _OF_HINDCAST.items():
            series[prefix + name] = getattr(scores, name), f"{meaning}: {source}"
    coords = _lead_coordinate(result.leads)
    if result.names is not None:
        coords["observation"] = as_labels(result.names, "data.names")
    return (
        series,
        coords,
        {"title": "Hindcast", "band": result.band, "status": str(result.status)},
    )


def of_hindcast_series(result: HindcastSeries, data: Observations | None) -> Parts:
    """The forecasts, by the time that they are for."""
    found = zip(
        OF_HINDCAST_SERIES.items(), (result.obs_mean, result.obs_quantiles), strict=True
    )
    series: Series = {name: (values, meaning) for (name, meaning), values in found}
    coords = _lead_coordinate(result.leads) | level_coordinate(result.levels)
    times = np.asarray(result.times, np.float64)
    if data is not None:
        if data.values.shape != result.obs_mean.shape[::2]:
            raise ValueError(
                f"data has values of shape {data.values.shape}, but the forecasts are of "
                f"{result.obs_mean.shape[::2]}. Pass the record that they were scored on."
            )
        times = np.asarray(data.times)
        series = {"observed": (data.values, "observed value")} | series
        if data.names is not None:
            coords["observation"] = as_labels(data.names, "data.names")
    return series, coords | time_coordinates(times, data), {"title": "Forecasts by lead"}
