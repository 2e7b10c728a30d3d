"""The leaves of a module: their roles, their dtypes, and how `where` picks them."""

import copy
import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from .inputs import as_floats, concrete, first_entry, widest_float
from .labels import check_no_labels
from .ranges import AbstractRange

_ROLE = "jaxsrf_role"


Tree = TypeVar("Tree")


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
    check_no_labels(value, "A parameter")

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
            bad = ~np.asarray(role.contains(known))
            if bad.any():
                where = first_entry(f"{type(tree).__name__}.{name}", known, bad)
                raise ValueError(f"{where}, but must be {role}.")


def leaves_in_range(tree: Any) -> Bool[Array, ""]:
    """`check_leaves` for traced values."""
    ok = jnp.asarray(True)
    for _, value, role in describe_leaves(tree):
        if isinstance(role, AbstractRange):
            ok &= jnp.all(role.contains(value))
    return ok


def static_functions(tree: Tree) -> Tree:
    """Make each function a pytree with no leaves, so that plain `jax.jit` takes it."""

    def wrap(leaf: Any) -> Any:
        is_function = inspect.isroutine(leaf) or isinstance(leaf, functools.partial)
        return jax.tree_util.Partial(leaf) if is_function else leaf

    wrapped: Tree = jax.tree.map(wrap, tree)
    return wrapped


def replaced(module: Tree, **fields: Any) -> Tree:
    """A copy of a module with other fields, which its constructor does not check again."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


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


class _Mark:
    """Stands in for a leaf, and remembers its position."""

    def __init__(self, position: int) -> None:
        self.position = position


def pick_leaves(tree: Any, where: Callable[[Any], Any]) -> list[int]:
    """The positions of the adjustable numbers under `where(tree)`, in its order."""
    if not callable(where):
        raise TypeError(
            f"where must be a function such as lambda f: f.inflation, but is {where!r}."
        )
    leaves = describe_leaves(tree)
    marked = jax.tree.unflatten(jax.tree.structure(tree), map(_Mark, range(len(leaves))))
    try:
        picked = where(marked)
    except TypeError as error:
        raise TypeError(
            "where must only point at parts of the filter, as in lambda f: f.inflation, "
            "and not compute with them."
        ) from error
    positions = []
    for part in picked if type(picked) in (tuple, list) and picked else [picked]:
        marks = jax.tree.leaves(part)
        if not all(isinstance(mark, _Mark) for mark in marks):
            raise ValueError(
                f"where must return parts of the filter, but returned {part!r}."
            )
        found = [mark.position for mark in marks if _is_adjustable(leaves[mark.position])]
        if not found:
            held = [leaves[mark.position].name for mark in marks] or "a part that is None"
            raise ValueError(
                f"where picks no adjustable number in {held}. Point it at float leaves "
                "that the filter has, as in lambda f: f.inflation, and write 2.0 for 2."
            )
        positions += found
    return list(dict.fromkeys(positions))


def _is_adjustable(leaf: Leaf) -> bool:
    if leaf.role is not None:
        return not isinstance(leaf.role, Fixed)
    return isinstance(leaf.value, float) or eqx.is_inexact_array(leaf.value)


def replace_leaves(tree: Tree, positions: Sequence[int], values: Sequence[Any]) -> Tree:
    """The tree with new leaves at these positions."""
    leaves, structure = jax.tree.flatten(tree)
    for position, value in zip(positions, values, strict=True):
        leaves[position] = value
    replaced: Tree = jax.tree.unflatten(structure, leaves)
    return replaced
