"""Sums and products of an ensemble's size, at which XLA is slow on a CPU."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compute.platforms import CACHE_ENTRIES
from .._compute.promotion import standard_promotion
from .kernel import Kernel, call_core

_FEWEST_COLUMNS = 8  # with fewer, most lanes would be idle


@jax.custom_jvp
def sum_rows(array: Float[Array, "rows ..."]) -> Float[Array, "..."]:
    """The sum over the first axis, rounded alike in a batch of any size."""
    if array.ndim == 2 and array.dtype in (np.float32, np.float64) and _suit(array.shape):
        return _SUM(array)[0]
    return _sum_in_xla(array)[0]


sum_rows.defjvps(lambda tangent, _, __: tangent.sum(axis=0))


@jax.custom_jvp
def small_product(A: Float[Array, "a b"], B: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """AB at full precision, for two matrices of one dtype."""
    return (_PRODUCT if _suit(A.shape, B.shape) else _product_in_xla)(A, B)[0]


@small_product.defjvp
@standard_promotion
def _small_product_jvp(primals: Any, tangents: Any) -> Any:
    return small_product(*primals), jax.jvp(_product_in_xla, primals, tangents)[1][0]


def _suit(*shapes: tuple[int, ...]) -> bool:
    is_wide = shapes[-1][1] >= _FEWEST_COLUMNS
    return is_wide and all(0 < math.prod(shape) <= CACHE_ENTRIES for shape in shapes)


def _sum_in_xla(array: Array) -> Sequence[Array]:
    # XLA orders a plain sum by the size of the batch, and chaos would magnify the
    # difference. It keeps the order of a reduction that it does not know for a sum.
    return [jax.lax.reduce(array, np.zeros((), array.dtype), lambda a, b: a - (-b), (0,))]


def _product_in_xla(A: Array, B: Array) -> Sequence[Array]:
    return [jnp.matmul(A, B, precision="highest")]


def _kernel(name: str, in_xla: Any) -> Kernel:
    return Kernel(name, in_xla, lambda *x: call_core(name, in_xla(*x), *x), in_xla)


_SUM = _kernel("sum_rows", _sum_in_xla)
_PRODUCT = _kernel("small_product", _product_in_xla)
