"""A user's `observe` beside NaN: in a masked state, or at an entry that is not observed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.ensembles import Ensemble, State
from .._base.loops import if_needed

Observe = Callable[[State], Array]


def predict_around_mask(
    observe: Observe, ensemble: Ensemble
) -> Float[Array, "members obs"]:
    """Each member's predictions, which are NaN only if they depend on a masked variable.

    Zero times NaN is NaN, so in `H @ x` a mask would reach every observation. Where any is
    NaN, the mask is filled in two ways, and a prediction on which they agree is kept.
    """
    closed = eqx.filter_closure_convert(jax.vmap(observe), ensemble)
    predicted = _predict(closed, ensemble)
    floats, rest = eqx.partition(ensemble, lambda x: jnp.issubdtype(x.dtype, jnp.floating))
    masks = jax.tree.map(lambda x: jnp.isnan(x[0]).any(), floats)

    def filled(leaf: Array) -> Array:
        low, high = jax.lax.stop_gradient((jnp.nanmin(leaf), jnp.nanmax(leaf)))
        fills = jnp.where(low < high, jnp.stack([low, high]), jnp.array([1, 2], leaf.dtype))
        masked = jnp.isnan(leaf).all(axis=0)
        return jax.vmap(lambda fill: jnp.where(masked, fill, leaf))(fills)

    def mend(predicted: Array) -> Array:
        both = jax.tree.map(filled, floats)
        one, other = jax.vmap(lambda x: _predict(closed, eqx.combine(x, rest)))(both)
        mended = jnp.where((one == other).all(axis=0), one, jnp.nan)
        # What is NaN however the mask is filled has failed, and must not pass for missing.
        mended = jnp.where(jnp.isnan(one) & jnp.isnan(other), jnp.inf, mended)
        return jnp.where(has_mask & jnp.isnan(predicted), mended, predicted)

    if not jnp.issubdtype(predicted.dtype, jnp.floating) or not predicted.size:
        return predicted
    has_mask = jnp.stack(jax.tree.leaves(masks)).any()
    return if_needed(has_mask & jnp.isnan(predicted).any(), mend, predicted)


@eqx.filter_custom_jvp
def _predict(observe: Observe, ensemble: Ensemble) -> Array:
    return observe(ensemble)


@_predict.def_jvp
def _predict_jvp(primals: Any, tangents: Any) -> Any:
    """With finite factors, since zero times an undefined slope would spoil all others."""
    moves = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
    moving, still = eqx.partition(primals, moves, is_leaf=lambda x: x is None)

    def predict(moving: Any) -> Array:
        observe, ensemble = eqx.combine(moving, still)
        return jnp.asarray(observe(ensemble))

    predicted, linear = jax.linearize(predict, moving)
    linear = jax.tree.map(
        lambda x: jnp.nan_to_num(x, nan=1) if eqx.is_inexact_array(x) else x, linear
    )
    return predicted, linear(tangents)
