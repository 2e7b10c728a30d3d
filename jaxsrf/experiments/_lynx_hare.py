"""The Hudson's Bay Company's record of lynx and hare pelts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._observations.operators import LogScale
from .._observations.record import Observations
from .._states.ensembles import Augmented
from ._record import Record

# Thousands of pelts, 1900 to 1920 (Hewitt 1921; public domain).
_HARE = (
    30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
    40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7,
)  # fmt: skip
_LYNX = (
    4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
    8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6,
)  # fmt: skip


def _draw(key: PRNGKeyArray) -> Augmented:
    medians = jnp.array([30.0, 4.0, 1.0, 0.05, 1.0, 0.05])
    values = medians * jnp.exp(0.5 * jax.random.normal(key, medians.shape))
    names = "alpha", "beta", "gamma", "delta"
    return Augmented(values[:2], dict(zip(names, values[2:], strict=True)))


def lynx_hare() -> Record:
    """Pelts traded by the Hudson's Bay Company, 1900 to 1920, in thousands (Hewitt 1921).

    The counts have an error of 0.25 in their logarithm. A member is the state (hare,
    lynx) with the four constants of `models.lotka_volterra`, all log-normal with a
    deviation of 0.5, so filter it with `bounds=srf.Positive()`. The posterior means in
    posteriordb are α = 0.547, β = 0.0277, γ = 0.800 and δ = 0.0241.
    """
    counts = np.column_stack([_HARE, _LYNX])
    data = Observations(
        np.arange(1900, 1921),
        counts,
        0.25**2,
        LogScale(),
        names=("hare", "lynx"),
        time_unit="years",
    )
    return Record(data, _draw)
