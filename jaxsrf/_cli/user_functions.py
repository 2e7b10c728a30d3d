"""A model file's functions, in the forms that a filter calls."""

import inspect
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from .._states.ensembles import dynamic_part


@final
class UserField(eqx.Module):
    """A user's vector field, which may return a list."""

    function: Any

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        rates = self.function(t, y, args)
        if not eqx.is_array(y):
            return rates
        if rates is None or np.size(rates := jnp.asarray(rates)) != y.size:
            found = "nothing" if rates is None else f"{np.size(rates)} rates"
            raise ValueError(
                f"vector_field returns {found}, but the state has {y.size} variables."
            )
        return rates.reshape(y.shape).astype(jnp.result_type(y, rates))


@final
class UserObserve(eqx.Module):
    """A user's operator, which takes the constants."""

    function: Any
    known: dict[str, Any]

    def __call__(self, member: Any) -> Any:
        estimated = member.constants if isinstance(member, srf.Augmented) else {}
        return self.function(dynamic_part(member), self.known | estimated)


@final
class UserMap(eqx.Module):
    """A user's forecast, which takes the constants and inputs, and may return a list."""

    function: Any
    args: dict[str, Any]

    def __call__(self, member: Any, t0: Any, t1: Any, key: Any) -> Any:
        estimated = member.constants if isinstance(member, srf.Augmented) else {}
        state = self.function(dynamic_part(member), t0, t1, key, self.args | estimated)
        if eqx.is_array(dynamic_part(member)) and isinstance(state, list | tuple):
            state = jnp.asarray(state)
        return member._replace(state=state) if isinstance(member, srf.Augmented) else state


def takes_args(model: Any) -> bool:
    """Whether a model needs a fifth argument."""
    parameters = inspect.signature(model).parameters.values()
    return sum(x.default is x.empty for x in parameters) == 5
