"""Analyse a state that is split among devices, by JAX's own sharding."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._states.ensembles import Ensemble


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


def _axes(mesh: AbstractMesh, kind: AxisType) -> tuple[str, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types or (), strict=True)
    return tuple(name for name, own in pairs if own == kind)
