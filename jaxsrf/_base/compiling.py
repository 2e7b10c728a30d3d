"""How functions of filters and records are traced and compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .inputs import x64_mode

_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_CPU_BATCH = {
    # The kernels run as fast at LLVM's first level, and compile sooner.
    "xla_backend_optimization_level": 1,
    # YNNPACK leaves each finished task for an idle thread to free. With a batch on every
    # core none is idle, and memory grows by gigabytes a minute.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Where the processor has them, its widest vectors halve the time of random draws.
    "xla_cpu_prefer_vector_width": 512,
}


Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """`jax.jit`, with whatever is not an array static. A call costs less than equinox's."""

    def program(static: Any, arrays: list[Any]) -> Any:
        return function(*join_arrays(arrays, static))

    program.__name__ = function.__name__
    jitted = jax.jit(program, static_argnums=0)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, static = split_arrays(args)
        return jitted(static, arrays)

    return cast(Function, call)


def split_arrays(tree: Any) -> tuple[list[Any], Any]:
    """A tree's arrays, and the rest of it as a static argument for plain `jax.jit`."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
    return [x for x, other in zip(leaves, rest, strict=True) if other is None], (
        structure,
        rest,
    )


def join_arrays(arrays: list[Any], static: Any) -> Any:
    """Undo `split_arrays`."""
    (structure, rest), remaining = static, map(_as_jax, arrays)
    return jax.tree.unflatten(
        structure, [next(remaining) if x is None else x[1] for x in rest]
    )


def _as_jax(leaf: Any) -> Any:
    """Under `jax.disable_jit` NumPy's arrays stay as they are, and take no traced index."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those options that save compile time and that this XLA has. They come and go."""
    return {name: value for name, value in _QUICK.items() if _is_known(name, value)}


@functools.cache
def batch_options() -> dict[str, Any]:
    """Those for a CPU's batches that this XLA has, and that the user has not set."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in _CPU_BATCH.items()
        if jax.default_backend() == "cpu" and name not in flags and _is_known(name, value)
    }


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def standard_promotion(function: Function) -> Function:
    """Run under the usual rules. Derivative rules need this too, as JAX calls them late."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(Function, wrapped)


def in_float64(function: Function) -> Function:
    """Run with float64 at hand, for a function that takes and returns no JAX arrays."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with x64_mode(True):
            return function(*args, **options)

    return cast(Function, wrapped)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer. Inside `jit`, even a new array is one."""
    leaves = jax.tree.leaves((tree, jax.lax.iota(np.int32, 1)))
    return any(isinstance(x, jax.core.Tracer) for x in leaves)
