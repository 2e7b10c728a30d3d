"""What a module's fields say about their leaves, and the casting that relies on it."""

import dataclasses
import enum
import functools
import inspect
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from .._inputs.arrays import as_floats, concrete, first_entry, widest_float
from .ranges import AbstractRange

Tree = TypeVar("Tree")

_ROLE = "jaxsrf_role"


class Fixed(enum.Enum):
    """The roles of leaves that are never tuned."""

    DATA = enum.auto()  # cast to the ensemble's dtype
    VERBATIM = enum.auto()  # left as they are, such as times and a solver's options


def tunable(range: AbstractRange, **options: Any) -> Any:
    """A field of an equinox module whose numbers lie in `range`.

    They are stored as arrays and checked, and `tune` keeps them inside the range.
    `options` go to `equinox.field`, as in `default=0.5`.
    """
    if not isinstance(range, AbstractRange):
        raise TypeError(
            "range must be Positive(), Interval(lower, upper) or Real(), parentheses "
            f"included, but is {range!r}."
        )
    return eqx.field(converter=as_parameter, metadata={_ROLE: range}, **options)


def fixed(role: Fixed = Fixed.DATA, **options: Any) -> Any:
    """A field whose leaves `tune` and `parameters` never pick."""
    return eqx.field(metadata={_ROLE: role}, **options)


def is_number_list(value: Any) -> bool:
    """Whether this is a list of scalars, or of such lists: an array, not a pytree."""
    return (
        isinstance(value, list | tuple)
        and all(
            isinstance(item, int | float)
            or getattr(item, "ndim", None) == 0
            or is_number_list(item)
            for item in value
        )
        and not hasattr(value, "_fields")
    )


def is_numbers(value: Any) -> bool:
    """Whether this is a number, an array or a pytree of them, with no part inside."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Checked))
    return bool(leaves) and all(
        isinstance(x, int | float) or hasattr(x, "__array__") or eqx.is_array(x)
        for x in leaves
    )


def as_parameter(value: Any) -> Any:
    """Numbers, or a pytree of them, as JAX arrays of the widest float."""

    def convert(leaf: Any) -> Array:
        array = as_floats(leaf, "A parameter", widest_float())
        with jax.ensure_compile_time_eval():
            return jnp.asarray(array)

    return jax.tree.map(convert, value, is_leaf=is_number_list)


class Leaf(NamedTuple):
    """A leaf, its path as users would type it, and the role that its field gives it."""

    name: str
    value: Any
    role: AbstractRange | Fixed | None


def describe_leaves(tree: Any) -> list[Leaf]:
    """Every leaf, in JAX's order. The innermost field with a role decides."""
    described = []
    for path, value in jax.tree.leaves_with_path(tree):
        node, role = tree, None
        for step in path:
            if isinstance(step, jax.tree_util.GetAttrKey):
                if dataclasses.is_dataclass(node):
                    field = node.__dataclass_fields__.get(step.name)
                    role = field.metadata.get(_ROLE, role) if field else role
                node = getattr(node, step.name, None)
            elif isinstance(node, list | tuple):
                node = node[step.idx]
            else:
                node = node.get(step.key) if isinstance(node, dict) else None
        described.append(Leaf(jax.tree_util.keystr(path).lstrip("."), value, role))
    return described


def cast_leaves(tree: Tree, dtype: DTypeLike) -> Tree:
    """Make every number a strongly typed array, so that a new value never recompiles."""

    def cast(leaf: Leaf) -> Any:
        is_float = isinstance(leaf.value, float) or eqx.is_inexact_array(leaf.value)
        if leaf.role is Fixed.VERBATIM:
            return leaf.value
        if is_float and jnp.iscomplexobj(leaf.value):
            return leaf.value.astype(jnp.result_type(dtype, jnp.complex64))
        if is_float or isinstance(leaf.role, AbstractRange):
            return as_floats(leaf.value, leaf.name, dtype)
        return leaf.value

    return jax.tree.unflatten(jax.tree.structure(tree), map(cast, describe_leaves(tree)))


def check_leaves(tree: Any) -> None:
    """Raise if a concrete leaf lies outside its field's range."""
    for name, value, role in describe_leaves(tree):
        known = concrete(value) if isinstance(role, AbstractRange) else None
        if known is not None and isinstance(role, AbstractRange):
            bad = ~np.asarray(role._contains(known))
            if bad.any():
                where = first_entry(f"{type(tree).__name__}.{name}", known, bad)
                raise ValueError(f"{where}, but must be {role}.")


def leaves_in_range(tree: Any) -> Bool[Array, ""]:
    """`check_leaves` for traced values."""
    ok = jnp.asarray(True)
    for _, value, role in describe_leaves(tree):
        if isinstance(role, AbstractRange):
            ok &= jnp.all(role._contains(value))
    return ok


def static_functions(tree: Tree) -> Tree:
    """Make each function a pytree with no leaves, so that plain `jax.jit` takes it."""

    def wrap(leaf: Any) -> Any:
        is_function = inspect.isroutine(leaf) or isinstance(leaf, functools.partial)
        return jax.tree_util.Partial(leaf) if is_function else leaf

    wrapped: Tree = jax.tree.map(wrap, tree)
    return wrapped


def parts_of(tree: Any, kind: Any) -> list[Any]:
    """The outermost nodes of this class in the tree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def check_part(
    name: str, part: Any, kind: type, example: str, optional: bool = True
) -> None:
    """Raise unless this argument is of its kind or, if it is optional, None."""
    if not (isinstance(part, kind) or (optional and part is None)):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        hint = " Add parentheses to make an instance." if isinstance(part, type) else ""
        raise TypeError(
            f"{name} must be {'None or ' * optional}{article} {kind.__name__}, such as "
            f"{example}, but is {part!r}.{hint}"
        )


class Checked(eqx.Module):
    """A module that checks its leaves against their ranges when it is made."""

    def __check_init__(self) -> None:
        check_leaves(self)
