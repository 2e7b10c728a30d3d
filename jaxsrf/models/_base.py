"""What the models that are built on a solver share."""

import abc
import difflib
import re
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.ensembles import Augmented, State, blanked, dynamic_part
from .._base.inputs import TRACING_ERRORS, as_floats, check_is_real, widest_float
from .._base.model import AbstractModel, advance_member, check_inputs_cover
from .._base.parameters import cast_leaves, is_number_list
from .._base.times import check_interval_survives

_SUBSCRIPT = re.compile(r"_?\d+$|_[a-z]$")


class AbstractSolvedModel(AbstractModel):
    """A model that integrates an equation, whose `args` take any estimated constants."""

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

    def advance(
        self, state: State, t0: Array, t1: Array, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        if not isinstance(state, Augmented):
            return self._solve(state, t0, t1, self.args, key)
        args = _with_constants(self.args, state.constants)
        y1, ok = self._solve(state.state, t0, t1, args, key)
        for name, other in _near_misses(self.args, state.constants):
            rest = {k: x for k, x in args.items() if k != name}
            try:
                eqx.filter_eval_shape(self._integrate, state.state, t0, t1, rest, key)
            except KeyError:
                continue
            raise ValueError(
                f"The model never reads the estimated constant {name!r}, but has {other!r} "
                "in its args. If they are one, spell them alike, and if not, name it apart."
            )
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
        check_interval_survives(t0, t1)
        t0, t1 = (as_floats(t, "A time", widest_float()) for t in (t0, t1))
        check_inputs_cover(self, t0, t1)
        return _advance_or_nan(cast_leaves(self, dtype), state, t0, t1, key)


@compiled
def _advance_or_nan(
    model: AbstractSolvedModel, state: State, t0: Array, t1: Array, key: PRNGKeyArray | None
) -> State:
    state, ok = advance_member(model, state, t0, t1, key)
    return blanked(ok, state)


def _with_constants(args: Any, constants: Any) -> Any:
    if args is None:
        return constants
    if isinstance(args, dict) and isinstance(constants, dict):
        return args | constants
    raise TypeError(
        "The model has args and the state has estimated constants, so both must be "
        f"dictionaries to be merged, but they are a {type(args).__name__} and a "
        f"{type(constants).__name__}."
    )


def _near_misses(args: Any, constants: Any) -> list[tuple[Any, Any]]:
    """Each estimated constant that nearly has the name of an entry of `args`, and that."""
    return [
        (name, other)
        for other in args or ()
        for name in constants
        if name not in args and other not in constants and _nearly(name, other)
    ]


def _nearly(name: Any, other: Any) -> bool:
    a, b = str(name).casefold(), str(other).casefold()
    # Neither r and R, nor rate1 and rate2, are slips.
    if min(len(a), len(b)) < 3 or (
        a != b and _SUBSCRIPT.sub("", a) == _SUBSCRIPT.sub("", b)
    ):
        return False
    return sorted(a) == sorted(b) or difflib.SequenceMatcher(None, a, b).ratio() > 0.8


def check_field_is_real(term: Any, t: Any, y: State, args: Any) -> None:
    """Raise if a real state has a complex tendency, which a solver would cut."""
    if isinstance(term, diffrax.ODETerm) and not any(
        map(jnp.iscomplexobj, jax.tree.leaves(y))
    ):
        for leaf in jax.tree.leaves(eqx.filter_eval_shape(term.vector_field, t, y, args)):
            check_is_real(leaf, "The vector field")


def explain_shapes(error: Exception, term: Any, t: Any, y: State, args: Any) -> None:
    """After a solver failed to trace, say so if the state's shape may be the cause."""
    if not isinstance(term, diffrax.ODETerm):
        return
    state = jax.tree.map(jnp.shape, y)
    advice = "An ensemble is (members, state), so check that it is not transposed."
    try:
        tendency = eqx.filter_eval_shape(term.vector_field, t, y, args)
    except (TypeError, ValueError):
        error.add_note(f"The vector field was given a state of shape {state}. {advice}")
        return
    if isinstance(tendency, list | tuple) and eqx.is_array(y):
        advice = "Stack the parts with jnp.array([...])."
    if (found := jax.tree.map(jnp.shape, tendency)) not in (state, ()):
        raise ValueError(
            f"The vector field returns shape {found} for a state of shape {state}, but "
            f"the two must be equal. {advice}"
        ) from error
