"""The part of a state that a filter analyses."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp

from .._inputs.arrays import concrete
from .._parameters.leaves import check_part, static_functions
from .ensembles import Augmented, Ensemble, State, as_ensemble, blanked, cast_like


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
