"""The swinging spring, and the record of lynx and hare."""

import math
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .. import models
from .._base.ensembles import Augmented, anomalies
from .._base.inputs import as_floats
from .._base.model import Model
from .._base.random import member_keys
from .._drivers.experiments import Record, Twin
from .._observations.operators import LogScale
from .._observations.record import Observations
from ..models._ode import ODEModel
from ._draws import Gaussian, as_dtype

_START = 1.0, 0.0, 1.05, 0.0
_END, _STEP = 6.0, 0.01
_PERFECT_DEVIATIONS = 0.1, 0.3, 7e-4, 5e-3  # Table 5.1
_IMPERFECT_DEVIATIONS = 0.1, 3.0, 0.06, 1.5  # Table 5.3
_FREQUENCY_RATIO, _SPRING_FREQUENCY = 0.1, 10 * math.pi  # ε and ω_r
# Thousands of pelts, 1900 to 1920 (Hewitt 1921; public domain).
_HARE = (
    30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
    40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7,
)  # fmt: skip
_LYNX = (
    4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
    8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6,
)  # fmt: skip


def linear_initialisation(state: ArrayLike) -> Float[Array, " 4"]:
    """A spring's state (θ, pθ, r, pr) with its fast variables at rest: r = ℓ, pr = 0."""
    return _as_state(state).at[2].set(1).at[3].set(0)


def nonlinear_initialisation(state: ArrayLike) -> Float[Array, " 4"]:
    """A spring's state with its fast variables stationary (Livings 2005, eq. 4.10).

        r = ℓ(1 − ε²(1 − cos θ)) / (1 − (θ′/ω_r)²)    pθ = m r² θ′    pr = 0

    It keeps θ and θ′, and assumes the default constants of `models.swinging_spring`.
    """
    theta, p_theta, r, _ = _as_state(state)
    spin = p_theta / r**2
    r = (1 - _FREQUENCY_RATIO**2 * (1 - jnp.cos(theta))) / (
        1 - (spin / _SPRING_FREQUENCY) ** 2
    )
    return jnp.stack([theta, r**2 * spin, r, jnp.zeros_like(r)])


def _as_state(state: ArrayLike) -> Float[Array, " 4"]:
    array = jnp.asarray(as_floats(state, "state"))
    if array.shape != (4,):
        raise ValueError(
            f"state has shape {array.shape}, but must be one (θ, pθ, r, pr). For an "
            "ensemble, use jax.vmap."
        )
    return array


@final
class _AboutTruth(eqx.Module):
    noise: Gaussian
    centred: bool = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, truth: Array, members: int) -> Array:
        noise = jax.vmap(self.noise)(member_keys(key, members))
        return truth + (anomalies(noise) if self.centred else noise)


def swinging_spring(
    *,
    perfect: bool = True,
    initialise: Callable[[Array], Array] | None = nonlinear_initialisation,
    model: Model | None = None,
    dtype: DTypeLike | None = None,
) -> Twin:
    """The swinging spring of Livings (2005, chapter 5), from t = 0 to 6.

    With ten members and perfect observations, the mean of an unbiased filter is always
    within one deviation of the truth, and that of the one-sided ETKF 30% of the time.

    Args:
        perfect: observe (θ, pθ, r, pr) every 0.1 without noise. The filter assumes
            deviations of (0.1, 0.3, 7e-4, 5e-3), and the members start with those,
            centred exactly on the truth. If False, observe θ alone every 0.37 with real
            noise of 0.1; the members start about the truth with (0.1, 3, 0.06, 1.5).
        initialise: adjusts the truth's start, (1, 0, 1.05, 0): the thesis's
            `nonlinear_initialisation`, or `linear_initialisation`, or None.
        model: by default RK4 with steps of 0.01, which gives the same statistics as the
            thesis's adaptive Dopri5.
        dtype: float32, or by default the widest float.
    """
    if not isinstance(perfect, bool):
        raise TypeError(f"perfect must be True or False, but is {perfect!r}.")
    if not (initialise is None or callable(initialise)):
        raise TypeError(
            "initialise must be None or a function of the state, such as "
            f"srf.experiments.linear_initialisation, but is {initialise!r}."
        )
    start = jnp.asarray(_START, as_dtype(dtype))
    steps = 10 if perfect else 37
    deviations = _PERFECT_DEVIATIONS if perfect else _IMPERFECT_DEVIATIONS
    return Twin(
        ODEModel(models.swinging_spring(), steps=steps) if model is None else model,
        Gaussian(start if initialise is None else initialise(start), 0.0, dtype),
        _STEP * np.arange(steps, round(_END / _STEP) + 1, steps),
        np.square(deviations if perfect else deviations[0]),
        None if perfect else np.array([0]),
        t0=0.0,
        ensemble=_AboutTruth(Gaussian(np.zeros(4), deviations, dtype), perfect),
        noise_scale=0.0 if perfect else 1.0,
    )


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
