"""The bounds of a state: what each does to the members before and after an analysis."""

import abc
import math
from collections.abc import Callable
from typing import Any, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .ensembles import Ensemble, dynamic_part
from .inputs import as_floats, concrete, first_entry
from .parameters import fixed
from .ranges import AbstractRange, Real

# In the logarithm or logit: a factor of 1,000, and of 50 beside a member on an end.
_WIDEST_GAP, _WIDEST_AT_END = 7.0, 4.0


class AbstractProjection(eqx.Module):
    """A bound that leaves members in natural units, and takes any finite value."""

    lower: Any = fixed()
    upper: Any = fixed()

    def __check_init__(self) -> None:
        lower, upper = concrete(self.lower), concrete(self.upper)
        if lower is not None and upper is not None and not np.all(lower < upper):
            raise ValueError(
                f"{type(self).__name__} needs lower < upper, but has lower={lower} and "
                f"upper={upper}."
            )

    def contains(self, value: Any) -> Any:
        return abs(value) < math.inf

    def unconstrain(self, members: Array) -> Array:
        return members

    @abc.abstractmethod
    def constrain(self, members: Array) -> Array: ...


@final
class Clip(AbstractProjection):
    """For a quantity that reaches its bound, such as an empty store or full ice cover.

    It is analysed in natural units. Members are moved onto the bound if they pass it: at
    the start, and after each forecast and analysis. Each end is a number, an array in the
    shape of the variables, or None.
    """

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = as_floats(-math.inf if lower is None else lower, "Clip's lower")
        self.upper = as_floats(math.inf if upper is None else upper, "Clip's upper")

    def constrain(self, members: Array) -> Array:
        lower, upper = (jnp.asarray(x, members.dtype) for x in (self.lower, self.upper))
        return within(members, lower, upper)


@final
class Angle(AbstractProjection):
    """For a direction or a phase, where `lower` and `upper` are the same point.

    The mean stays between them, and the members stay within half a turn of it, so some may
    lie past an end. An index or a row of a matrix that picks it observes an angle.
    """

    def __init__(self, lower: Any = -math.pi, upper: Any = math.pi) -> None:
        self.lower = as_floats(lower, "Angle's lower")
        self.upper = as_floats(upper, "Angle's upper")
        if np.ndim(self.lower) or np.ndim(self.upper):
            raise ValueError(
                f"Angle takes two numbers, but got {lower} and {upper}. For entries that "
                "differ, pass a list with one bound for each."
            )

    def constrain(self, members: Array) -> Array:
        period = jnp.asarray(self.upper - self.lower, members.dtype)
        return unwrapped(
            members, period, jnp.asarray(self.lower, period.dtype) + period / 2
        )


Bound: TypeAlias = AbstractRange | AbstractProjection


def nearest(value: Array, period: Array, target: Array) -> Array:
    """The angle, moved by whole turns to lie near the target. A period of 0 leaves it."""
    turns = jnp.floor((value - target) / jnp.where(period > 0, period, 1) + 0.5)
    return value - period * lax.stop_gradient(jnp.where(jnp.isfinite(turns), turns, 0))


def mean_direction(angles: Float[Array, "count ..."], period: Array) -> Array:
    """The circular mean of those that are not NaN. It has no derivative."""
    scale = 2 * math.pi / jnp.where(period > 0, period, 1)
    phase = lax.stop_gradient(angles) * scale
    sine, cosine = (jnp.nansum(part(phase), axis=0) for part in (jnp.sin, jnp.cos))
    return jnp.arctan2(sine, cosine) / scale


def unwrapped(members: Float[Array, "members ..."], period: Array, target: Array) -> Array:
    """The angles side by side, with their mean within half a turn of the target."""
    centre = mean_direction(members, period)
    mean = nearest(members, period, centre).mean(axis=0)
    return nearest(members, period, centre + nearest(mean, period, target) - mean)


def _is_bound(node: Any) -> bool:
    return node is None or isinstance(node, AbstractRange | AbstractProjection)


def _is_part(node: Any) -> bool:
    return _is_bound(node) or (type(node) in (list, tuple) and all(map(_is_bound, node)))


def map_bounds(bounds: Any, ensemble: Ensemble, apply: Callable[[Any, Any], Any]) -> Any:
    """`apply(bound, members)` for each leaf, or for each entry that has its own bound."""

    def part(bound: Any, subtree: Any) -> Any:
        if _is_bound(bound):
            return jax.tree.map(lambda leaf: apply(bound, leaf), subtree)
        if not eqx.is_array(subtree):
            return jax.tree.map(part, bound, subtree, is_leaf=_is_bound)
        if subtree.shape[1:] != (len(bound),):
            raise ValueError(
                f"{len(bound)} bounds for entries of shape {subtree.shape[1:]}"
            )
        return jnp.stack([apply(each, subtree[:, i]) for i, each in enumerate(bound)], 1)

    return jax.tree.map(part, bounds, ensemble, is_leaf=_is_part)


