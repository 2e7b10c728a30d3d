"""The local analysis: the same solve, mapped over sites (Hunt et al. 2007)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from .._compute.loops import if_needed
from .._compute.platforms import CACHE_ENTRIES, stored_on_cpu, with_chunk_size
from .._inputs.arrays import safe_sqrt
from .._linalg.products import dot
from .._transforms.base import AbstractTransform, Problem
from .._transforms.serial import serial_gains
from .sharding import pad_rows
from .weights import solve

#: Takes the lists' tables of distances to weights.
Weigh: TypeAlias = Callable[[list[Array]], Array]


class Shared(NamedTuple):
    """What every site draws on."""

    S: Float[Array, "obs members"]
    s: Float[Array, " obs"]
    present: Bool[Array, " obs"]
    perturbations: Float[Array, "members obs"] | None
    magnitude: Float[Array, " obs"]
    transform: AbstractTransform
    key: PRNGKeyArray | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        transform: AbstractTransform,
        key: PRNGKeyArray | None,
        between: tuple[Array, Array],
    ) -> Self:
        """From the whole problem, and the lists from each observation to the others."""
        S, s = problem.S.T, problem.s
        if transform.tapers_gain:
            S, s = _serial_priors(S, s, *between)
        own = problem.present, stored_on_cpu(problem.perturbations), problem.magnitude
        return cls(S, s, *own, transform, key)


def _serial_priors(
    S: Float[Array, "obs members"], s: Array, near: Int[Array, "obs near"], taper: Array
) -> tuple[Array, Array]:
    """Each observation after the tapered updates by those before it (Anderson 2003)."""

    def step(carry: tuple[Array, Array], j: Array) -> tuple[Any, tuple[Array, Array]]:
        S, s = carry
        y, innovation = S[j], s[j]
        mean_gain, root_gain = serial_gains(y)
        covariance = taper[j] * dot(S[near[j]], y)
        S = S.at[near[j]].add(-root_gain * jnp.outer(covariance, y))
        s = s.at[near[j]].add(-mean_gain * innovation * covariance)
        return (S, s), (y, innovation)

    return lax.scan(step, (S, s), jnp.arange(len(s)))[1]


def _solved(
    shared: Shared,
    anomalies: Float[Array, "rows members"],
    near: Int[Array, " near"],
    weight: Float[Array, " near"],
) -> Float[Array, "rows members"]:
    """One site's increments, from the transform's weights."""
    transform, own = shared.transform, anomalies.T
    present, draws = shared.present[near] & (weight > 0), shared.perturbations
    # The taper multiplies each observation's precision, or else its gain.
    scale, taper = (present, weight) if transform.tapers_gain else (safe_sqrt(weight), None)
    local = Problem(
        stored_on_cpu((shared.S[near] * scale[:, None]).T),
        shared.s[near] * scale,
        own / math.sqrt(len(own) - 1),
        present,
        None if draws is None else (draws.T[near] * present[:, None]).T,
        taper,
        magnitude=shared.magnitude[near] * scale,
    )
    observed = (shared.present if transform.acts_everywhere else present).any()
    return solve(transform, local, shared.key, observed).increments(own).T


def by_transform(
    shared: Shared,
    weigh: Weigh,
    anomalies: Float[Array, "sites rows members"],
    *lists: Shaped[Array, "sites near"],
    skips_idle: bool,
) -> Float[Array, "sites rows members"]:
    """What the analysis adds at each site, from the transform's own solve there."""
    analyse = jax.vmap(functools.partial(_solved, shared))
    return in_chunks(analyse, weigh, anomalies, lists, skips_idle, CACHE_ENTRIES)


def in_chunks(
    analyse: Callable[[Array, Array, Array], Array],
    weigh: Weigh,
    anomalies: Float[Array, "sites rows members"],
    lists: tuple[Shaped[Array, "sites near"], ...],
    skips_idle: bool,
    cpu_entries: int,
) -> Float[Array, "sites rows members"]:
    """`analyse(anomalies, near, weight)`, for as many sites at once as the platform takes.

    `lists` holds the neighbours, and then their distances. With `skips_idle`, a chunk in
    which no observation has a weight takes no work.
    """
    sites, _, members = anomalies.shape

    def weighed(own: Array, near: Array, *distances: Array) -> Array:
        weight = weigh(list(distances))
        if not skips_idle:
            return analyse(own, near, weight)
        return if_needed((weight != 0).any(), lambda _: analyse(own, near, weight), own * 0)

    def chunk(rows: list[Array]) -> Array:
        return weighed(rows[0], *(table[rows[1]] for table in lists))

    def in_chunks_of(size: int) -> Array:
        if size == sites:
            return weighed(anomalies, *lists)
        # Padding lets one compiled body serve every chunk. The lists are indexed, which
        # saves a copy; the anomalies are scanned, which keeps reverse derivatives linear
        # in the grid.
        rows = [
            pad_rows(x, size).reshape(-1, size, *x.shape[1:])
            for x in (anomalies, jnp.arange(sites))
        ]
        increments: Array = lax.map(jax.checkpoint(chunk, prevent_cse=False), rows)
        return increments.reshape(-1, *anomalies.shape[1:])[:sites]

    entries = site_entries(members, lists[0].shape[1])
    return with_chunk_size(in_chunks_of, sites, entries, cpu_entries)


def site_entries(members: int, near: int) -> int:
    """The size of the largest array in one site's solve."""
    return members * max(members, near)
