"""What a filter says of the state, and what each cycle reports."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.bounds import Angle, has_bounds, map_bounds, nearest, period_of
from .._base.ensembles import (
    Augmented,
    Ensemble,
    State,
    dynamic_part,
    ensemble_mean,
    ensemble_spread,
    repeated,
    root_sum_squares,
)
from .._base.inputs import as_count
from .._base.loops import select
from .._base.space import View, in_view
from .._kernel.innovation import Innovations
from .._observations.observation import Observation


@final
class StateEstimate(eqx.Module):
    """A filter's estimate at one time. Only `mean` and `spread` are required.

    Attributes:
        mean: in the structure of one member, or of its view.
        spread: the standard deviation, likewise.
        log_likelihood: the log density of this time's observations, given the earlier ones.
        ensemble: the whole members, before any posterior inflation.
        weights: `(members,)`, summing to one, if the members are not equally likely.
        prior: the whole members that met the observations, equally likely.
        covariance: `(n, n)` over the flattened view.
        innovations: the statistics of the background against the observations.
        obs_weight: `(p,)` 1 for an observation that was fully trusted, 0 if it was
            rejected, withheld or out of reach, and NaN if it was missing.
        bounds: those of the state, as in `EnsembleFilter`. A twin's true angles are moved
            by whole turns towards the mean before they are scored.
        backward: the weights of a global analysis, which let a smoother take a whole
            record in one pass backwards.
    """

    mean: State
    spread: State
    log_likelihood: Float[Array, ""] | None = None
    ensemble: Ensemble | None = None
    weights: Float[Array, " members"] | None = None
    prior: Ensemble | None = None
    covariance: Float[Array, "state state"] | None = None
    innovations: Innovations | None = None
    obs_weight: Float[Array, " obs"] | None = None
    backward: Any = None
    bounds: Any = None

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        view: View | None = None,
        weights: Any = None,
        **fields: Any,
    ) -> Self:
        """The estimate that these members give, with any further fields."""
        seen = in_view(view, ensemble)
        if weights is None:
            return cls(
                ensemble_mean(seen), ensemble_spread(seen), ensemble=ensemble, **fields
            )

        def average(leaf: Array) -> Array:
            return jnp.tensordot(weights.astype(leaf.dtype), leaf, 1, precision="highest")

        mean = jax.tree.map(average, seen)

        def deviation(leaf: Array, mean: Array) -> Array:
            shares = jnp.expand_dims(weights.astype(leaf.dtype), range(1, leaf.ndim))
            return root_sum_squares(leaf - mean, shares)

        spread = jax.tree.map(deviation, seen, mean)
        return cls(mean, spread, ensemble=ensemble, weights=weights, **fields)

    def beside(self, withheld: Self) -> Self:
        """With the innovations of withheld observations, at a weight of 0."""
        own, other = self.innovations, withheld.innovations
        if own is None or other is None:
            return self
        evaluated = ~jnp.isnan(other.residual)
        residual, variance = select(
            evaluated, (other.residual, other.variance), (own.residual, own.variance)
        )
        weight = self.obs_weight
        return dataclasses.replace(
            self,
            innovations=dataclasses.replace(own, residual=residual, variance=variance),
            obs_weight=None if weight is None else jnp.where(evaluated, 0, weight),
        )

    @property
    def members(self) -> Ensemble | None:
        """Equally likely members: the ensemble, resampled evenly if it has weights."""
        if self.weights is None or self.ensemble is None:
            return self.ensemble
        levels = (jnp.arange(len(self.weights)) + 0.5) / len(self.weights)
        picked = jnp.searchsorted(jnp.cumsum(self.weights), levels)
        return jax.tree.map(lambda leaf: leaf[picked], self.ensemble)


def needed(value: Any, name: str, user: str) -> Any:
    """A field of an estimate, or an error that says who misses it."""
    if value is None:
        raise ValueError(f"{user} needs {name}, which this filter does not give.")
    return value


@final
class Cycle(eqx.Module):
    """One analysis, as statistics, losses and `Save.fn` see it, and as `step` reports it.

    States are in the filter's view. A field is None if the filter has none.

    Attributes:
        prior: the ensemble that met the observations, after any prior inflation.
        posterior: the analysed ensemble, before any posterior inflation.
        estimate: the filter's own, from which come `mean`, `spread`, `log_likelihood`,
            `covariance`, `innovations` and `obs_weight`.
        truth: the true state, in a twin.
        observation: those of this time, with the errors that the filter assumes.
        number: of this cycle in its record, from 0.
        localized: whether the filter is localized.

    `step` and `assimilate` give only the first three, and no whole members in `estimate`.
    """

    prior: Ensemble | None
    posterior: Ensemble | None
    estimate: StateEstimate
    truth: State | None = None
    observation: Observation | None = None
    number: Any = None
    localized: bool = eqx.field(default=False, static=True)
    _ahead: Callable[[int], "Cycle"] | None = eqx.field(default=None, static=True)

    @classmethod
    def of(cls, ensemble: Ensemble, truth: State | None = None) -> Self:
        """A cycle with this posterior, to score any ensemble by a statistic."""
        ensemble = jax.tree.map(jnp.asarray, ensemble)
        return cls(None, ensemble, StateEstimate.of(ensemble), truth)

    def ahead(self, lead: int) -> "Cycle":
        """The cycle `lead` observation times later, had nothing more been assimilated.

        Its prior and its posterior are both that forecast.
        """
        if self._ahead is None:
            raise ValueError("ahead needs later observations, which only a whole run has.")
        return self._ahead(as_count(lead, "lead"))

    @property
    def mean(self) -> State:
        """The estimate's."""
        return self.estimate.mean

    @property
    def spread(self) -> State:
        """The estimate's."""
        return self.estimate.spread

    @property
    def log_likelihood(self) -> Float[Array, ""] | None:
        """The estimate's."""
        return self.estimate.log_likelihood

    @property
    def covariance(self) -> Float[Array, "state state"] | None:
        """The estimate's."""
        return self.estimate.covariance

    @property
    def innovations(self) -> Innovations | None:
        """The estimate's."""
        return self.estimate.innovations

    @property
    def obs_weight(self) -> Float[Array, " obs"] | None:
        """The estimate's."""
        return self.estimate.obs_weight


def cycle_of(
    estimate: StateEstimate, view: View | None, truth: State | None = None, **fields: Any
) -> Cycle:
    """The cycle that gave this estimate. The truth is in the view already."""
    members = estimate.prior, estimate.members
    prior, posterior = (x if x is None else in_view(view, x) for x in members)
    if truth is not None and has_bounds(estimate.bounds, Angle):
        periods = map_bounds(
            estimate.bounds,
            repeated(estimate.mean, 1),
            lambda bound, x: jnp.full_like(x, period_of(bound)),
        )
        turned = jax.tree.map(
            lambda x, period, target: nearest(x, period[0], target),
            *map(dynamic_part, (truth, periods, estimate.mean)),
        )
        truth = truth._replace(state=turned) if isinstance(truth, Augmented) else turned
    return Cycle(prior, posterior, estimate, truth, **fields)
