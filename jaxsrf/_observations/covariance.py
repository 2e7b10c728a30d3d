"""Checks of observed values and of their error covariance R."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jax.typing import DTypeLike

from .._inputs.arrays import as_floats, concrete, first_entry
from .._parameters.leaves import cast_leaves, check_leaves, fixed
from .blocks import BlockCovariance
from .distributions import AbstractErrorDistribution
from .operators import LogScale
from .per_time import PerTime, at_row

#: How far R may be from symmetric, as a correlation.
SYMMETRY_TOLERANCE = 1e-5


@final
class RelativeError(eqx.Module):
    """An `R` whose standard deviation is `fraction` × |value| + `floor`, as for a gauge.

    The value is the observed one in an analysis, each member's prediction in a forecast's
    band, and the true one in a twin's noise. Each is one number, or one for each column.
    """

    fraction: Any = fixed()
    floor: Any = fixed()

    def __init__(self, fraction: Any, floor: Any = 0.0) -> None:
        self.fraction, self.floor = (
            as_floats(fraction, "fraction"),
            as_floats(floor, "floor"),
        )
        for name, part in ("fraction", self.fraction), ("floor", self.floor):
            known = concrete(part)
            if part.ndim > 1 or not (
                known is None or np.all((known >= 0) & (known < np.inf))
            ):
                raise ValueError(
                    f"RelativeError's {name} must be zero or more, in one number or one "
                    f"for each observation, but is {part}."
                )

    def variances(self, values: Any) -> Any:
        """Those of these values."""
        return (self.fraction * abs(values) + self.floor) ** 2


#: The forms of R that are not arrays.
ErrorLaw = RelativeError | AbstractErrorDistribution | BlockCovariance


def R_ndim(R: Any) -> int:
    """The number of axes in one row's R."""
    return 1 if isinstance(R, ErrorLaw) else int(at_row(R, 0).ndim)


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


def as_covariance(
    R: Any, values: Any, dtype: DTypeLike | None, name: str = "obs", observe: Any = None
) -> Any:
    """Check R against the values, `(p,)` or `(T, p)`, that it describes.

    Entries that belong only to missing values are never read, and may be anything.
    """
    if isinstance(R, RelativeError):
        _check_relative(R, values, name, observe)
    if isinstance(R, AbstractErrorDistribution):
        check_leaves(R)  # again, since a sweep may have changed it
        R.__check_init__()
        _check_shape(np.shape(R.variance), values.shape[-1], name)
    if isinstance(R, BlockCovariance):
        _check_blocks(R, values, name)
    if isinstance(R, ErrorLaw):
        return R if dtype is None else cast_leaves(R, dtype)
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


def _check_relative(R: RelativeError, values: Any, name: str, observe: Any) -> None:
    if isinstance(observe, LogScale):
        raise ValueError(
            "R is a RelativeError, but under LogScale every error is relative already. "
            "Pass the variance of the logarithm."
        )
    for part in R.fraction, R.floor:
        _check_shape(part.shape, values.shape[-1], name)
    known = [concrete(x) for x in (R.fraction, R.floor, values)]
    if all(x is not None for x in known):
        bad = RelativeError(*known[:2]).variances(known[2]) == 0
        if bad.any():
            raise ValueError(
                f"{first_entry('The value', np.asarray(values), bad)}, so its "
                "RelativeError is zero. Give that a floor."
            )


def _check_blocks(R: BlockCovariance, values: Any, name: str) -> None:
    if R._count != values.shape[-1] or R.variances.ndim > 1:
        raise ValueError(
            f"R has variances of shape {R.variances.shape} and {R._count} group labels, "
            f"but {name} has {values.shape[-1]} values, and each needs one."
        )
    as_covariance(R.variances, values, None, name)
    index, known = concrete(R._index), concrete(R.correlation)
    if index is not None and known is not None:
        matrices = np.asarray(R._matrices())
        bad = (index >= 0) & ~(abs(np.diagonal(matrices, 0, 1, 2) - 1) < SYMMETRY_TOLERANCE)
        if bad.any():
            raise ValueError(
                f"R's correlation must have ones on its diagonal, but is {known}."
            )
        _check_dense(matrices, index >= 0)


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
