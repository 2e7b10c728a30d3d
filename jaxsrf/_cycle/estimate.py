"""What a filter says of the state, and what each cycle reports."""

import dataclasses
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compute.loops import select
from .._inputs.arrays import safe_sqrt
from .._kernel.statistics import Innovations
from .._states.ensembles import Ensemble, State, ensemble_mean, ensemble_spread
from .._states.view import View, in_view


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
        backward: what the filter's `backward_pass` needs from this analysis.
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
        spread = jax.tree.map(lambda x, m: safe_sqrt(average((x - m) ** 2)), seen, mean)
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
        raise ValueError(f"{user} needs {name}, which this filter's StateEstimate lacks.")
    return value


@final
class Info(eqx.Module):
    """What happened in one analysis, in the view. A field is None if the filter has none.

    Attributes:
        prior: the ensemble that met the observations, after any prior inflation.
        posterior: the analysed ensemble, before any posterior inflation.
        innovations: as in `StateEstimate`, and so are the rest.
    """

    prior: Ensemble | None
    posterior: Ensemble | None
    innovations: Innovations | None
    obs_weight: Float[Array, " obs"] | None
    mean: State
    spread: State
    log_likelihood: Float[Array, ""] | None
    covariance: Float[Array, "state state"] | None


def info_of(estimate: StateEstimate, view: View | None) -> Info:
    """The report of an analysis."""
    e = estimate
    prior, posterior = (x if x is None else in_view(view, x) for x in (e.prior, e.members))
    rest = e.innovations, e.obs_weight, e.mean, e.spread, e.log_likelihood, e.covariance
    return Info(prior, posterior, *rest)
