"""Explain what is no model, a misspelt constant, or a field that misfits the state."""

import difflib
import inspect
import re
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._inputs.arrays import check_is_real
from .._inputs.foreign import as_sparse
from .._inputs.warning import warn
from .._parameters.leaves import static_functions
from .._states.ensembles import State

_SUBSCRIPT = re.compile(r"_?\d+$|_[a-z]$")


def check_is_model(model: Any) -> None:
    """Raise unless this is None, or can be called as a model."""
    expected = "model must be None or a function (state, t0, t1, key) -> state"
    if not (model is None or callable(model)):
        raise TypeError(
            f"{expected}, but is a {type(model).__name__}. Wrap a diffrax term in "
            "srf.ODEModel."
        )
    if isinstance(model, jax.tree_util.Partial) and not (model.args or model.keywords):
        model = model.func
    if inspect.isfunction(model):
        signature = inspect.signature(model, follow_wrapped=False)
        try:
            signature.bind(None, None, None, None)
        except TypeError:
            raise TypeError(
                f"{expected}, but takes {signature}. For a vector field, pass "
                "srf.ODEModel(diffrax.ODETerm(field), steps=...)."
            ) from None


def as_model(model: Any) -> Any:
    """The checked model, as a pytree that plain `jax.jit` takes if it is a function."""
    check_is_model(model)
    return (
        static_functions(model) if jax.tree_util.all_leaves([model]) else as_sparse(model)
    )


def as_required_model(model: Any) -> Any:
    """The same, for a filter that cannot do without one."""
    if not callable(model):
        raise TypeError(
            "model must be a function (state, t0, t1, key) -> state, such as "
            f"filt.model, but is a {type(model).__name__}."
        )
    return as_model(model)


def warn_of_near_misses(args: dict[Any, Any], constants: dict[Any, Any]) -> None:
    """Warn if an estimated constant nearly has the name of an entry of `args`."""
    for name in constants:
        for other in args:
            if name not in args and other not in constants and _nearly(name, other):
                warn(
                    f"The estimated constant {name!r} does not replace {other!r} in the "
                    "model's args. If they are meant to be one, spell them alike."
                )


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
