"""The local ETKF on the core, which takes a site in each lane of a vector.

The core applies each site's transform without forming it, and has both modes of the
derivative (`core/sites.h`). It declines a site that is ill-conditioned or not finite.
Those, and all sites on other platforms, are solved as for any transform.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from .._base.compiling import standard_promotion
from .._base.core.kernel import Function, Kernel, call_core, linear_kernel
from .._base.linalg.inverse_root import quadrature_table
from .._base.loops import if_needed
from .local import Shared, Weigh, by_transform, in_chunks, site_entries
from .transforms.etkf import ETKF

_FEWEST_WEIGHTS = 2**22  # that a CPU holds at once; with more, as many as the anomalies


def suits_lanes(members: int, near: int) -> bool:
    """Whether the core is the quicker. With few observations, their own space is."""
    return near > 0 and members <= min(max(48, 2 * near), 256)


def by_etkf(
    shared: Shared,
    weigh: Weigh,
    anomalies: Float[Array, "sites rows members"],
    *lists: Shaped[Array, "sites near"],
    skips_idle: bool,
) -> Float[Array, "sites rows members"]:
    """As `by_transform`, for the symmetric root."""

    def analyse(own: Array, near: Array, weight: Array) -> Array:
        floats = shared.S, shared.s, jnp.broadcast_to(weight, near.shape), own
        fixed = near.astype(jnp.int32), shared.present, shared.magnitude
        return _increments(*fixed, *(x.astype(own.dtype) for x in floats))

    length = lists[0].shape[1]
    sites = max(_FEWEST_WEIGHTS, anomalies.size) // length + 1
    entries = sites * site_entries(anomalies.shape[-1], length)
    return in_chunks(analyse, weigh, anomalies, lists, skips_idle, entries)


# Each kernel takes `near`, `present` and `magnitude`; then `S`, `s`, `weight` and
# `anomalies`, in which it has a derivative; and then their changes, or the gradient.


@jax.custom_jvp
def _increments(*arrays: Array) -> Array:
    return _VALUE(*arrays)[0]


@_increments.defjvp
@standard_promotion
def _increments_jvp(primals: Any, tangents: Any) -> Any:
    return _increments(*primals), _TANGENT(*primals, *tangents[3:])[0]


def _value_in_xla(*arrays: Array, skips_idle: bool = False) -> Sequence[Array]:
    near, present, magnitude, S, s, weight, anomalies = arrays
    shared = Shared(S, s, present, None, magnitude, ETKF(), None)
    return [
        by_transform(shared, lambda x: x[0], anomalies, near, weight, skips_idle=skips_idle)
    ]


def _tangent_in_xla(*arrays: Array, skips_idle: bool = False) -> Sequence[Array]:
    value = functools.partial(_value_in_xla, *arrays[:3], skips_idle=skips_idle)
    changes: Sequence[Array] = jax.jvp(value, arrays[3:7], arrays[7:])[1]
    return changes


def _cotangent_in_xla(*arrays: Array, skips_idle: bool = False) -> Sequence[Array]:
    value = functools.partial(_value_in_xla, *arrays[:3], skips_idle=skips_idle)
    gradients: Sequence[Array] = jax.vjp(value, *arrays[3:7])[1]([arrays[7]])
    return gradients


def _on_core(
    name: str, in_xla: Function, like: Function, *arrays: Array
) -> Sequence[Array]:
    """The core's results, plus XLA's with weights only at the sites that it declined."""
    near, weight = arrays[0], arrays[5]
    given = near, *_for_core(arrays[3:7]), *_for_core(arrays[7:])
    types = [weight[:, 0] > 0, *_for_core(like(*arrays))]
    declined, *found = call_core(name, types, quadrature_table(weight.dtype), *given)

    def with_declined(found: list[Array]) -> list[Array]:
        weights = jnp.where(declined[:, None], weight, 0)
        others = in_xla(*arrays[:5], weights, *arrays[6:], skips_idle=True)
        return list(map(jnp.add, found, _for_core(others)))

    *inputs, field = if_needed(declined.any(), with_declined, found)
    if inputs:
        inputs = [inputs[0][:, :-1], inputs[0][:, -1], inputs[1]]
    return [*inputs, jnp.moveaxis(field, 0, -1)]


def _for_core(arrays: Sequence[Array]) -> list[Array]:
    """Any S and s as one table, any weights, and any field with its members first."""
    inputs = [jnp.column_stack(arrays[:2]), arrays[2]] if len(arrays) > 1 else []
    return inputs + [jnp.moveaxis(field, -1, 0) for field in arrays[-1:]]


def _kernel(name: str, in_xla: Function, like: Function) -> Kernel:
    return Kernel(name, in_xla, functools.partial(_on_core, name, in_xla, like), like)


_VALUE = _kernel("sites", _value_in_xla, lambda *arrays: arrays[6:7])
_TANGENT = linear_kernel(
    _kernel("sites_tangent", _tangent_in_xla, _VALUE.like),
    _kernel("sites_cotangent", _cotangent_in_xla, lambda *arrays: arrays[3:7]),
    fixed=7,
)
