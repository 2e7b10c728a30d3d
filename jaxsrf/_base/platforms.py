"""How work is laid out on a CPU, and on an accelerator.

A CPU wants small pieces that stay in its cache. An accelerator wants few, large kernels,
and no branch, since the host must wait to read each one. The choice is made when a program
is lowered, so it holds inside a user's own `jit`, and for any device that it targets.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.lax import optimization_barrier, platform_dependent

Tree = TypeVar("Tree")

CACHE_ENTRIES = 2**16  # of a chunk's largest array, which leaves room for its temporaries
_ARRAYS_IN_MEMORY = 512  # a chunk's reverse derivative holds a few hundred at once
_UNREPORTED_BYTES = 2**33  # a small card


def has_accelerator() -> bool:
    """Whether work goes to one by default. `by_platform` knows, but traces both sides."""
    return jax.default_backend() != "cpu"


def accelerator_bytes() -> int:
    """The memory that JAX may use on each accelerator."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return int(statistics.get("bytes_limit", _UNREPORTED_BYTES))


def device_bytes(device: jax.Device) -> float:
    """The memory of a card or of the machine, or infinity if the system does not say."""
    if device.platform != "cpu":
        return accelerator_bytes()
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def by_platform(
    *arrays: Any, cpu: Callable[..., Tree], accelerator: Callable[..., Tree]
) -> Tree:
    """The arrays through one of two functions that agree. Only that one is compiled."""
    result: Tree = platform_dependent(*arrays, cpu=cpu, default=accelerator)
    return result


def with_chunk_size(
    work: Callable[[int], Tree],
    count: int,
    item_entries: int,
    cpu_entries: int = CACHE_ENTRIES,
) -> Tree:
    """`work(size)`, where the platform takes `size` of the `count` items at once."""

    def size_within(entries: int) -> int:
        chunks = -(-count * item_entries // entries)
        return -(-count // chunks)

    on_cpu = size_within(cpu_entries)
    elsewhere = size_within(accelerator_bytes() // (8 * _ARRAYS_IN_MEMORY))
    if on_cpu == elsewhere:
        return work(on_cpu)
    return by_platform(cpu=lambda: work(on_cpu), accelerator=lambda: work(elsewhere))


@jax.jit
def stored_on_cpu(tree: Tree) -> Tree:
    """The arrays, which a CPU stores where it would else compute them anew for each use."""
    return by_platform(tree, cpu=optimization_barrier, accelerator=lambda tree: tree)
