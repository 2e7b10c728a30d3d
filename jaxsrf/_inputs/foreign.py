"""NumPy and SciPy in users' models and operators."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax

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
