"""Share work out: in batches that bound memory, over devices, and a thread on each core."""

import collections
import functools
import itertools
import math
import operator
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.compiling import batch_options, is_traced, join_arrays, split_arrays
from .._base.inputs import as_count
from .._base.platforms import accelerator_bytes, device_bytes

_AXIS = "realizations"
_CPU_BATCH_BYTES = 2**19  # of the cycle's matrices, whose copies must stay in the cache
_LARGEST_CPU_BATCH = 64
_CPU_SERIES_BYTES = 2**28  # of a batch, beside the finished series that the host keeps
_LARGE_ITEM_BYTES = 2**24  # past this, a spare realization costs too much
_CYCLE_COPIES = 64  # a cycle's temporaries, with room for the model's and for a gradient
_FEWEST_COPIES = 2
SECONDS_AT_RISK = 20  # of a batch, and between checkpoints: under a minute together
_FREE_ON_ACCELERATOR = 256  # so many realizations take it hardly longer than one
_SERIES_COPIES = 4  # a series is stacked by cycle, then trimmed and turned by realization


Progress = Callable[[int, int], Any]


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


def as_progress(progress: Progress | None) -> Progress:
    """A user's function, or one that does nothing."""
    if not (progress is None or callable(progress)):
        raise TypeError(
            f"progress must be a function (done, total), like print, but is {progress!r}."
        )
    return progress or (lambda done, total: None)