def has_bounds(bounds: Any, kind: type) -> bool:
    """Whether any is of this class."""
    return any(isinstance(x, kind) for x in jax.tree.leaves(bounds, is_leaf=_is_bound))


def period_of(bound: Bound | None) -> Any:
    """One turn of an angle, or 0 for anything else."""
    return bound.upper - bound.lower if isinstance(bound, Angle) else 0.0


def periods_of_array(bounds: Any) -> Float[Array, " state"]:
    """For a state of one array: each entry's period, or the one that all share."""
    each = jax.tree.leaves(dynamic_part(bounds), is_leaf=_is_bound)
    return jnp.stack([jnp.asarray(period_of(bound)) for bound in each])


def stranded(bound: Bound | None, members: Array) -> Bool[Array, "members ..."]:
    """The members whose logarithm or logit lies so far out as to ruin an analysis."""
    if not isinstance(bound, AbstractRange) or isinstance(bound, Real) or len(members) < 3:
        return jnp.zeros(members.shape, bool)
    free = bound.unconstrain(lax.stop_gradient(members)) * getattr(bound, "scale", 1)
    low, high = free.min(axis=0), free.max(axis=0)
    # A gap of over half the range holds its middle, so finding it needs no sort.
    below = free < (low + high) / 2
    gap = jnp.where(below, high, free).min(axis=0) - jnp.where(below, free, low).max(axis=0)
    # Few members, or many variables, leave wide gaps by chance.
    chance = (high - low - gap) * (1 + 30 / len(members)) + math.log(gap.size)
    apart = gap > _WIDEST_GAP + chance
    outer = below == (abs(low) > abs(high) if hasattr(bound, "upper") else True)
    return (apart & outer) | (bound.on_end(members) & (high - low > _WIDEST_AT_END))


def within(x: Array, lower: Array, upper: Array) -> Array:
    """Clipped, except for what is not finite: a failure must show."""
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(jnp.isfinite(x), inside, x)


def is_far_outside(members: Any, lower: Any, upper: Any) -> Any:
    """Further outside a range than it is wide, as values in the wrong unit are."""
    return (members < lower - (upper - lower)) | (members > upper + (upper - lower))


def check_is_bounds(bounds: Any) -> None:
    """Raise unless every leaf is a bound."""
    for leaf in jax.tree.leaves(bounds, is_leaf=_is_bound):
        if not _is_bound(leaf):
            raise TypeError(
                "bounds must hold Clip(lower, upper), Positive(), Interval(lower, upper), "
                f"Angle() or None, but holds {leaf!r}."
            )


def check_within_bounds(bounds: Any, ensemble: Ensemble) -> None:
    """Raise if the bounds do not mirror the state, or a concrete member breaks them."""

    def fits(bound: Bound | None, leaf: Any) -> Any:
        for end in (getattr(bound, name, 0) for name in ("lower", "upper")):
            if np.broadcast_shapes(np.shape(end), leaf.shape[1:]) != leaf.shape[1:]:
                raise ValueError(f"an end has shape {np.shape(end)}, not {leaf.shape[1:]}")
        return leaf

    def outside(bound: Bound | None, leaf: Any) -> Any:
        inside = jnp.ones(leaf.shape, bool) if bound is None else bound.contains(leaf)
        return ~inside & ~jnp.isnan(leaf)

    if bounds is None:
        return
    try:
        map_bounds(bounds, ensemble, fits)
    except ValueError as error:
        raise ValueError(
            f"bounds is {bounds}, which does not mirror the state "
            f"{jax.tree.structure(ensemble)}: {error}. Use None for the parts without "
            "bounds."
        ) from None
    faults = {
        outside: "but must be {}",
        stranded: "so much nearer to its bound than the other members that it would ruin "
        "the analysis",
    }
    for test, fault in faults.items():
        found = jax.tree.leaves(map_bounds(bounds, ensemble, test))
        leaves = jax.tree.leaves_with_path(ensemble)
        for index, (bad, (path, leaf)) in enumerate(zip(found, leaves, strict=True)):
            if (known := concrete(bad)) is not None and known.any():
                name = "ensemble" + jax.tree_util.keystr(path)
                raise ValueError(
                    f"{first_entry(name, np.asarray(leaf), known)}, "
                    f"{fault.format(_bound_at(bounds, ensemble, index, known))}. For a "
                    "quantity that reaches its bound, use Clip(lower, upper)."
                )


def _bound_at(bounds: Any, ensemble: Ensemble, leaf: int, bad: np.ndarray) -> Any:
    """The bound of the first bad entry of one leaf."""
    seen: list[Any] = []

    def number(bound: Any, members: Any) -> Array:
        seen.append(bound)
        return jnp.full(members.shape, len(seen) - 1)

    numbers = jax.tree.leaves(map_bounds(bounds, ensemble, number))[leaf]
    return seen[np.asarray(numbers)[bad][0]]
