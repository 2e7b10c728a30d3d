"""Checks of observed values and of their error covariance R."""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from .._inputs.arrays import as_floats, concrete, first_entry
from .per_time import PerTime

#: How far R may be from symmetric, as a correlation.
SYMMETRY_TOLERANCE = 1e-5


def as_obs(obs: Any, dtype: DTypeLike) -> Any:
    """The values of one time, as a vector."""
    obs = as_floats(obs, "obs", dtype)
    if obs.ndim > 1:
        raise ValueError(
            f"obs has shape {obs.shape}, but must be a vector with one value for each "
            "observation. Use run_filter for a series of times, or jax.vmap for a batch."
        )
    obs = obs if obs.ndim else obs.reshape(1)
    check_not_infinite(obs, "obs")
    return obs


def check_not_infinite(values: Any, name: str) -> None:
    """Raise if a concrete observation is infinite."""
    known = concrete(values)
    if known is not None and np.isinf(known).any():
        raise ValueError(
            f"{first_entry(name, known, np.isinf(known))}, but an observation must be "
            "finite. Use NaN for a missing one."
        )


def as_covariance(R: Any, values: Any, dtype: DTypeLike | None, name: str = "obs") -> Any:
    """Check R against the values, `(p,)` or `(T, p)`, that it describes.

    Entries that belong only to missing values are never read, and may be anything.
    """
    per_time = isinstance(R, PerTime)
    if per_time and values.ndim == 1:
        raise TypeError("R is PerTime, but this is a single time. Pass that time's R.")
    if per_time:
        R._check_length("R", len(values))
    array = as_floats(R.values if per_time else R, "R", dtype)
    shape = array.shape[per_time:]
    _check_shape(shape, values.shape[-1], name)

    known, seen = concrete(array), concrete(values)
    if known is not None:
        if seen is not None:
            used = ~np.isnan(seen)
            used = used if per_time or used.ndim == 1 else used.any(axis=0)
        elif shape:
            # Traced values may be missing wherever R is NaN.
            used = ~np.isnan(np.diagonal(known, 0, -2, -1) if len(shape) == 2 else known)
        else:
            used = ~np.isnan(known)[..., None]
        if len(shape) == 2:
            _check_dense(known, used)
        else:
            _check_variances(known, used if shape else used.any(axis=-1), "R")
    return PerTime(array) if per_time else array


def _check_shape(shape: tuple[int, ...], p: int, name: str) -> None:
    if shape not in ((), (p,), (p, p)):
        found = f"{shape[0]} variances" if len(shape) == 1 else f"shape {shape}"
        hint = " Wrap an R that changes with time in PerTime." if len(shape) > 1 else ""
        raise ValueError(
            f"R has {found} but {name} has {p} values. Pass a scalar, one variance for "
            f"each observation, or a {p} × {p} covariance.{hint}"
        )


def _check_variances(variances: np.ndarray, used: np.ndarray, name: str) -> None:
    bad = used & ~(np.isfinite(variances) & (variances > 0))
    if bad.any():
        raise ValueError(
            f"{first_entry(name, variances, bad)}, but a variance must be positive and "
            "finite. Use a small variance for a very accurate observation, and NaN "
            "among the observed values for a missing one."
        )


def _check_dense(R: np.ndarray, used: np.ndarray) -> None:
    variances = np.diagonal(R, 0, -2, -1)
    _check_variances(variances, used, "diag(R)")
    deviations = np.sqrt(np.where(used, variances, 1).astype(np.float64))
    correlation = np.where(
        used[..., :, None] & used[..., None, :],
        R / (deviations[..., :, None] * deviations[..., None, :]),
        np.eye(R.shape[-1]),
    )
    if not np.isfinite(correlation).all():
        bad = ~np.isfinite(correlation)
        raise ValueError(f"{first_entry('R', R, bad)}, but a covariance must be finite.")
    bad = np.abs(correlation - correlation.swapaxes(-1, -2)) > SYMMETRY_TOLERANCE
    if bad.any():
        raise ValueError(
            f"R is not symmetric: {first_entry('R', R, bad)}, unlike its mirror image. "
            "Pass a covariance, not its square root."
        )
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            "R is not positive definite: the least eigenvalue of its correlation matrix "
            f"is {np.linalg.eigvalsh(correlation).min():.3g}, but must be above zero."
        ) from None
