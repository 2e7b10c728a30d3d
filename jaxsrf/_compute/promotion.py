"""JAX's usual broadcasting and type promotion, whatever a user has chosen."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .._inputs.arrays import x64_mode

Function = TypeVar("Function", bound=Callable[..., Any])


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
