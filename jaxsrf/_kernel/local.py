"""The local analysis: the same solve, mapped over sites (Hunt et al. 2007)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from .._compute.loops import if_needed
from .._compute.platforms import CACHE_ENTRIES, by_platform, stored_on_cpu, with_chunk_size
from .._compute.promotion import standard_promotion
from .._compute.threads import cores, map_compiled
from .._inputs.arrays import safe_sqrt
from .._linalg.chebyshev import root_and_inverse
from .._linalg.products import dot
from .._transforms.base import AbstractTransform, Problem
from .._transforms.etkf import ETKF
from .._transforms.serial import serial_gains
from .sharding import over_sites, pad_rows
from .weights import solve

_MOST_ROWS, _MOST_MEMBERS = 2, 64  # past these, whole weights are the cheaper
_NEARLY_ALL = 4
BLOCK_ENTRIES = 16 * CACHE_ENTRIES  # a thread's turn, which far outlasts starting it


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
        own = problem.present, problem.perturbations, problem.magnitude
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


class LocalProblems(NamedTuple):
    """The problems of a group of sites."""

    shared: Shared
    weigh: Callable[[list[Array]], Array]
    anomalies: Float[Array, "sites rows members"]
    lists: list[Shaped[Array, "sites near"]]  # of neighbours, and then of distances
    skips_idle: bool = False  # chunks in which no observation has a weight

    def increments(self) -> Float[Array, "sites rows members"]:
        """What the analysis adds at each site."""
        common = self.shared, self.weigh
        chunked = functools.partial(_in_chunks, skips_idle=self.skips_idle)
        return over_sites(chunked, common, self.anomalies, *self.lists)

    def increments_in_threads(self) -> np.ndarray:
        """The same on every core, outside `jit`. XLA keeps a loop on about one."""
        sites = len(self.anomalies)
        blocks = -(-sites * _site_entries(self.anomalies, self.lists[0]) // BLOCK_ENTRIES)
        size = -(-sites // blocks)
        starts = [min(start, sites - size) for start in range(0, sites, size)]
        found = map_compiled(_in_block, (self, size), np.int32, starts, cores())
        increments = np.empty(self.anomalies.shape, self.anomalies.dtype)
        for start, rows in zip(starts, found, strict=True):
            increments[start : start + size] = rows
        return increments


def _in_block(problems: LocalProblems, size: int, start: Array) -> Array:
    shared, weigh, anomalies, lists, skips_idle = problems
    rows = (lax.dynamic_slice_in_dim(x, start, size) for x in (anomalies, *lists))
    return _in_chunks((shared, weigh), *rows, skips_idle=skips_idle)


def _site_entries(anomalies: Array, near: Array) -> int:
    """The size of one site's largest array."""
    return anomalies.shape[-1] * max(anomalies.shape[-1], near.shape[1])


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


@jax.custom_jvp
def _by_recurrence(shared: Shared, anomalies: Array, near: Array, weight: Array) -> Array:
    """The same for the symmetric root and few variables, without forming the weights."""
    G, Ss = _moments(shared.S, shared.s, near, weight)
    change, inverse, small = root_and_inverse(G, anomalies)
    change += jnp.sum(inverse * Ss, axis=1, keepdims=True) / math.sqrt(len(G) - 1)
    change = jnp.where(jnp.trace(G) > 0, change, 0)  # exactly, where nothing was observed

    def anew(change: Array) -> Array:
        return jnp.where(small, change, _solved(shared, anomalies, near, weight))

    return if_needed(~small, anew, change)


@_by_recurrence.defjvp
@standard_promotion
def _by_recurrence_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(_solved, primals, tangents)


def _moments(S: Array, s: Array, near: Array, weight: Array) -> tuple[Array, Array]:
    """SSᵀ and Ss at a site."""
    (count, members), both = S.shape, jnp.column_stack([S, s])
    if count <= min(_NEARLY_ALL * len(near), CACHE_ENTRIES // members**2):
        # All the sites together then take one large product, and gather nothing.
        outer = (both[:, :, None] * S[:, None, :]).reshape(count, -1)
        found = dot(jnp.zeros_like(s).at[near].add(weight), outer).reshape(-1, members)
    else:
        local = both[near] * jnp.sqrt(weight)[:, None]
        found = dot(local.T, local)[:, :-1]
    return found[:-1], found[-1]


def _at_site(
    shared: Shared, weigh: Any, anomalies: Array, near: Array, *distances: Array
) -> Array:
    (rows, members), site = anomalies.shape, (anomalies, near, weigh(list(distances)))
    if not shared.transform.is_etkf or rows > _MOST_ROWS or members > _MOST_MEMBERS:
        return _solved(shared, *site)
    plain = shared._replace(perturbations=None, transform=ETKF(), key=None)
    return by_platform(plain, *site, cpu=_by_recurrence, accelerator=_solved)


def _in_chunks(
    common: tuple[Shared, Any],
    anomalies: Float[Array, "sites rows members"],
    *lists: Shaped[Array, "sites near"],
    skips_idle: bool,
) -> Float[Array, "sites rows members"]:
    sites, site_entries = len(anomalies), _site_entries(anomalies, lists[0])
    analyse = jax.vmap(functools.partial(_at_site, *common))
    if sites * site_entries <= CACHE_ENTRIES:
        return analyse(anomalies, *lists)

    def chunk(rows: list[Array]) -> Array:
        own, numbers = rows
        near, *distances = (table[numbers] for table in lists)
        if not skips_idle:
            return analyse(own, near, *distances)
        is_busy = (common[1](distances) > 0).any()
        return if_needed(is_busy, lambda _: analyse(own, near, *distances), own * 0)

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
