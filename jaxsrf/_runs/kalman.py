"""The Kalman filter over a record, from a mean and a covariance."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filters.kalman import KalmanFilter
from .._inputs.arrays import as_floats
from .._observations.record import Observations
from .._parameters.leaves import is_number_list
from .._states.ensembles import State, as_ensemble
from ..models._base import Model
from .results import Save
from .run import run_filter


@final
class KalmanRun(eqx.Module):
    """A Kalman filter's analyses, with a leading time axis.

    Attributes:
        times: the observation times.
        mean: the analysis mean, in the structure of the state.
        spread: the analysis standard deviation, likewise.
        covariance: `(T, n, n)` over the flattened state.
        log_likelihood: the sum over all times.
    """

    times: Float[Array, " time"]
    mean: Any
    spread: Any
    covariance: Float[Array, "time state state"]
    log_likelihood: Float[Array, ""]


def kalman_filter(
    model: Model,
    mean: State,
    covariance: Any,
    data: Observations,
    t0: Any = None,
    *,
    model_noise: Any = 0.0,
    inflation: Any = 1.0,
) -> KalmanRun:
    """`run_filter` with a `KalmanFilter`, keeping every covariance. A failure gives NaN."""
    pair = jax.tree.map(
        lambda x: jnp.stack([as_floats(x, "mean")] * 2), mean, is_leaf=is_number_list
    )
    filt = KalmanFilter(model, model_noise, inflation, covariance)
    run = run_filter(
        filt,
        as_ensemble(pair, "mean"),
        data,
        t0,
        save=Save(innovations=False, fn=_covariance),
    )
    return KalmanRun(run.times, run.mean, run.spread, run.saved, run.log_likelihood)


def _covariance(info: Any) -> Any:
    return info.covariance
