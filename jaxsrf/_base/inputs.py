"""What users pass: numbers turned into checked arrays, foreign types, and warnings."""

import contextlib
import importlib
import inspect
import math
import sys
import traceback
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

#: Past these, the first arrays alone would fill most machines.
MOST_MEMBERS, MOST_CYCLES, MOST_REALIZATIONS = 10**7, 10**8, 10**8
ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
_LIBRARIES = "jaxsrf", "jax", "equinox", "diffrax", "contextlib"


#: A context in which JAX's 64-bit mode is on or off. JAX 0.8 moved it.
x64_mode = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def widest_float() -> np.dtype:
    """float64 in JAX's 64-bit mode, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is traced or on another host."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def as_numbers(value: Any, name: str) -> Any:
    """A NumPy or JAX array of real numbers or booleans. Masked entries become NaN."""
    if isinstance(value, list | tuple) and _holds_masks(value):
        value = [as_numbers(item, name) for item in value]
    if isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    else:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{name} is ragged. Pass a rectangular array of numbers."
            ) from error
        if array.dtype == object and array.ndim:
            array = _from_objects(array)
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    is_plain = getattr(array.dtype, "kind", "") in ("f", "i", "u", "b")  # the quick test
    if not (is_plain or any(jnp.issubdtype(array.dtype, kind) for kind in kinds)):
        raise TypeError(
            f"{name} must hold real numbers, but is a {type(value).__name__} "
            f"of dtype {array.dtype}."
        )
    return array


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        _holds_masks(x) if isinstance(x, list | tuple) else isinstance(x, np.ma.MaskedArray)
        for x in items
    )


def check_is_real(array: Any, source: str) -> None:
    """Raise if a user's function returned complex numbers where real ones are needed."""
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"{source} must return real numbers, but returned {jnp.result_type(array)}. "
            "Take the real part yourself, or keep the two parts as separate entries."
        )


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Lists with None in them, and pandas' nullable columns, arrive as objects."""
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        return array


def as_floats(value: Any, name: str, dtype: DTypeLike | None = None) -> Any:
    """A strongly typed float array that is concrete if `value` is.

    Without a `dtype`, floats keep theirs and integers take the widest.
    """
    array = as_numbers(value, name)
    if dtype is None:
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        dtype = array.dtype if floating else widest_float()
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    known = concrete(array)
    return array.astype(dtype) if known is None else known.astype(dtype)


def as_count(value: Any, name: str, minimum: int = 1, most: float = math.inf) -> int:
    """A Python integer from `minimum` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {value:,}.")
    return int(value)


def first_entry(name: str, values: np.ndarray, bad: np.ndarray) -> str:
    """Point at the first bad entry, as in "R[2] is -1.0"."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    subscript = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{subscript} is {np.broadcast_to(values, bad.shape)[index]}"


def safe_sqrt(value: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero instead of infinite."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def namespace_of(tree: Any) -> Any:
    """`jax.numpy` if any of these arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)) else np


TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def _is_scipy_sparse(value: Any) -> bool:
    # A package that is not loaded has made no matrix, and these two are slow to load.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_sparse(value: Any) -> bool:
    """Whether this is a sparse matrix of SciPy's, or a BCOO of JAX's."""
    sparse = sys.modules.get("jax.experimental.sparse")
    return _is_scipy_sparse(value) or (
        sparse is not None and isinstance(value, sparse.BCOO)
    )


def as_sparse(tree: Any) -> Any:
    """The tree, with each of SciPy's sparse matrices as one that JAX can multiply."""

    def convert(leaf: Any) -> Any:
        if not _is_scipy_sparse(leaf):
            return leaf
        from jax.experimental.sparse import BCOO

        with jax.ensure_compile_time_eval():
            return BCOO.from_scipy_sparse(leaf * 1.0)

    if not any(map(_is_scipy_sparse, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def advice_on_tracing(name: str) -> Iterator[None]:
    """Say what to change, if a user's function needs the values of its arguments."""
    try:
        yield
    except TRACING_ERRORS as error:
        raise TypeError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy or math, and "
            "jnp.where in place of if. Convert a SciPy matrix with "
            "jax.experimental.sparse.BCOO.from_scipy_sparse. To keep a program outside "
            "JAX, give its results to filt.assimilate as ensemble= or predicted=."
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this library and those that it calls through."""
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module_name: str, extra_name: str) -> ModuleType:
    """Import an optional module, or say which extra of jaxsrf installs it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        # What is absent may be a package that this one needs.
        absent = (error.name or module_name).partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs the package {absent}, which is not installed. In your clone of "
            f'jaxsrf, run: pip install ".[{extra_name}]"',
            name=error.name,
        ) from None