def is_cpu(mesh: Mesh) -> bool:
    """Whether these devices are not accelerators."""
    return bool(mesh.devices.flat[0].platform == "cpu")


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
    threads = _threads(mesh, each.cycle)
    share = -(-count // (mesh.size * threads))
    if requested is not None:
        size = min(as_count(requested, "batch_size"), -(-count // mesh.size))
    else:
        most = _most_at_once(each, mesh)
        # Powers of two, so that most changes in the count reuse the compiled batch.
        size = 2 ** min(math.floor(math.log2(max(most, 1))), math.ceil(math.log2(share)))
        if is_traced(()):  # one loop takes the batches, and the core shares out each
            size = min(size * threads, -(-count // mesh.size))
    # XLA compiles a batch of one to other kernels, whose rounding chaos would magnify.
    return max(size, 2) if each.cycle < _LARGE_ITEM_BYTES else size


def _most_at_once(each: Footprint, mesh: Mesh) -> float:
    series = _SERIES_COPIES * each.series
    if not is_cpu(mesh):
        return accelerator_bytes() / (_CYCLE_COPIES * each.cycle + series)
    in_cache = min(_CPU_BATCH_BYTES / each.cycle, _LARGEST_CPU_BATCH)
    return min(in_cache, _CPU_SERIES_BYTES / max(each.series, 1))


def over_devices(
    function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, items: Any
) -> Any:
    """`vmap` of `function(shared, item)`, split among devices and gathered."""
    if mesh.size == 1:
        return gathered(jax.vmap(functools.partial(function, shared))(items), mesh)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    split = PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        lambda arrays, own: jax.vmap(
            functools.partial(function, eqx.combine(arrays, rest))
        )(own),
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
    jobs: Sequence[Any],
    items: Any,
    batch_size: int,
    mesh: Mesh,
    cycle_bytes: int,
) -> Iterator[Any]:
    """`function(job, item)` for each job and each row of `items`, in compiled batches."""
    count, width = len(jax.tree.leaves(items)[0]), batch_size * mesh.size

    def batch(start: int) -> Any:
        # The last batch repeats the last item, so that it has the shape of the others.
        rows = np.minimum(np.arange(start, start + width), count - 1)
        return jax.tree.map(itemgetter(rows), items)

    starts, shared = range(0, count, width), [(function, mesh, job) for job in jobs]
    results = map_compiled(over_devices, shared, batch, starts, _threads(mesh, cycle_bytes))
    return (
        jax.tree.map(itemgetter(slice(count - start)), result)
        for result, start in zip(results, itertools.cycle(starts))
    )


def paced(batches: Callable[[int], Iterator[Any]], usual: int, mesh: Mesh) -> Iterator[Any]:
    """`batches(size)`, at the largest size up to the usual one that a kill may take.

    Smaller sizes are timed first. What they give is dropped, since size affects rounding.
    """
    size = min(1 if is_cpu(mesh) else _FREE_ON_ACCELERATOR, usual)
    while True:
        results, start = batches(size), time.monotonic()
        first, seconds = next(results), time.monotonic() - start
        doublings = math.floor(math.log2(max(SECONDS_AT_RISK / max(seconds, 1e-6), 1)))
        if not doublings or size == usual:
            return itertools.chain([first], results)
        size = min(size << doublings, usual)


def _threads(mesh: Mesh, cycle_bytes: int) -> int:
    """How many batches run at once. Those that gather across devices must not overlap."""
    device = mesh.devices.flat[0]
    if mesh.size > 1 or not is_cpu(mesh):
        return 1
    return int(max(1, min(cores(), device_bytes(device) / (_CYCLE_COPIES * cycle_bytes))))


# By program, since printing one takes longer than a small batch does.
_MAY_DEADLOCK: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def cores() -> int:
    """The number that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_on_host(tree: Any) -> bool:
    """Whether these arrays are known, and work on them goes to one CPU device."""
    if is_traced(leaves := jax.tree.leaves(tree)):
        return False
    arrays = [x for x in (*leaves, jnp.zeros(())) if isinstance(x, jax.Array)]
    return [d.platform for d in set().union(*(x.devices() for x in arrays))] == ["cpu"]


@functools.partial(jax.jit, static_argnums=0)
def _run_batch(static: Any, arrays: list[Any], batch: Any) -> Any:
    function, *shared = join_arrays(arrays, static)
    return function(*shared, batch)


def map_compiled(
    function: Callable[..., Any],
    shared: Sequence[tuple[Any, ...]],
    batch: Callable[[int], Any],
    starts: Sequence[int],
    threads: int,
) -> Iterator[Any]:
    """`function(*arguments, batch(start))` for each of `shared` and then for each start.

    It compiles before it returns, and runs so many threads as the results are read. They
    are NumPy's arrays, unless they are traced.
    """
    splits = (split_arrays((function, *arguments))[::-1] for arguments in shared)
    if is_traced(()):
        # Inside `jit` each call would be compiled anew, so the batches share one loop.
        batches = jax.tree.map(lambda *x: jnp.stack(x), *map(batch, starts))
        looped = [jax.lax.map(functools.partial(_run_batch, *x), batches) for x in splits]
        return (jax.tree.map(itemgetter(i), x) for x in looped for i in range(len(starts)))
    programs = (_program(*split, batch(starts[0])) for split in splits)
    first, most_threads = next(programs)
    calls = (
        functools.partial(program, jax.tree.map(jnp.asarray, batch(start)))
        for program in itertools.chain([first], map(itemgetter(0), programs))
        for start in starts
    )
    if not most_threads:
        return map(operator.call, calls)
    return in_threads(operator.call, calls, int(min(threads, most_threads)))


def _program(
    static: Any, arrays: list[Any], batch: Any
) -> tuple[Callable[[Any], Any], float]:
    """A function of a batch, and how many other threads may call it at once."""
    traced = _run_batch.trace(static, arrays, batch)
    if is_traced([*arrays, *traced.jaxpr.consts]):  # a model may close over a tracer
        return functools.partial(_run_batch, static, arrays), 0
    if jax.config.jax_disable_jit:
        return lambda batch: jax.device_get(_run_batch(static, arrays, batch)), 0
    # All that depends on JAX's settings stays in this thread, since others lack them.
    lowered = traced.lower()
    if traced.jaxpr not in _MAY_DEADLOCK:
        _MAY_DEADLOCK[traced.jaxpr] = has_batched_lapack(lowered.as_text())
    program, arrays = lowered.compile(batch_options()), list(map(jnp.asarray, arrays))
    most = 1 if _MAY_DEADLOCK[traced.jaxpr] else math.inf
    return lambda batch: jax.device_get(program(arrays, batch)), most


def has_batched_lapack(program: str) -> bool:
    """Whether this StableHLO factorizes a batch at once. Two such calls can deadlock."""
    return re.search(r"@lapack_.*: \(tensor<(\d+x){3}", program) is not None


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], count: int
) -> Iterator[Any]:
    """`map`, with so many calls at once. Ctrl-C stops it without waiting for them."""
    running: collections.deque[Future[Any]] = collections.deque()
    free = threading.Semaphore(count)

    def call(item: Any, future: Future[Any]) -> None:
        try:
            future.set_result(function(item))
        except Exception as error:
            future.set_exception(error)
        finally:
            free.release()

    for item in items:
        free.acquire()
        running.append(Future())
        threading.Thread(target=call, args=(item, running[-1]), daemon=True).start()
        while running and running[0].done():
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
