"""Localization that needs no places."""

import dataclasses
import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.ensembles import Layout, unit_columns
from .._base.inputs import as_count
from .._base.linalg.products import dot
from .._base.loops import if_needed
from .._base.parameters import tunable
from .._base.platforms import CACHE_ENTRIES
from .._base.ranges import Positive
from .._kernel.innovation import centred
from .._kernel.interfaces import AbstractLocalization
from .._kernel.local import pad_rows
from .._kernel.neighbourhood import Neighbourhood
from .._observations.observation import Observation

_CHUNK_ENTRIES = 8 * CACHE_ENTRIES  # of the correlations that exist at once
#: By default: the fewest neighbours, and the entries of all the lists of the variables and
#: of the observations, up to which there are more.
_FEWEST, _OF_VARIABLES, _OF_OBSERVATIONS = 32, 2**19, 2**24


@final
class CorrelationLocalization(AbstractLocalization):
    """Let each variable see the observations that it is clearly correlated with.

    With m members, a correlation ρ lies z = atanh|ρ| √(m − 3) standard errors from zero.
    An observation's weight rises smoothly from 0 at z = `threshold` to 1 at one more.

    Attributes:
        threshold: by default √(2 ln p), which chance hardly passes among p observations
            (Luo and Bhakta 2020).
        neighbours: the most observations that one variable sees. The analysis fails if
            it would give over half its weight to more. By default 2¹⁹ over the number of
            variables, and at least 32.
    """

    threshold: Array | None = tunable(Positive(), default=None)
    neighbours: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.neighbours is not None:
            as_count(self.neighbours, "neighbours")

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
        X, Y = unit_columns(jnp.nan_to_num(centred(background)[1])), unit_columns(S)
        n, p = X.shape[1], Y.shape[1]
        room = min(_OF_VARIABLES // n, _OF_OBSERVATIONS // max(p, 1))
        count = min(self.neighbours or max(_FEWEST, room), p)
        (near, left_out), (between, _) = (_strongest(x.T, Y, count, *ends) for x in (X, Y))
        found = Neighbourhood.of_lists(near, between)
        return dataclasses.replace(found, complete=~left_out.any()), None


def _taper_ends(z: Array | None, S: Array, observation: Observation) -> list[Array]:
    """The correlations at which the weight leaves 0 and reaches 1."""
    if z is None:
        z = jnp.sqrt(2 * jnp.log(jnp.maximum(observation.present.sum(), 1).astype(S.dtype)))
    return [jnp.tanh(x / math.sqrt(len(S) - 3)) for x in (z, z + 1)]


def _chunk_size(rows: Array, Y: Array) -> int:
    return min(len(rows), max(1, _CHUNK_ENTRIES // max(1, Y.shape[1])))


def _strongest(
    rows: Float[Array, "state members"],
    Y: Float[Array, "members obs"],
    count: int,
    low: Array,
    high: Array,
) -> tuple[tuple[Array, Array], Bool[Array, " state"]]:
    """For each row: so many observations in rising order, with their weights; and whether
    another would have had over half its weight."""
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
        def search(_: Any) -> tuple[Array, Array, Array]:
            every = abs(dot(rough[numbers], against))
            index = jnp.sort(lax.top_k(every, count)[1])
            strength = abs(jnp.sum(rows[numbers, None] * Y.T[index], axis=-1))
            x = jnp.clip((strength - low) / jnp.maximum(high - low, 1e-6), 0, 1)
            left_out = jnp.sum(every > (low + high) / 2, axis=1) > count
            return index, x**2 * (3 - 2 * x), left_out

        nothing = (
            jnp.zeros((size, count), jnp.int32),
            jnp.zeros((size, count), Y.dtype),
            jnp.zeros(size, bool),
        )
        return if_needed((peaks[numbers] > low).any(), search, nothing)

    found = lax.map(jax.checkpoint(listed, prevent_cse=False), order.reshape(-1, size))
    index, weights, left_out = (
        x.reshape(len(order), *x.shape[2:])[jnp.argsort(order)[:length]] for x in found
    )
    return (index, weights), left_out
