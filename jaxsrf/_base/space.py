"""The space in which a filter computes: the view, without its bounds, as a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .bounds import AbstractProjection, has_bounds, map_bounds, stranded
from .ensembles import (
    Augmented,
    Ensemble,
    Layout,
    State,
    as_ensemble,
    blanked,
    cast_like,
    member_mean,
)
from .inputs import concrete
from .parameters import check_part, static_functions
from .ranges import AbstractRange
from .status import Place


@final
class View(eqx.Module):
    """What a filter analyses in a state. The rest travels with its member, unchanged.

    Args:
        get: `get(state)` gives a pytree of real arrays.
        put: `put(state, analysed)` gives the whole state back. Without it, `get` must
            pick leaves, as in `equinox.tree_at`.

    On an `Augmented` member they apply to `state`, and the constants stay in view.
    """

    get: Callable[[State], Any]
    put: Callable[[State, Any], State] | None = None

    def __init__(self, get: Any, put: Any = None) -> None:
        if not callable(get) or not (put is None or callable(put)):
            raise TypeError(
                f"View takes the functions get(state) and put(state, analysed), but got "
                f"{get!r} and {put!r}."
            )
        self.get, self.put = static_functions((get, put))

    def of(self, member: State) -> Any:
        """The view of one member."""
        if isinstance(member, Augmented):
            return Augmented(self.get(member.state), member.constants)
        return self.get(member)

    def into(self, member: State, analysed: Any) -> State:
        """The member, with `analysed` as its view."""
        if isinstance(member, Augmented):
            return Augmented(self.into(member.state, analysed.state), analysed.constants)
        if self.put is not None:
            return cast_like(self.put(member, analysed), member, "The view's put")
        try:
            return eqx.tree_at(
                lambda state: jax.tree.leaves(self.get(state)),
                member,
                jax.tree.leaves(analysed),
            )
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(
                "The view's get computes with the state, where it should only pick leaves. "
                "Pass put(state, analysed) too."
            ) from error


def check_is_view(view: object) -> None:
    """Raise unless this is None or a `View`."""
    check_part("view", view, View, "View(get, put)")


def in_view(view: View | None, ensemble: Ensemble) -> Ensemble:
    """The view of each member. No view is the whole state, and shapes give shapes."""
    if view is None:
        return ensemble
    if isinstance(jax.tree.leaves(ensemble)[0], jax.ShapeDtypeStruct):
        return jax.eval_shape(jax.vmap(view.of), ensemble)
    return jax.vmap(view.of)(ensemble)


def from_view(view: View | None, ensemble: Ensemble, analysed: Ensemble) -> Ensemble:
    """The members, with `analysed` as their views."""
    return analysed if view is None else jax.vmap(view.into)(ensemble, analysed)


def floats_out_of_view(view: View | None, ensemble: Ensemble) -> list[str]:
    """The paths of the leaves with floats that the view does not replace."""
    with jax.ensure_compile_time_eval():
        zeros = jax.tree.map(lambda x: jnp.zeros((1, *x.shape[1:]), x.dtype), ensemble)
        unknown = blanked(jnp.asarray(False), zeros)
        kept = eqx.filter(
            from_view(view, unknown, in_view(view, zeros)), eqx.is_inexact_array
        )
        lost = jax.tree.map(lambda x: concrete(jnp.isnan(x).any()), kept)
    return [jax.tree_util.keystr(path) for path, x in jax.tree.leaves_with_path(lost) if x]


def check_view_is_real(view: View | None, ensemble: Ensemble) -> None:
    """Raise unless the filter can compute with every leaf in view."""
    leaves = jax.tree.leaves(in_view(view, ensemble))
    if not leaves or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
        raise TypeError(
            f"The filter would analyse arrays of {[str(x.dtype) for x in leaves]}, but "
            "needs real floats. Pass view=View(get, put), whose get gives only those."
        )


def as_members(ensemble: Any, view: View | None, name: str = "ensemble") -> Ensemble:
    """Check a user's ensemble. Without a view, all of its leaves become floats."""
    ensemble = as_ensemble(ensemble, name, floats=view is None)
    if view is not None:
        check_view_is_real(view, ensemble)
        as_ensemble(in_view(view, ensemble), f"the view of {name}")
    return ensemble


class Space(NamedTuple):
    """The way between whole members in natural units and an unbounded matrix."""

    layout: Layout
    view: View | None
    bounds: Any

    @classmethod
    def of(cls, ensemble: Ensemble, view: View | None, bounds: Any = None) -> Self:
        """The space of these members."""
        return cls(Layout.of(in_view(view, ensemble)), view, bounds)

    @property
    def natural(self) -> Self:
        """The same space, in natural units."""
        return self._replace(bounds=None)

    def flatten(self, ensemble: Ensemble) -> Float[Array, "members state"]:
        """The matrix that the analysis, inflation and model noise work on."""
        free = map_bounds(
            self.bounds,
            in_view(self.view, ensemble),
            lambda bound, x: x if bound is None else bound.unconstrain(x),
        )
        return self.layout.flatten(free)

    def unflatten(self, matrix: Float[Array, "members state"], whole: Ensemble) -> Ensemble:
        """Undo `flatten`. What is out of view comes from `whole`."""
        return self._constrained(self.layout.unflatten(matrix), whole, object)

    def project(self, ensemble: Ensemble) -> Ensemble:
        """The members, with those from a model or a user clipped and unwrapped."""
        if not has_bounds(self.bounds, AbstractProjection):
            return ensemble
        return self._constrained(in_view(self.view, ensemble), ensemble, AbstractProjection)

    def _constrained(self, seen: Ensemble, whole: Ensemble, kind: Any) -> Ensemble:
        def constrain(bound: Any, x: Array) -> Array:
            return (
                bound.constrain(x) if bound is not None and isinstance(bound, kind) else x
            )

        return from_view(self.view, whole, map_bounds(self.bounds, seen, constrain))

    def soundness(self, ensemble: Ensemble, masked: Array) -> tuple[Bool[Array, ""], Place]:
        """Whether the matrix is finite wherever it is not masked, and if not, where."""
        matrix = self.flatten(ensemble)
        bad = ~(jnp.isfinite(member_mean(matrix)) | masked)
        return ~bad.any(), Place.of(bad, matrix, self.natural.flatten(ensemble))

    def evenness(self, ensemble: Ensemble) -> tuple[Any, Place | None]:
        """Whether no member is stranded near a bound, and if one is, where."""
        if not has_bounds(self.bounds, AbstractRange):
            return True, None
        far = self.layout.flatten(
            map_bounds(self.bounds, in_view(self.view, ensemble), stranded)
        )
        return ~far.any(), Place.of(far.any(axis=0), far, self.natural.flatten(ensemble))
