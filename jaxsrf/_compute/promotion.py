"""JAX's usual broadcasting and type promotion, whatever a user has chosen."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def standard_promotion(function: Function) -> Function:
    """Run under the usual rules. Derivative rules need this too, as JAX calls them late."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(Function, wrapped)
