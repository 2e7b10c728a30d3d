"""Keep every core busy, with a thread on each that calls a compiled program."""

import collections
import functools
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from .compiling import batch_options, join_arrays, split_arrays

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


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer. Inside `jit`, even a new array is one."""
    leaves = jax.tree.leaves((tree, jax.lax.iota(np.int32, 1)))
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


@functools.partial(jax.jit, static_argnums=0)
def _run_batch(static: Any, arrays: list[Any], batch: Any) -> Any:
    function, *shared = join_arrays(arrays, static)
    return function(*shared, batch)


def map_compiled(
    function: Callable[..., Any],
    shared: tuple[Any, ...],
    batch: Callable[[int], Any],
    starts: Sequence[int],
    threads: int,
) -> Iterator[Any]:
    """`function(*shared, batch(start))` for each start, by one program in so many threads.

    The results are NumPy's arrays, unless they are traced.
    """
    arrays, static = split_arrays((function, *shared))
    if is_traced(()):
        # Inside `jit` each call would be compiled anew, so the batches share one loop.
        batches = jax.tree.map(lambda *x: jnp.stack(x), *map(batch, starts))
        results = jax.lax.map(functools.partial(_run_batch, static, arrays), batches)
        return (jax.tree.map(itemgetter(i), results) for i in range(len(starts)))
    traced = _run_batch.trace(static, arrays, batch(starts[0]))
    if is_traced([*arrays, *traced.jaxpr.consts]):  # a model may close over a tracer
        return (_run_batch(static, arrays, batch(start)) for start in starts)
    if jax.config.jax_disable_jit:
        return (jax.device_get(_run_batch(static, arrays, batch(x))) for x in starts)
    # All that depends on JAX's settings stays in this thread, since others lack them.
    lowered = traced.lower()
    if traced.jaxpr not in _MAY_DEADLOCK:
        _MAY_DEADLOCK[traced.jaxpr] = has_batched_lapack(lowered.as_text())
    program, arrays = lowered.compile(batch_options()), list(map(jnp.asarray, arrays))
    return in_threads(
        lambda x: jax.device_get(program(arrays, x)),
        (jax.tree.map(jnp.asarray, batch(start)) for start in starts),
        1 if _MAY_DEADLOCK[traced.jaxpr] else threads,
    )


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
