"""The local analysis: the same solve, mapped over sites (Hunt et al. 2007)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from .._base.arrays import safe_sqrt
from .._base.platforms import CACHE_ENTRIES, with_chunk_size
from .._linalg.products import dot, identity_like
from .._localization.neighbourhood import Neighbourhood
from .._localization.tapers import Taper
from .._transforms.base import AbstractTransform, Problem
from .._transforms.rotated import Rotated
from .._transforms.serial import Serial
from .local_serial import serial_increments
from .sharding import over_sites, pad_rows
from .weights import solve


class _Shared(NamedTuple):
    """What every site draws on."""

    S: Float[Array, "obs members"]
    s: Float[Array, " obs"]
    present: Bool[Array, " obs"]
    perturbations: Float[Array, "members obs"] | None
    taper: Taper
    transform: AbstractTransform
    key: PRNGKeyArray | None


def check_can_localize(transform: AbstractTransform) -> None:
    """Raise if a separate solve at each site makes no sense for this transform."""
    if (reason := transform._why_not_local()) is not None:
        raise ValueError(
            f"{type(transform).__name__} cannot be localized: {reason}. Use ETKF(), "
            "Serial(), DEnKF() or Stochastic()."
        )


def local_increments(
    anomalies: Float[Array, "members state fields"],
    problem: Problem,
    transform: AbstractTransform,
    neighbourhood: Neighbourhood,
    key: PRNGKeyArray | None,
) -> Float[Array, "members state fields"]:
    """What the local analysis adds to each field's members."""
    members, _, fields = anomalies.shape
    if isinstance(transform, Rotated):
        # Every site turns alike, reached or not, or members would tear at the seams.
        inner = transform.transform, neighbourhood, transform._inner_key(key)
        increments = local_increments(anomalies, problem, *inner).reshape(members, -1)
        analysed = anomalies.reshape(members, -1) + increments - increments.mean(axis=0)
        turn = transform._rotation(key, members, anomalies.dtype) - identity_like(analysed)
        increments += dot(jnp.where(problem.present.any(), turn, 0), analysed)
        return increments.reshape(anomalies.shape)

    placed, unplaced = jnp.split(anomalies, [neighbourhood.size], axis=1)
    by_site = neighbourhood.by_site(jnp.moveaxis(placed, 0, -1))
    rows = by_site.reshape(len(by_site), -1, members)
    if isinstance(transform, Serial):
        rows = serial_increments(rows, problem, neighbourhood)
    else:
        shared = _Shared(
            problem.S.T, problem.s, problem.present, problem.perturbations,
            neighbourhood.taper, transform, key,
        )  # fmt: skip
        lists = neighbourhood.index, *neighbourhood.distances
        rows = over_sites(_in_chunks, shared, rows, *lists)
    placed = jnp.moveaxis(neighbourhood.by_variable(rows.reshape(by_site.shape)), -1, 0)
    if not unplaced.size:
        return placed
    unplaced = solve(transform, problem, key).increments(unplaced.reshape(members, -1))
    return jnp.concatenate([placed, unplaced.reshape(members, -1, fields)], axis=1)


def _at_site(
    shared: _Shared,
    anomalies: Float[Array, "rows members"],
    near: Int[Array, " near"],
    *distances: Float[Array, " near"],
) -> Float[Array, "rows members"]:
    weight = shared.taper.weigh(list(distances))
    present, draws = shared.present[near] & (weight > 0), shared.perturbations
    # The taper multiplies each observation's precision.
    scale, own = safe_sqrt(weight), anomalies.T
    local = Problem(
        (shared.S[near] * scale[:, None]).T,
        shared.s[near] * scale,
        own / math.sqrt(len(own) - 1),
        present,
        None if draws is None else (draws.T[near] * present[:, None]).T,
    )
    return solve(shared.transform, local, shared.key).increments(own).T


def _in_chunks(
    shared: _Shared,
    anomalies: Float[Array, "sites rows members"],
    *lists: Shaped[Array, "sites near"],
) -> Float[Array, "sites rows members"]:
    sites, _, members = anomalies.shape
    analyse = jax.vmap(functools.partial(_at_site, shared))
    site_entries = members * max(members, lists[0].shape[1])
    if sites * site_entries <= CACHE_ENTRIES:
        return analyse(anomalies, *lists)

    def chunk(rows: list[Array]) -> Array:
        own, numbers = rows
        return analyse(own, *(table[numbers] for table in lists))

    def in_chunks_of(size: int) -> Array:
        # Padding lets one compiled body serve every chunk. The lists are indexed, which
        # saves a copy; the anomalies are scanned, which keeps reverse derivatives linear
        # in the grid.
        rows = [
            pad_rows(x, size).reshape(-1, size, *x.shape[1:])
            for x in (anomalies, jnp.arange(sites))
        ]
        increments: Array = lax.map(jax.checkpoint(chunk, prevent_cse=False), rows)
        return increments.reshape(-1, *anomalies.shape[1:])[:sites]

    return with_chunk_size(in_chunks_of, sites, site_entries)
