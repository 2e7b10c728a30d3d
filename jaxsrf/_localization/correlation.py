"""Localization that needs no places."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compute.compiling import compiled
from .._compute.loops import if_needed
from .._compute.platforms import CACHE_ENTRIES
from .._inputs.arrays import as_count, safe_sqrt
from .._kernel.localization import AbstractLocalization
from .._kernel.neighbourhood import Neighbourhood
from .._kernel.sharding import pad_rows
from .._linalg.products import dot
from .._observations.innovation import centred
from .._observations.observation import Observation
from .._parameters.leaves import tunable
from .._parameters.ranges import Positive
from .._states.ensembles import Layout

_CHUNK_ENTRIES = 8 * CACHE_ENTRIES  # of the correlations that exist at once


@final
class CorrelationLocalization(AbstractLocalization):
    """Let each variable see the observations that it is clearly correlated with.

    With m members, a correlation ρ lies z = atanh|ρ| √(m − 3) standard errors from zero.
    An observation's weight rises smoothly from 0 at z = `threshold` to 1 at one more.

    Attributes:
        threshold: by default √(2 ln p), which chance hardly passes among p observations
            (Luo and Bhakta 2020).
        neighbours: the most observations that one variable sees: its strongest.
    """

    threshold: Array | None = tunable(Positive(), default=None)
    neighbours: int = eqx.field(
        default=32, static=True, converter=lambda count: as_count(count, "neighbours")
    )

    def neighbourhood(
        self,
        background: Array,
        S: Array,
        observation: Observation,
        carry: None,
        layout: Layout,
    ) -> tuple[Neighbourhood, None]:
        if len(S) < 4:
            raise ValueError(
                f"CorrelationLocalization needs at least 4 members, but has {len(S)}."
            )
        ends = _taper_ends(self.threshold, S, observation)
        X, Y = _unit_anomalies(background), _unit_columns(S)
        count = min(self.neighbours, S.shape[1])
        return Neighbourhood.of_lists(
            *(_strongest(x.T, Y, count, *ends) for x in (X, Y))
        ), None


@compiled
def crowded(
    localization: CorrelationLocalization,
    ensemble: Float[Array, "members state"],
    predicted: Float[Array, "members obs"],
    observation: Observation,
) -> Bool[Array, " state"]:
    """Which variables would give full weight to more observations than they may see."""
    _, high = _taper_ends(localization.threshold, predicted, observation)
    X, Y = (_unit_anomalies(x).astype(jnp.float32) for x in (ensemble, predicted))
    counts = lax.map(
        lambda x: jnp.sum(abs(dot(x, Y)) > high), X.T, batch_size=_chunk_size(X.T, Y)
    )
    return counts > localization.neighbours


def _taper_ends(z: Array | None, S: Array, observation: Observation) -> list[Array]:
    """The correlations at which the weight leaves 0 and reaches 1."""
    if z is None:
        z = jnp.sqrt(2 * jnp.log(jnp.maximum(observation.present.sum(), 1).astype(S.dtype)))
    return [jnp.tanh(x / math.sqrt(len(S) - 3)) for x in (z, z + 1)]


def _chunk_size(rows: Array, Y: Array) -> int:
    return min(len(rows), max(1, _CHUNK_ENTRIES // max(1, Y.shape[1])))


def _unit_anomalies(ensemble: Array) -> Array:
    return _unit_columns(jnp.nan_to_num(centred(ensemble)[1]))


def _unit_columns(matrix: Array) -> Array:
    lengths = safe_sqrt(jnp.sum(matrix**2, axis=0))
    return matrix / jnp.where(lengths > 0, lengths, 1)


def _strongest(
    rows: Float[Array, "state members"],
    Y: Float[Array, "members obs"],
    count: int,
    low: Array,
    high: Array,
) -> tuple[Int[Array, "state near"], Float[Array, "state near"]]:
    """For each row, so many observations in rising order, and their weights."""
    size = _chunk_size(rows, Y)
    rows, length = pad_rows(rows, size), len(rows)
    # Most variables see nothing. A rough pass finds the rest, which then share few chunks.
    rough, against = (lax.stop_gradient(x).astype(jnp.float32) for x in (rows, Y))
    peaks = lax.map(
        lambda x: abs(dot(x, against)).max(axis=1, initial=0),
        rough.reshape(-1, size, len(Y)),
    ).ravel()
    order = jnp.argsort(peaks <= low).astype(jnp.int32)

    def listed(numbers: Array) -> Any:
        def search(_: Any) -> tuple[Array, Array]:
            index = jnp.sort(lax.top_k(abs(dot(rough[numbers], against)), count)[1])
            strength = abs(jnp.sum(rows[numbers, None] * Y.T[index], axis=-1))
            x = jnp.clip((strength - low) / jnp.maximum(high - low, 1e-6), 0, 1)
            return index, x**2 * (3 - 2 * x)

        nothing = jnp.zeros((size, count), jnp.int32), jnp.zeros((size, count), Y.dtype)
        return if_needed((peaks[numbers] > low).any(), search, nothing)

    found = lax.map(jax.checkpoint(listed, prevent_cse=False), order.reshape(-1, size))
    index, weights = (
        x.reshape(len(order), count)[jnp.argsort(order)[:length]] for x in found
    )
    return index, weights
