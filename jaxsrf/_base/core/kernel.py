"""A function that the core computes on a CPU, and XLA everywhere else.

The choice is made when a program is lowered, and only the chosen side is traced. An
exported program always takes XLA's, since it must run where the core is absent.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..compiling import standard_promotion
from .library import TARGET, loaded_core

Function: TypeAlias = Callable[..., Sequence[Array]]
#: For each `vmap` around a call, from the outermost, which of the arrays it maps.
Mapped: TypeAlias = tuple[tuple[bool, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """Three functions of the same arrays. JAX differentiates and transposes `in_xla`.

    Attributes:
        in_xla: computes the results, and so defines them.
        on_core: computes the same through `call_core`.
        like: gives arrays of the results' types, with little tracing. The core trusts the
            shapes that pass it.
        takes: whether the core is the better at these shapes.
        transposed: for a `linear_kernel`, its transpose.
        fixed: for a `linear_kernel`, the number of arrays before those it is linear in.
    """

    name: str
    in_xla: Function
    on_core: Function
    like: Function
    takes: Callable[..., bool] = lambda *_: True
    transposed: Callable[[], "Kernel"] | None = None
    fixed: int = 0

    def __call__(self, *arrays: Array) -> list[Array]:
        results: list[Array] = _kernel_p.bind(*_vary_alike(arrays), kernel=self, mapped=())
        return results

    def __repr__(self) -> str:
        return self.name


def linear_kernel(tangent: Kernel, cotangent: Kernel, fixed: int) -> Kernel:
    """A kernel that is linear in all but its first `fixed` arrays, for both modes.

    Its transpose takes the same first arrays, and then the gradients in its results. Higher
    derivatives of either are those of its `in_xla`.
    """
    forward: Kernel = dataclasses.replace(tangent, fixed=fixed, transposed=lambda: reverse)
    reverse = dataclasses.replace(cotangent, fixed=fixed, transposed=lambda: forward)
    return forward


def call_core(name: str, like: Sequence[Array], *arrays: Any) -> Sequence[Array]:
    """The results of the kernel of this name in `core/kernels.cc`, with these types."""
    call = jax.ffi.ffi_call(TARGET, list(map(jax.typeof, like)), vmap_method="expand_dims")
    # The core tells the batch's axes from a problem's own by the rank of the first array.
    return call(*arrays, kernel=name, rank=np.int64(arrays[0].ndim))


def _vary_alike(arrays: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, the arrays marked as varying over each axis that any does.

    The gradient in an array that the devices share is then summed over them.
    """
    types = [jax.typeof(x) for x in arrays]
    axes = [x.vma if hasattr(x, "vma") else x.manual_axis_type.varying for x in types]
    lacking = [tuple(frozenset().union(*axes) - own) for own in axes]
    vary = (
        functools.partial(lax.pcast, to="varying")
        if hasattr(lax, "pcast")
        else vars(lax)["pvary"]
    )
    return [vary(x, own) if own else x for x, own in zip(arrays, lacking, strict=True)]


@functools.cache
def _batched(function: Function, mapped: Mapped) -> Function:
    """The function under each `vmap`, traced once for each set of shapes."""
    for flags in reversed(mapped):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return standard_promotion(jax.jit(function))


def _run(*arrays: Array, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*arrays, **parameters)


@functools.partial(jax.jit, static_argnames=("kernel", "mapped"))
def _compiled(*arrays: Array, kernel: Kernel, mapped: Mapped) -> Any:
    return _kernel_p.bind(*arrays, kernel=kernel, mapped=mapped)


def _result_types(*types: Any, kernel: Kernel, mapped: Mapped) -> Any:
    return jax.make_jaxpr(_batched(kernel.like, mapped))(*types).out_avals


def _lower(context: Any, *arrays: Any, kernel: Kernel, mapped: Mapped) -> Any:
    module = context.module_context
    shapes = [
        x.shape[sum(flags[i] for flags in mapped) :] for i, x in enumerate(context.avals_in)
    ]
    floats = {x.dtype.name for x in context.avals_in if x.dtype.kind not in "bi"}
    on_core = (
        tuple(module.platforms) == ("cpu",)
        and not module.lowering_parameters.for_export
        # Outside `shard_map`, each device would gather the arrays and do all of the work.
        and getattr(module.axis_context, "num_devices", 1) == 1
        and floats in ({"float32"}, {"float64"})
        and kernel.takes(*shapes)
        and loaded_core().build is not None
    )
    function = _batched(kernel.on_core if on_core else kernel.in_xla, mapped)
    return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


def _map(arrays: Any, axes: Any, *, kernel: Kernel, mapped: Mapped) -> Any:
    pairs = zip(arrays, axes, strict=True)
    arrays = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    flags = tuple(axis is not None for axis in axes)
    results = _kernel_p.bind(*arrays, kernel=kernel, mapped=(flags, *mapped))
    return results, [0] * len(results)


def _in_xla_of(arrays: Any, kernel: Kernel, mapped: Mapped) -> Callable[..., list[Array]]:
    """`in_xla` as a function of some of its arrays, given by their positions."""

    def in_xla(some: dict[int, Array]) -> list[Array]:
        given = (some.get(i, x) for i, x in enumerate(arrays))
        return list(_batched(kernel.in_xla, mapped)(*given))

    return in_xla


def _differentiate(arrays: Any, changes: Any, *, kernel: Kernel, mapped: Mapped) -> Any:
    moving = [i for i, change in enumerate(changes) if type(change) is not ad.Zero]
    at, by = ({i: x[i] for i in moving} for x in (arrays, changes))
    return jax.jvp(_in_xla_of(arrays, kernel, mapped), (at,), (by,))


def _transpose(gradients: Any, *arrays: Any, kernel: Kernel, mapped: Mapped) -> Any:
    gradients = list(map(ad.instantiate_zeros, gradients))
    linear = {i: x.aval for i, x in enumerate(arrays) if ad.is_undefined_primal(x)}
    if kernel.transposed is None:
        (found,) = jax.linear_transpose(_in_xla_of(arrays, kernel, mapped), linear)(
            gradients
        )
        return [found.get(i) for i in range(len(arrays))]

    fixed = kernel.fixed
    results = _kernel_p.bind(
        *_vary_alike([*arrays[:fixed], *gradients]),
        kernel=kernel.transposed(),
        mapped=tuple(flags[:fixed] + (True,) * len(gradients) for flags in mapped),
    )

    def in_array(i: int, result: Array) -> Array | None:
        shared = tuple(axis for axis, flags in enumerate(mapped) if not flags[i])
        return result.sum(shared) if i in linear else None

    return [None] * fixed + [in_array(i, x) for i, x in enumerate(results, fixed)]


_kernel_p = Primitive("jaxsrf_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_run)
_kernel_p.def_abstract_eval(_result_types)
mlir.register_lowering(_kernel_p, _lower)
batching.primitive_batchers[_kernel_p] = _map
ad.primitive_jvps[_kernel_p] = _differentiate
ad.primitive_transposes[_kernel_p] = _transpose
