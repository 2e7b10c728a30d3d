"""A solved analysis, which can be applied to any ensemble with the same members."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._compute.loops import select
from .._core.small import small_product, total
from .._linalg.products import LowRank, Matrix, RankOneSteps, dense, identity_like
from .._transforms.base import AbstractTransform, Problem


class Weights(eqx.Module):
    """The mean gains `w @ X`, and `X` becomes `T @ X`."""

    w: Float[Array, " members"]
    T: Matrix

    def increments(self, anomalies: Float[Array, "members k"]) -> Float[Array, "members k"]:
        """What the analysis adds to members with these (unscaled) anomalies."""
        shift = self.w / math.sqrt(len(anomalies) - 1)
        if isinstance(self.T, LowRank | RankOneSteps):
            return self.T.change(anomalies, shift)
        # Added to T, a large shift would round each member apart and spoil the spread.
        change = small_product(self.T - identity_like(self.T), anomalies)
        return change + small_product(shift[None], anomalies)

    def is_finite(self) -> Bool[Array, ""]:
        """Whether the solve succeeded."""
        return jnp.isfinite(sum(map(total, jax.tree.leaves(lax.stop_gradient(self)))))


def solve(
    transform: AbstractTransform,
    problem: Problem,
    key: PRNGKeyArray | None,
    observed: Array | None = None,
) -> Weights:
    """The transform's weights, or the identity if nothing was observed."""
    w, T = transform.solve(problem, key)
    members, dtype = len(problem.S), problem.S.dtype
    shapes = jnp.shape(w), jax.eval_shape(dense, T).shape
    if shapes != ((members,), (members, members)):
        raise ValueError(
            f"{type(transform).__name__} returned w and T of shapes {shapes}, but for "
            f"{members} members they must be {(members,)} and {(members, members)}."
        )
    weights = jax.tree.map(lambda x: jnp.asarray(x, dtype), Weights(w, T))
    nothing = jax.tree.map(jnp.zeros_like, weights)
    if eqx.is_array(T):
        nothing = Weights(nothing.w, identity_like(problem.S))
    return select(problem.present.any() if observed is None else observed, weights, nothing)
