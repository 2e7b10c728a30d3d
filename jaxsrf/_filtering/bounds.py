"""Bounded variables, which the filter analyses in transformed space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import concrete, first_entry
from .._base.ensembles import Ensemble, Layout
from .._base.ranges import AbstractRange


class Space(NamedTuple):
    """The way between an ensemble in natural units and an unbounded matrix."""

    layout: Layout
    bounds: Any

    def flatten(self, ensemble: Ensemble) -> Float[Array, "... members state"]:
        """The matrix that the analysis, inflation and model noise work on."""
        free = _map(self.bounds, ensemble, lambda bound, leaf: bound._unconstrain(leaf))
        return self.layout.flatten(free)

    def unflatten(self, matrix: Float[Array, "... members state"]) -> Ensemble:
        """Undo `flatten`."""
        free = self.layout.unflatten(matrix)
        return _map(self.bounds, free, lambda bound, leaf: bound._constrain(leaf))


def _map(bounds: Any, tree: Any, apply: Callable[[AbstractRange, Any], Any]) -> Any:
    def part(bound: AbstractRange | None, subtree: Any) -> Any:
        return (
            subtree if bound is None else jax.tree.map(lambda x: apply(bound, x), subtree)
        )

    return jax.tree.map(part, bounds, tree, is_leaf=lambda x: x is None)


def check_is_bounds(bounds: Any) -> None:
    """Raise unless every leaf is a range."""
    for leaf in jax.tree.leaves(bounds):
        if not isinstance(leaf, AbstractRange):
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
