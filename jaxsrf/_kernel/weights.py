"""A solved analysis, which can be applied to any ensemble with the same members."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.compiling import standard_promotion
from .._base.core.small import small_product, total
from .._base.ensembles import finite_anomalies
from .._base.linalg.products import LowRank, Matrix, RankOneSteps, dense, identity_like
from .._base.loops import select
from .._base.platforms import CACHE_ENTRIES, with_chunk_size
from .transforms.base import AbstractTransform, Problem

_FEWEST_CHUNKS = 16


class Weights(eqx.Module):
    """The mean gains `w @ X`, and `X` becomes `T @ X`."""

    w: Float[Array, " members"]
    T: Matrix

    @classmethod
    def of(
        cls,
        transform: AbstractTransform,
        problem: Problem,
        key: PRNGKeyArray | None,
        observed: Array | None = None,
    ) -> "Weights":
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
        return select(
            problem.present.any() if observed is None else observed, weights, nothing
        )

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

    def applied_to(
        self, ensemble: Float[Array, "members ..."]
    ) -> Float[Array, "members ..."]:
        """The ensemble after the analysis, in one pass over memory if it is large."""
        matrix = ensemble.reshape(len(ensemble), -1)
        # A loop over the columns of a sharded state would gather it on every device.
        is_sharded = jax.typeof(matrix).sharding.mesh.size > 1
        if (
            is_sharded
            or min(matrix.size // CACHE_ENTRIES, matrix.shape[1]) < _FEWEST_CHUNKS
        ):
            return _at_once(self, matrix).reshape(ensemble.shape)
        analysed: Array = _in_chunks(self, matrix)
        return analysed.reshape(ensemble.shape)


def _at_once(weights: Weights, matrix: Array) -> Array:
    # Weights on the members themselves would lose digits when the mean dwarfs the spread.
    return matrix + weights.increments(finite_anomalies(matrix))


@jax.custom_jvp
def _in_chunks(weights: Weights, matrix: Array) -> Array:
    """`_at_once`, without the two temporaries the size of the ensemble."""
    members, columns = matrix.shape

    def in_chunks_of(width: int) -> Array:
        def write_chunk(index: Array, result: Array) -> Array:
            # The last chunk overlaps the one before, since slices are clamped to fit.
            chunk = lax.dynamic_slice_in_dim(matrix, index * width, width, axis=1)
            chunk = _at_once(weights, chunk)
            return lax.dynamic_update_slice_in_dim(result, chunk, index * width, axis=1)

        result: Array = lax.empty(matrix.shape, matrix.dtype)
        return lax.fori_loop(0, -(-columns // width), write_chunk, result)

    return with_chunk_size(in_chunks_of, columns, members)


@_in_chunks.defjvp
@standard_promotion
def _in_chunks_jvp(primals: Any, tangents: Any) -> Any:
    # Reversing the loop would add a whole ensemble of zeros for each chunk.
    return jax.jvp(_at_once, primals, tangents)
