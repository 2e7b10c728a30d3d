"""An ensemble filter whose best estimate is kept apart from its members."""

import dataclasses
import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.status import Failure
from .._observations.observation import Observation
from .cycle import StateEstimate
from .ensemble import EnsembleFilter
from .filter import AbstractFilter


@final
class ControlBelief(eqx.Module):
    """The belief of the inner filter, whose members have the control as their mean."""

    inner: Any

    @property
    def ensemble(self) -> Any:
        """The control plus each perturbation."""
        return jax.tree.map(lambda x: _unfolded(x)[:-1], self.inner.ensemble)


@final
class ControlForecast(AbstractFilter):
    """Take the perturbations from a control forecast, and not from the members' mean.

        Xᵢ = (M(xᵢ) − M(x)) / √(m − 1)        Yᵢ = (h(xᵢ) − h(x)) / √(m − 1)

    The control x is the estimate, and is always a state that the model made or analysed.
    The rows of X need not sum to zero, so m members span m directions (Zupanski 2005;
    Livings, Dance and Nichols 2006). The control starts at the members' mean.

    Attributes:
        filter: an `EnsembleFilter` that gives the model, the transform and the other parts.
            It may have no bounds, view, iteration, hybrid or inflation of the prior.
    """

    filter: EnsembleFilter

    def __check_init__(self) -> None:
        if not isinstance(self.filter, EnsembleFilter) or self.filter.model is None:
            raise TypeError(
                f"filter must be an EnsembleFilter with a model, but is {self.filter!r}."
            )
        parts = {
            x: getattr(self.filter, x) for x in ("bounds", "view", "iterate", "hybrid")
        }
        schemes = jax.tree.leaves(
            self.filter.inflation, lambda x: hasattr(x, "acts_before")
        )
        parts["inflation of the prior"] = any(x.acts_before for x in schemes) or None
        for name, part in (parts | {"a view": self.view}).items():
            if part is not None:
                raise ValueError(f"ControlForecast cannot honour {name}. Leave it out.")

    def start(self, ensemble: Any, key: Any) -> ControlBelief:
        def with_mean(x: Array) -> Array:
            return _folded(jnp.concatenate([x, x.mean(axis=0, keepdims=True)]))

        return ControlBelief(self.filter.start(jax.tree.map(with_mean, ensemble), key))

    def predict(
        self, belief: ControlBelief, t0: Array, t1: Array, key: Any
    ) -> ControlBelief:
        plain = eqx.tree_at(lambda f: f.model_noise, self.filter, None, is_leaf=_is_none)
        try:
            moved = plain.predict(_mapped(_unfolded, belief.inner), t0, t1, None)
        except (TypeError, ValueError) as error:
            error.add_note(
                "ControlForecast gives the model no key, since noise would spoil the "
                "control. Use model_noise."
            )
            raise
        moved = _mapped(_folded, moved)
        # Model noise belongs to the perturbations, so it is added once they are folded.
        still = eqx.tree_at(lambda f: f.model, self.filter, _stay)
        noisy = still.predict(moved, t0, t1, key)
        return ControlBelief(dataclasses.replace(noisy, ensemble=jax.tree.map(
            lambda new, old: new - (new - old).mean(axis=0), noisy.ensemble, moved.ensemble
        )))  # fmt: skip

    def update(
        self, belief: ControlBelief, observation: Observation, key: Any
    ) -> tuple[ControlBelief, StateEstimate]:
        predicted = observation.predict_members(_mapped(_unfolded, belief.inner).ensemble)
        observation = dataclasses.replace(observation, predicted=_folded(predicted))
        inner, estimate = self.filter.update(belief.inner, observation, key)
        return ControlBelief(inner), _with_members(estimate)

    def summarize(self, belief: ControlBelief) -> StateEstimate:
        return _with_members(self.filter.summarize(belief.inner))

    def failure(
        self, belief: ControlBelief, observation: Any = None, estimate: Any = None
    ) -> Failure:
        return self.filter.failure(belief.inner)

    def default_parameters(self) -> Any:
        return self.filter.default_parameters()

    def as_assumed(self, observation: Observation) -> Observation:
        return self.filter.as_assumed(observation)

    def for_observations(self, belief: ControlBelief, count: int) -> ControlBelief:
        return ControlBelief(self.filter.for_observations(belief.inner, count))


# Any m perturbations are the anomalies of m + 1 members, in an orthonormal basis of the
# vectors that sum to zero. So every part of an ordinary filter serves.


def _folded(rows: Array) -> Array:
    """From m members and then their control, to m + 1 with that mean and covariance."""
    m, perturbations = len(rows) - 1, rows[:-1] - rows[-1]
    last = -perturbations.sum(axis=0, keepdims=True) / math.sqrt(m + 1)
    anomalies = jnp.concatenate([perturbations + last / (math.sqrt(m + 1) + 1), last])
    return rows[-1] + math.sqrt(m / (m - 1)) * anomalies


def _unfolded(rows: Array) -> Array:
    m, control = len(rows) - 1, rows.mean(axis=0, keepdims=True)
    anomalies = (rows - control) / math.sqrt(m / (m - 1))
    perturbations = anomalies[:-1] - anomalies[-1] / (math.sqrt(m + 1) + 1)
    return jnp.concatenate([control + perturbations, control])


def _mapped(function: Any, belief: Any) -> Any:
    return dataclasses.replace(belief, ensemble=jax.tree.map(function, belief.ensemble))


def _with_members(estimate: StateEstimate) -> StateEstimate:
    """The folded members have the right mean and spread, but are not the filter's own."""
    ensemble, prior = jax.tree.map(
        lambda x: _unfolded(x)[:-1], (estimate.ensemble, estimate.prior)
    )
    return dataclasses.replace(estimate, ensemble=ensemble, prior=prior, backward=None)


def _stay(state: Any, t0: Array, t1: Array, key: Any) -> Any:
    return state


def _is_none(node: Any) -> bool:
    return node is None
