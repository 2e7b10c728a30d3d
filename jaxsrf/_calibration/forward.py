"""Run a user's forward model on the members."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compute.threads import cores, is_on_host, map_compiled
from .._inputs.arrays import check_is_real
from .._inputs.foreign import TRACING_ERRORS
from .._states.ensembles import Ensemble, member_count

Forward = Callable[[Any], Float[Array, " obs"]]


def closed(forward: Forward, ensemble: Ensemble, count: int) -> Forward:
    """The function as a pytree of all that it closes over, once its result is checked."""
    if not callable(forward):
        raise TypeError(
            f"forward must be a function of one member, but is a {type(forward).__name__}."
        )
    member = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), ensemble)
    try:
        converted = eqx.filter_closure_convert(lambda x: jnp.asarray(forward(x)), member)
    except TRACING_ERRORS as error:
        raise TypeError(
            "JAX cannot trace forward. Write it with jax.numpy, or run it yourself through "
            "Calibration's ask and tell."
        ) from error
    found = eqx.filter_eval_shape(converted, member)
    check_is_real(found, "forward")
    if found.shape != (count,):
        raise ValueError(
            f"forward gives shape {found.shape} for one member, but obs has {(count,)}."
        )
    return converted


def _of_batch(forward: Forward, batch: Ensemble) -> Array:
    return jax.vmap(lambda member: jnp.asarray(forward(member)))(batch)


def in_threads(
    forward: Forward, ensemble: Ensemble, rows: np.ndarray, size: int | None
) -> np.ndarray:
    """`(members, p)`, from batches of these rows on every core, and NaN for the others."""
    members, threads = member_count(ensemble), cores() if is_on_host(ensemble) else 1
    size, ensemble = min(size or -(-members // threads), members), jax.device_get(ensemble)

    def batch(start: int) -> Ensemble:
        return jax.tree.map(
            lambda x: x[np.resize(rows[start : start + size], size)], ensemble
        )

    starts = range(0, len(rows), size)
    found = np.concatenate([*map_compiled(_of_batch, (forward,), batch, starts, threads)])
    predicted = np.full((members, found.shape[1]), np.nan)
    predicted[rows] = found[: len(rows)]
    return predicted


@eqx.filter_custom_jvp
def in_batches(
    forward: Forward, ensemble: Ensemble, present: Bool[Array, " obs"], *, size: int | None
) -> Float[Array, "members obs"]:
    """The same under `jit`. A member that fails spoils no derivative."""
    if size is None:
        return _of_batch(forward, ensemble)
    predicted: Array = jax.lax.map(forward, ensemble, batch_size=size)
    return predicted


@in_batches.def_jvp
def _in_batches_jvp(primals: Any, tangents: Any, *, size: int | None) -> Any:
    forward, ensemble, present = primals
    predicted = in_batches(*primals, size=size)
    ok = (jnp.isfinite(predicted) | ~present).all(axis=1)
    rows = jnp.where(ok, jnp.arange(len(ok)), ok.argmax())

    def on_survivors(forward: Forward, ensemble: Ensemble) -> Array:
        members = jax.tree.map(lambda x: x[rows], ensemble)
        return jnp.where(
            ok[:, None], jax.lax.map(forward, members, batch_size=size or len(ok)), 0
        )

    return predicted, eqx.filter_jvp(on_survivors, (forward, ensemble), tangents[:2])[1]
