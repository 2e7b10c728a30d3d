"""Sums and products of an ensemble's size, at which XLA is slow on a CPU."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiling import standard_promotion
from ..platforms import CACHE_ENTRIES
from .kernel import Kernel, call_core

_FEWEST_COLUMNS = 8  # with fewer, most lanes would be idle


@jax.custom_jvp
def sum_rows(array: Float[Array, "rows ..."]) -> Float[Array, "..."]:
    """The sum over the first axis, rounded alike in a batch of any size."""
    return (_SUM if _suit(array) else _sum_in_xla)(array)[0]


sum_rows.defjvps(lambda tangent, _, __: tangent.sum(axis=0))


def total(array: Array) -> Float[Array, ""]:
    """The sum of all entries, with no derivative."""
    return _TOTAL(array)[0] if _suit(array) else array.sum()


@jax.custom_jvp
def small_product(A: Float[Array, "a b"], B: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """AB at full precision."""
    return (_PRODUCT if _suit(A, B) else _product_in_xla)(A, B)[0]


@small_product.defjvp
@standard_promotion
def _small_product_jvp(primals: Any, tangents: Any) -> Any:
    return small_product(*primals), jax.jvp(_product_in_xla, primals, tangents)[1][0]


def rank_one_steps(
    left: Float[Array, "steps m"],
    right: Float[Array, "steps m"],
    offsets: Float[Array, " steps"],
    rows: Float[Array, "rows m"],
) -> Float[Array, "rows m"]:
    """Each row x, after it gains (right[j]·x + offsets[j]) left[j] for each j in turn."""
    is_suited = left.shape == right.shape and _suit(left, rows)
    steps = _STEPS if is_suited else _steps_in_xla
    return steps(left, right, offsets, rows)[0]


def _suit(*matrices: Array) -> bool:
    fit = (x.ndim == 2 and 0 < x.size <= CACHE_ENTRIES for x in matrices)
    return all(fit) and matrices[-1].shape[1] >= _FEWEST_COLUMNS


def _sum_in_xla(array: Array) -> Sequence[Array]:
    # XLA orders a plain sum by the size of the batch, and chaos would magnify the
    # difference. It keeps the order of a reduction that it does not know for a sum.
    return [jax.lax.reduce(array, np.zeros((), array.dtype), lambda a, b: a - (-b), (0,))]


def _total_in_xla(array: Array) -> Sequence[Array]:
    return [array.sum()]


def _product_in_xla(A: Array, B: Array) -> Sequence[Array]:
    return [jnp.matmul(A, B, precision="highest")]


def _steps_in_xla(
    left: Array, right: Array, offsets: Array, rows: Array
) -> Sequence[Array]:
    def step(rows: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        along = jnp.matmul(rows, own[1], precision="highest") + own[2]
        return rows + jnp.outer(along, own[0]), None

    return [jax.lax.scan(step, rows, (left, right, offsets))[0]]


def _kernel(name: str, in_xla: Any) -> Kernel:
    return Kernel(name, in_xla, lambda *x: call_core(name, in_xla(*x), *x), in_xla)


_SUM = _kernel("sum_rows", _sum_in_xla)
_TOTAL = Kernel("total", _total_in_xla, lambda x: [_SUM.on_core(x)[0].sum()], _total_in_xla)
_STEPS = _kernel("rank_one_steps", _steps_in_xla)
_PRODUCT = _kernel("small_product", _product_in_xla)
