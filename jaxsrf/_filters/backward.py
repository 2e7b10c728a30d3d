"""Smooth a whole record in one pass backwards, by the running product of its analyses."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cycle.estimate import StateEstimate
from .._kernel.weights import Weights
from .._linalg.products import LowRank, dot, identity_like
from .._states.ensembles import anomalies, finite_anomalies
from .._states.space import Space
from .._states.view import View


def backward_pass(
    view: View | None, bounds: Any, estimates: StateEstimate
) -> StateEstimate:
    """Apply all later analyses to each of the stacked estimates."""
    if estimates.backward is None:  # the record has no columns
        return estimates
    whole, weights = estimates.ensemble, estimates.backward
    space = Space.of(jax.tree.map(lambda x: x[0], whole), view, bounds)
    posteriors = jax.vmap(space.flatten)(whole)
    (cycles, members), T = weights.w.shape, weights.T
    is_low_rank = (
        isinstance(T, LowRank)
        and T.excess is None
        and cycles * (T.left.shape[-1] + 1) < members
    )
    later = _in_low_rank if is_low_rank else _as_matrices
    smoothed = posteriors + later(weights, jax.vmap(finite_anomalies)(posteriors))
    return jax.vmap(lambda x, own: StateEstimate.of(space.unflatten(x, own), view))(
        smoothed, whole
    )


def _as_matrices(weights: Weights, X: Float[Array, "time members state"]) -> Array:
    """What the later analyses add to each time's anomalies."""

    def step(change: Array, row: tuple[Array, Weights]) -> tuple[Array, Array]:
        # The later analyses together add `change @ anomalies` to an ensemble.
        later = identity_like(change) + change
        (added,) = jax.linear_transpose(row[1].increments, later)(later.T)
        return change + anomalies(added).T, dot(change, row[0])

    start = jnp.zeros((X.shape[1], X.shape[1]), X.dtype)
    return lax.scan(step, start, (X, weights), reverse=True)[1]


def _in_low_rank(weights: Any, X: Float[Array, "time members state"]) -> Array:
    """The same, when the analyses together have a lower rank than there are members.

    Analysis k adds Lₖ times the product of Rₖ and the anomalies. Each product follows from
    the earlier ones through the small matrices RₖLⱼ.
    """
    (cycles, members, _), T = X.shape, weights.T
    L = jnp.concatenate([T.left, jnp.ones((cycles, members, 1), X.dtype)], axis=2)
    R = jnp.concatenate([T.right, weights.w[:, None] / math.sqrt(members - 1)], axis=1)
    contract = functools.partial(jnp.einsum, precision="highest")
    coupling = contract("krm,jmq->krjq", R, jax.vmap(anomalies)(L))
    first = contract("krm,tmn->krtn", R, X)

    def step(k: Array, products: Array) -> Array:
        own = first[k] + contract("rjq,jqtn->rtn", coupling[k], products)
        return products.at[k].set(jnp.where((jnp.arange(cycles) < k)[:, None], own, 0))

    return contract(
        "kmr,krtn->tmn", L, lax.fori_loop(0, cycles, step, jnp.zeros_like(first))
    )
