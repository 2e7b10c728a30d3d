"""The local analysis: the same solve, mapped over sites (Hunt et al. 2007)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from .._base.ensembles import Ensemble
from .._base.inputs import safe_sqrt
from .._base.linalg.products import dot
from .._base.loops import if_needed
from .._base.platforms import CACHE_ENTRIES, stored_on_cpu, with_chunk_size
from .transforms.base import AbstractTransform, Problem
from .transforms.serial import serial_gains
from .transforms.two_step import Turns
from .weights import Weights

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
    increments: Float[Array, "obs members"] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        transform: AbstractTransform,
        key: PRNGKeyArray | None,
        between: tuple[Array, ...],
    ) -> Self:
        """From the whole problem, and the lists from each observation to the others."""
        own = problem.present, stored_on_cpu(problem.perturbations), problem.magnitude
        shared = cls(problem.S.T, problem.s, *own, transform, key)
        if not transform.tapers_gain:
            return shared
        return shared.with_rows(take_turns(problem.turns or shared[:2], *between)[1])

    def with_rows(self, rows: tuple[Array, Array]) -> Self:
        """With each observation as it was when its turn came."""
        if rows[1].ndim == 1:
            return self._replace(S=rows[0], s=rows[1])
        return self._replace(S=rows[0], increments=rows[1])


def take_turns(now: Any, near: Array, taper: Array, first: Any = 0) -> Any:
    """`serial_priors` of S and s, or the same for the `Turns` of a two-step filter."""
    if isinstance(now, Turns):
        return now.take(near, taper, first)
    return serial_priors(now[0], now[1], near, taper, first)


def serial_priors(
    S: Float[Array, "obs members"], s: Array, near: Int[Array, "rows near"], taper: Array,
    first: Any = 0,
) -> Any:  # fmt: skip
    """Each observation after the tapered updates by those before it (Anderson 2003).

    The lists are those of the observations from `first` on. Returns all of `S` and `s`
    after these, and then their own rows as each was when its turn came.
    """

    def step(carry: tuple[Array, Array], j: Array) -> tuple[Any, tuple[Array, Array]]:
        S, s = carry
        y, innovation = S[first + j], s[first + j]
        mean_gain, root_gain = serial_gains(y)
        covariance = taper[j] * dot(S[near[j]], y)
        S = S.at[near[j]].add(-root_gain * jnp.outer(covariance, y))
        s = s.at[near[j]].add(-mean_gain * innovation * covariance)
        return (S, s), (y, innovation)

    return lax.scan(step, (S, s), jnp.arange(len(near)))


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
        increments=None if shared.increments is None else shared.increments[near],
    )
    observed = (shared.present if transform.acts_everywhere else present).any()
    return Weights.of(transform, local, shared.key, observed).increments(own).T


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


def over_sites(function: Callable[..., Array], shared: Any, *by_site: Array) -> Array:
    """`function(shared, *by_site)`, with the rows split over the first array's mesh.

    Left to itself, the compiler would run a loop over chunks in full on every device.
    """
    mesh = jax.typeof(by_site[0]).sharding.mesh
    axes = _axes(mesh, AxisType.Auto)
    devices = math.prod(mesh.shape[axis] for axis in axes)
    if devices == 1:
        return function(shared, *by_site)
    arrays, others = eqx.partition(shared, eqx.is_array)
    on_each = jax.shard_map(
        lambda arrays, rows: function(eqx.combine(arrays, others), *rows),
        mesh=mesh,
        axis_names=set(axes),
        in_specs=(PartitionSpec(), PartitionSpec(axes)),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )
    result: Array = on_each(arrays, [pad_rows(x, devices) for x in by_site])
    return result[: len(by_site[0])]


def pad_rows(array: Array, multiple: int) -> Array:
    """Add rows of zeros, up to a multiple of this many."""
    return jnp.pad(array, [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1))


def keep_explicit_sharding(
    analyse: Callable[..., tuple[Ensemble, Array]],
) -> Callable[..., tuple[Ensemble, Array]]:
    """Let `analyse(ensemble, ...) -> (ensemble, flag)` run on a mesh with explicit axes.

    Such a mesh, the default of `jax.make_mesh`, wants a sharding named for every gather
    and product. This leaves those to the compiler, and gives the result that of the input.
    """

    @functools.wraps(analyse)
    def run(ensemble: Ensemble, *rest: Any) -> tuple[Ensemble, Array]:
        arrays, others = eqx.partition((ensemble, *rest), eqx.is_array)
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
        mesh = next((mesh for mesh in meshes if _axes(mesh, AxisType.Explicit)), None)
        if mesh is None:
            return analyse(ensemble, *rest)
        alike = jax.tree.map(
            lambda leaf: NamedSharding(mesh, jax.typeof(leaf).sharding.spec), ensemble
        )
        result: tuple[Ensemble, Array] = jax.sharding.auto_axes(
            lambda arrays: analyse(*eqx.combine(arrays, others)),
            axes=_axes(mesh, AxisType.Explicit),
            out_sharding=(alike, NamedSharding(mesh, PartitionSpec())),
        )(arrays)
        return result

    return run


def with_automatic_sharding(ensemble: Ensemble) -> Ensemble:
    """Known members on a mesh with explicit axes, on the same devices without those."""

    def moved(leaf: Any) -> Any:
        sharding = (
            None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
        )
        if not isinstance(sharding, NamedSharding) or not _axes(
            sharding.mesh.abstract_mesh, AxisType.Explicit
        ):
            return leaf
        names = sharding.mesh.axis_names
        mesh = jax.sharding.Mesh(
            sharding.mesh.devices, names, (AxisType.Auto,) * len(names)
        )
        return jax.device_put(leaf, NamedSharding(mesh, sharding.spec))

    return jax.tree.map(moved, ensemble)


def _axes(mesh: AbstractMesh, kind: AxisType) -> tuple[str, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types or (), strict=True)
    return tuple(name for name, own in pairs if own == kind)
