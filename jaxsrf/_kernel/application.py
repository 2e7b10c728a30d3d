"""Apply a global analysis to an ensemble, in one pass over memory if it is large."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float

from .._compute.platforms import CACHE_ENTRIES, with_chunk_size
from .._compute.promotion import standard_promotion
from .._states.ensembles import finite_anomalies
from .weights import Weights

_FEWEST_CHUNKS = 16


def apply(
    weights: Weights, ensemble: Float[Array, "members ..."]
) -> Float[Array, "members ..."]:
    """The ensemble after the analysis."""
    matrix = ensemble.reshape(len(ensemble), -1)
    # A loop over the columns of a sharded state would gather it on every device.
    is_sharded = jax.typeof(matrix).sharding.mesh.size > 1
    if is_sharded or min(matrix.size // CACHE_ENTRIES, matrix.shape[1]) < _FEWEST_CHUNKS:
        return _at_once(weights, matrix).reshape(ensemble.shape)
    analysed: Array = _in_chunks(weights, matrix)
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
