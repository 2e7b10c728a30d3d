"""Map a function over realizations: in batches to bound memory, and over all devices."""

import math
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compute.platforms import accelerator_bytes, device_bytes
from .._compute.threads import cores, is_traced, map_compiled
from .._inputs.arrays import as_count

Progress = Callable[[int, int], Any]

_AXIS = "realizations"
_CPU_BATCH_BYTES = 2**19  # of the cycle's matrices, whose copies must stay in the cache
_LARGEST_CPU_BATCH = 64
_CPU_SERIES_BYTES = 2**28  # of a batch, beside the finished series that the host keeps
_LARGE_ITEM_BYTES = 2**24  # past this, a spare realization costs too much
_CYCLE_COPIES = 64  # a cycle's temporaries, with room for the model's and for a gradient
_FEWEST_COPIES = 2
_SERIES_COPIES = 4  # a series is stacked by cycle, then trimmed and turned by realization


class Footprint(NamedTuple):
    """The bytes of one realization, by which batches are sized."""

    cycle: int  # of one cycle's main matrices
    series: int


def as_mesh(devices: Sequence[jax.Device] | None) -> Mesh:
    """A mesh over these devices, or over all of them."""
    devices = jax.devices() if devices is None else devices
    if not all(isinstance(device, jax.Device) for device in np.ravel(devices)):
        raise TypeError(f"devices must be a list from jax.devices(), but is {devices!r}.")
    devices = list(np.ravel(devices))
    if len(set(devices)) < len(devices):
        raise ValueError(f"devices is {devices}, but must name each device only once.")
    if not devices:
        raise ValueError("devices is empty, but must hold at least one of jax.devices().")
    return Mesh(np.array(devices), (_AXIS,))


def check_is_progress(progress: object) -> None:
    """Raise unless this is None or a function."""
    if not (progress is None or callable(progress)):
        raise TypeError(
            f"progress must be a function (done, total), like print, but is {progress!r}."
        )


def choose_batch_size(
    requested: int | None, count: int, each: Footprint, mesh: Mesh
) -> int:
    """How many of `count` realizations each device takes at once."""
    if each.cycle > (memory := device_bytes(mesh.devices.flat[0])) / _FEWEST_COPIES:
        raise ValueError(
            "members is too large: one realization needs over "
            f"{_FEWEST_COPIES * each.cycle / 1e9:.3g} GB, but the device has "
            f"{memory / 1e9:.3g}."
        )
    threads = _threads(mesh, each)
    share = -(-count // (mesh.size * threads))
    if requested is not None:
        size = min(as_count(requested, "batch_size"), -(-count // mesh.size))
    else:
        most = _most_at_once(each, mesh.devices.flat[0].platform)
        # Powers of two, so that most changes in the count reuse the compiled batch.
        size = 2 ** min(math.floor(math.log2(max(most, 1))), math.ceil(math.log2(share)))
        if is_traced(()):  # one loop takes the batches, and the core shares out each
            size = min(size * threads, -(-count // mesh.size))
    # XLA compiles a batch of one to other kernels, whose rounding chaos would magnify.
    return max(size, 2) if each.cycle < _LARGE_ITEM_BYTES else size


def _most_at_once(each: Footprint, platform: str) -> float:
    series = _SERIES_COPIES * each.series
    if platform != "cpu":
        return accelerator_bytes() / (_CYCLE_COPIES * each.cycle + series)
    in_cache = min(_CPU_BATCH_BYTES / each.cycle, _LARGEST_CPU_BATCH)
    return min(in_cache, _CPU_SERIES_BYTES / max(each.series, 1))


def over_devices(
    function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, items: Any
) -> Any:
    """`vmap` of `function(shared, item)`, split among devices and gathered."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def batch(arrays: Any, items: Any) -> Any:
        return jax.vmap(lambda item: function(eqx.combine(arrays, rest), item))(items)

    if mesh.size == 1:
        return gathered(batch(arrays, items), mesh)
    split = PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        batch,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    return gathered(sharded(arrays, items), mesh)


def gathered(tree: Any, mesh: Mesh) -> Any:
    """Inside `jit`: the arrays whole on every device, for every process to read."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def in_batches(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    batch_size: int,
    mesh: Mesh,
    each: Footprint,
) -> Iterator[Any]:
    """`function(shared, item)` for each row of `items`, by one compiled batch."""
    count, width = len(jax.tree.leaves(items)[0]), batch_size * mesh.size

    def batch(start: int) -> Any:
        # The last batch repeats the last item, so that it has the shape of the others.
        rows = np.minimum(np.arange(start, start + width), count - 1)
        return jax.tree.map(itemgetter(rows), items)

    starts = range(0, count, width)
    common = function, mesh, shared
    results = map_compiled(over_devices, common, batch, starts, _threads(mesh, each))
    for start, result in zip(starts, results, strict=True):
        yield jax.tree.map(itemgetter(slice(count - start)), result)


def _threads(mesh: Mesh, each: Footprint) -> int:
    """How many batches run at once. Those that gather across devices must not overlap."""
    device = mesh.devices.flat[0]
    if mesh.size > 1 or device.platform != "cpu":
        return 1
    return int(max(1, min(cores(), device_bytes(device) / (_CYCLE_COPIES * each.cycle))))
