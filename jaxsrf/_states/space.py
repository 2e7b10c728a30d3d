"""The space in which a filter computes: the view, without its bounds, as a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import concrete, first_entry
from .._parameters.ranges import AbstractRange
from .ensembles import Ensemble, Layout
from .view import View, from_view, in_view


class Space(NamedTuple):
    """The way between whole members in natural units and an unbounded matrix."""

    layout: Layout
    view: View | None
    bounds: Any

    @classmethod
    def of(cls, ensemble: Ensemble, view: View | None, bounds: Any = None) -> Self:
        """The space of these members."""
        return cls(Layout.of(in_view(view, ensemble)), view, bounds)

    def flatten(self, ensemble: Ensemble) -> Float[Array, "members state"]:
        """The matrix that the analysis, inflation and model noise work on."""
        seen = in_view(self.view, ensemble)
        return self.layout.flatten(_map(self.bounds, seen, lambda b, x: b._unconstrain(x)))

    def unflatten(self, matrix: Float[Array, "members state"], whole: Ensemble) -> Ensemble:
        """Undo `flatten`. What is out of view comes from `whole`."""
        seen = _map(
            self.bounds, self.layout.unflatten(matrix), lambda b, x: b._constrain(x)
        )
        return from_view(self.view, whole, seen)


def _map(bounds: Any, tree: Any, apply: Callable[[AbstractRange, Any], Any]) -> Any:
    def part(bound: AbstractRange | None, subtree: Any) -> Any:
        return (
            subtree if bound is None else jax.tree.map(lambda x: apply(bound, x), subtree)
        )

    return jax.tree.map(part, bounds, tree, is_leaf=_is_bound)


def _is_bound(node: Any) -> bool:
    return node is None or isinstance(node, AbstractRange)


def check_is_bounds(bounds: Any) -> None:
    """Raise unless every leaf is a range."""
    for leaf in jax.tree.leaves(bounds, is_leaf=_is_bound):
        if not _is_bound(leaf):
            raise TypeError(
                "bounds must hold Positive(), Interval(lower, upper) or None, but holds "
                f"{leaf!r}."
            )


def check_within_bounds(bounds: Any, ensemble: Ensemble) -> None:
    """Raise if the bounds do not mirror the state, or a concrete member breaks them."""
    try:
        _map(bounds, ensemble, lambda bound, leaf: leaf)
    except ValueError:
        raise ValueError(
            f"bounds is {bounds}, which does not mirror the state "
            f"{jax.tree.structure(ensemble)}. Use None for the parts without bounds."
        ) from None

    def check(bound: AbstractRange, leaf: Any) -> None:
        known = concrete(leaf)
        if known is not None and (bad := ~bound._contains(known) & ~np.isnan(known)).any():
            raise ValueError(
                f"In a bounded leaf, {first_entry('ensemble', known, bad)}, but must be "
                f"{bound}."
            )

    _map(bounds, ensemble, check)
