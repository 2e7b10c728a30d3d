"""Checks of a run that need no truth."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._compute.promotion import standard_promotion
from .._inputs.arrays import as_count
from .._linalg.products import dot
from .._runs.results import Run
from .._tables import Table, Tabular


@final
class Consistency(Tabular, eqx.Module):
    """Whether a run's innovations look as the filter expects them to.

    Attributes:
        chi_square: dᵀD⁻¹d per observation. Above 1, the filter is overconfident.
        chi_square_p_value: the two-sided chance of a value this far from 1.
        count: `(p,)` the observations used in each column.
        autocorrelation: `(lags, p)` of the normalised innovations, from lag 1. NaN at a
            lag that no two of a column's observations are apart.
        whiteness_p_value: `(p,)` the chance of autocorrelations this large in white noise
            (Box and Pierce 1970). A small value points to model error or a wrong gain.
        desroziers_R: `(p, p)` the mean product of analysis and forecast residuals, which
            estimates R (Desroziers et al. 2005). Only its diagonal, `(p,)`, unless
            `full_R`. NaN after `analysis_times`.
    """

    chi_square: Float[Array, ""]
    chi_square_p_value: Float[Array, ""]
    count: Int[Array, " obs"]
    autocorrelation: Float[Array, "lags obs"]
    whiteness_p_value: Float[Array, " obs"]
    desroziers_R: Float[Array, "obs ..."]

    def _table(self) -> Table:
        R = np.diag(self.desroziers_R) if self.desroziers_R.ndim == 2 else self.desroziers_R
        columns = self.count.tolist(), self.autocorrelation[0], self.whiteness_p_value, R
        return Table(
            f"Chi-square per observation: {self.chi_square:.3f} "
            f"(p = {self.chi_square_p_value:.3f})",
            ["column", "count", "lag-1 correlation", "whiteness p", "Desroziers R"],
            [[j, *row] for j, row in enumerate(zip(*columns, strict=True))],
        )


@standard_promotion
def consistency(
    run: Run, *, burn_in: int = 0, lags: int = 10, full_R: bool = False
) -> Consistency:
    """Check a run's innovations, after `burn_in` kept times. Rejected ones are left out."""
    if not isinstance(run, Run):
        raise TypeError(
            f"run must come from run_filter or run_smoother, but is a {type(run).__name__}."
        )
    if run.times.ndim != 1:
        raise ValueError(
            f"run is a batch with times of shape {run.times.shape}, but must be one run. "
            "Map over a batch with jax.vmap."
        )
    if run.innovations is None or run.obs_weight is None:
        raise ValueError("The run kept no innovations. Run it with Save(innovations=True).")
    remaining = len(run.times) - as_count(burn_in, "burn_in", 0)
    if remaining < 2:
        raise ValueError(
            f"burn_in is {burn_in}, which leaves {remaining} of the run's {len(run.times)} "
            "times. At least 2 are needed."
        )
    after = run.analysis_residual
    after = jnp.full_like(run.obs_weight, jnp.nan) if after is None else after
    stats, weight, after = jax.tree.map(
        lambda x: x[burn_in:], (run.innovations, run.obs_weight, after)
    )
    used = weight > 0
    before, after = jnp.where(used, stats.residual, 0), jnp.where(used, after, 0)
    z = before / jnp.sqrt(jnp.where(used, stats.variance, 1))
    count, seen = used.sum(axis=0), used.astype(z.dtype)

    steps = range(1, min(as_count(lags, "lags"), remaining - 1) + 1)
    pairs = jnp.stack([jnp.sum(seen[k:] * seen[:-k], axis=0) for k in steps])
    products = jnp.stack([jnp.sum(z[k:] * z[:-k], axis=0) for k in steps])
    correlation = products / jnp.maximum(pairs, 1) / (jnp.sum(z**2, axis=0) / count)
    whiteness = _tail(jnp.sum(pairs * correlation**2, axis=0), jnp.sum(pairs > 0, axis=0))
    whiteness = jnp.where(pairs.any(axis=0), whiteness, jnp.nan)
    correlation = jnp.where(pairs > 0, correlation, jnp.nan)

    if full_R:
        R = dot(after.T, before) / dot(seen.T, seen)
        R = (R + R.T) / 2
    else:
        R = jnp.sum(after * before, axis=0) / count
    total, freedom = stats.chi_square.sum(), stats.count.sum()
    above = _tail(total, freedom)
    return Consistency(
        total / freedom, 2 * jnp.minimum(above, 1 - above), count, correlation, whiteness, R
    )


def _tail(chi_square: Array, freedom: Array) -> Array:
    return jax.scipy.special.gammaincc(freedom.astype(chi_square.dtype) / 2, chi_square / 2)
