"""Find the leaves that a `where` function points at."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax

from .leaves import Fixed, Leaf, describe_leaves

Tree = TypeVar("Tree")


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
