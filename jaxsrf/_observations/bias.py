"""Observations with unknown offsets, which the filter estimates beside the state."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.ensembles import Augmented

_OWN_DRAWS = 2**31  # folded into a key, which may also have drawn the state


@final
class ObservationBias(eqx.Module):
    """An `observe` that adds a constant for each instrument: y = h(x) + b + error.

    The biases b are constants of an `Augmented` state, under the key "bias", so the
    filter estimates them as it does the state (Nichols 2003; Dee 2005). Only observations
    with no bias can tell a bias from an error of the model, so keep some as anchors.

    Args:
        groups: for each observation, a label of its instrument, or None for an anchor.
        deviation: the prior standard deviation of the biases, which have a mean of zero:
            one number, or one for each of `labels`.
        observe: h, of the state without its biases: None, indices, a matrix or a function.

    Attributes:
        labels: the distinct groups in the order of their first use, as the biases are.
    """

    observe: Any
    deviation: np.ndarray
    labels: tuple[Any, ...] = eqx.field(static=True)
    _index: np.ndarray

    def __init__(self, groups: Any, deviation: Any, observe: Any = None) -> None:
        groups = [None if x != x else x for x in np.asarray(groups, object).ravel()]
        self.labels = tuple(dict.fromkeys(x for x in groups if x is not None))
        position = {label: i for i, label in enumerate(self.labels)}
        self._index = np.array([position.get(x, len(position)) for x in groups])
        if hasattr(deviation, "keys"):
            deviation = [deviation.get(label, np.nan) for label in self.labels]
        self.deviation = np.asarray(deviation, float)
        is_positive = np.all((self.deviation > 0) & (self.deviation < np.inf))
        if not (
            self.labels and is_positive and self.deviation.shape in ((), (len(position),))
        ):
            raise ValueError(
                f"deviation is {deviation} for the groups {self.labels}, but there must be "
                "a group, and one positive number for all of them or for each."
            )
        self.observe = (
            observe if observe is None or callable(observe) else np.asarray(observe)
        )

    def __check_init__(self) -> None:
        if getattr(self.observe, "dtype", None) == np.dtype(object):
            raise TypeError(
                f"observe is {self.observe}, but must be None, indices, a matrix or a "
                "function. Put a LogScale or an Angular outside, as in LogScale(bias)."
            )

    def __call__(self, member: Augmented) -> Array:
        """What one member predicts."""
        state, bias = _split(member)
        if callable(self.observe):
            predicted = jnp.ravel(self.observe(state))
        else:
            predicted = jnp.ravel(member.state)
            if np.ndim(self.observe) == 1:
                predicted = jnp.take(
                    predicted, self.observe, mode="fill", fill_value=np.inf
                )
            elif self.observe is not None:
                predicted = jnp.matmul(self.observe, predicted, precision="highest")
        if predicted.shape != self._index.shape:
            raise ValueError(
                f"groups has {len(self._index)} labels, but observe gives "
                f"{len(predicted)} values."
            )
        return predicted + jnp.append(bias, 0)[self._index]

    def augment(self, ensemble: Any, key: PRNGKeyArray) -> Augmented:
        """The members, each with biases from the prior. Their mean is exactly zero."""
        first = jnp.asarray(jax.tree.leaves(ensemble)[0])
        key = jax.random.fold_in(key, _OWN_DRAWS)
        draws = jax.random.normal(key, (len(first), len(self.labels)), first.dtype)
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
        return _joined(ensemble, (self.deviation * draws).astype(first.dtype))

    def initial(self, initial: Callable[[PRNGKeyArray], Any]) -> Callable[..., Augmented]:
        """For a `Twin`: its `initial`, which also draws biases, the truth's among them."""
        return jax.tree_util.Partial(_draw, jax.tree_util.Partial(initial), self)

    def model(self, model: Any) -> Any:
        """The model, which steps the state and leaves the biases as they are."""
        return _Carrying(model)


@final
class _Carrying(eqx.Module):
    model: Any

    def __call__(self, member: Augmented, t0: Array, t1: Array, key: Any) -> Augmented:
        state, bias = _split(member)
        return _joined(self.model(state, t0, t1, key), bias)


def _draw(initial: Any, bias: ObservationBias, key: PRNGKeyArray) -> Augmented:
    state = initial(key)
    dtype = jnp.result_type(*jax.tree.leaves(state), 1.0)
    draws = jax.random.normal(
        jax.random.fold_in(key, _OWN_DRAWS), (len(bias.labels),), dtype
    )
    return _joined(state, (bias.deviation * draws).astype(dtype))


def _joined(state: Any, bias: Array) -> Augmented:
    if isinstance(state, Augmented):
        return Augmented(state.state, {"bias": bias, "model": state.constants})
    return Augmented(state, {"bias": bias})


def _split(member: Any) -> tuple[Any, Array]:
    constants = member.constants if isinstance(member, Augmented) else None
    if not (isinstance(constants, dict) and "bias" in constants):
        raise ValueError("The members have no biases. Pass bias.augment(ensemble, key).")
    has_own = "model" in constants
    return Augmented(
        member.state, constants["model"]
    ) if has_own else member.state, constants["bias"]
