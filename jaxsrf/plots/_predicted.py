"""A result's predicted observations, in the form of a run over them."""

import dataclasses
from typing import Any

import numpy as np

from .._observations.record import Observations
from .._runs.forecasting import Forecast
from .._runs.hindcast_results import Hindcast
from .._runs.results import Run
from ._canvas import check_kind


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
