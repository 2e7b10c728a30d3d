"""What a model is, and what those built on a solver share."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.promotion import standard_promotion
from .._inputs.arrays import as_floats, widest_float
from .._inputs.foreign import TRACING_ERRORS, advice_on_tracing
from .._parameters.leaves import cast_leaves, is_number_list
from .._states.ensembles import Augmented, State, blanked, cast_like, dynamic_part
from ._input import warn_if_inputs_end, with_drawn_inputs
from ._mistakes import check_field_is_real, explain_shapes, warn_of_near_misses

Model = Callable[[State, Any, Any, Any], State]


class AbstractSolvedModel(eqx.Module):
    """A model that can tell a solver's failure from a state that blew up."""

    args: eqx.AbstractVar[Any]

    def _deterministic_term(self) -> Any:
        """The diffrax term to look at when shapes clash, if the model has one."""

    @abc.abstractmethod
    def _integrate(
        self, y0: State, t0: Array, t1: Array, args: Any, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]: ...

    def _solve(
        self, y0: State, t0: Array, t1: Array, args: Any, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        try:
            check_field_is_real(self._deterministic_term(), t0, y0, args)
            return self._integrate(y0, t0, t1, args, key)
        except TRACING_ERRORS:
            raise
        except (TypeError, ValueError) as error:
            explain_shapes(error, self._deterministic_term(), t0, y0, args)
            raise

    def _advance(
        self, state: State, t0: Array, t1: Array, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        """The state at `t1`, and whether the solver succeeded."""
        if not isinstance(state, Augmented):
            return self._solve(state, t0, t1, self.args, key)
        args = _with_constants(self.args, state.constants)
        y1, ok = self._solve(state.state, t0, t1, args, key)
        return Augmented(y1, state.constants), ok

    @standard_promotion
    def __call__(
        self, state: State, t0: Any, t1: Any, key: PRNGKeyArray | None = None
    ) -> State:
        """Advance one member from `t0` to `t1`. It is NaN if the solver fails."""
        state = jax.tree.map(
            lambda x: jnp.asarray(x if jnp.iscomplexobj(x) else as_floats(x, "state")),
            state,
            is_leaf=is_number_list,
        )
        dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(dynamic_part(state)))).dtype
        t0, t1 = (as_floats(t, "A time", widest_float()) for t in (t0, t1))
        warn_if_inputs_end(self, t0, t1)
        return _advance_or_nan(cast_leaves(self, dtype), state, t0, t1, key)


@compiled
def _advance_or_nan(
    model: AbstractSolvedModel, state: State, t0: Array, t1: Array, key: PRNGKeyArray | None
) -> State:
    state, ok = advance_member(model, state, t0, t1, key)
    return blanked(ok, state)


def advance_member(
    model: Model, member: State, t0: Array, t1: Array, key: PRNGKeyArray | None
) -> tuple[State, Bool[Array, ""]]:
    """One member at `t1`, in its own dtypes, and whether the model's solver succeeded."""
    model = with_drawn_inputs(model, key)
    with advice_on_tracing("the model"):
        if isinstance(model, AbstractSolvedModel):
            moved, ok = model._advance(member, t0, t1, key)
        else:
            moved, ok = model(member, t0, t1, key), jnp.asarray(True)
    advice = "A model is (state, t0, t1, key) -> state, on one member."
    return cast_like(moved, member, "The model", advice), ok


def _with_constants(args: Any, constants: Any) -> Any:
    if args is None:
        return constants
    if isinstance(args, dict) and isinstance(constants, dict):
        warn_of_near_misses(args, constants)
        return args | constants
    raise TypeError(
        "The model has args and the state has estimated constants, so both must be "
        f"dictionaries to be merged, but they are a {type(args).__name__} and a "
        f"{type(constants).__name__}."
    )
