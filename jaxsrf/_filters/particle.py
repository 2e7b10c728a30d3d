"""The regularized particle filter."""

import dataclasses
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.ensembles import Ensemble, member_count
from .._base.linalg.lapack import square_factor
from .._base.linalg.products import dot
from .._base.loops import if_needed, select
from .._base.model import Model, as_required_model, is_random
from .._base.parameters import tunable
from .._base.random import require_key
from .._base.ranges import Interval, Variance
from .._base.space import Space
from .._base.status import Cause, Failure
from .._observations.observation import Observation
from .cycle import StateEstimate
from .ensemble import EnsembleFilter, as_model_noise
from .filter import AbstractFilter
from .state import EnsembleBelief

#: With this much weight on one member, the spread is a hundredth of the members' distances.
_ALL = 1 - 1e-4


class Particles(NamedTuple):
    """The members as an ensemble filter would carry them, and their weights."""

    carried: EnsembleBelief
    log_weights: Float[Array, " members"]

    @property
    def ensemble(self) -> Ensemble:
        """The members, which are not equally likely."""
        return self.carried.ensemble


@final
class ParticleFilter(AbstractFilter):
    """Weigh the members by Bayes' rule, and resample when few of them count.

    This is the bootstrap filter (Gordon, Salmond and Smith 1993), with systematic
    resampling and the regularization of Musso, Oudjane and Le Gland (2001). It assumes no
    Gaussian, but the members that it needs grow exponentially with the observations. It
    fails if one of them takes all the weight.

    Attributes:
        model: as in `EnsembleFilter`, and so is `model_noise`.
        resample_below: the effective size that sets off resampling, as a share of the
            members.
        jitter: moves each duplicate by this times m^(−1/(n+4)) times a draw from the
            weighted covariance. Without it or noise, duplicates never part, so by default
            it is 1 unless the model is known to have noise.
    """

    model: Model = eqx.field(converter=as_required_model)
    model_noise: Any = eqx.field(default=None, converter=as_model_noise)
    resample_below: Any = tunable(Interval(0.0, 1.0), default=0.5)
    jitter: Any = tunable(Variance(), default=None)

    def __post_init__(self) -> None:
        if self.jitter is None:
            self.jitter = float(self.model_noise is None and not is_random(self.model))

    @property
    def _forecaster(self) -> EnsembleFilter:
        return EnsembleFilter(self.model, model_noise=self.model_noise, view=self.view)

    def __check_init__(self) -> None:
        if (noise := self._forecaster.model_noise) and noise.why_not_across_times():
            raise ValueError(
                f"model_noise is {type(self.model_noise).__name__}, which mixes the "
                "members, but weighted ones must stay apart. Pass a variance."
            )

    def start(self, ensemble: Ensemble, key: Any) -> Particles:
        count, dtype = member_count(ensemble), Space.of(ensemble, self.view).layout.dtype
        even = jnp.full(count, -math.log(count), dtype)
        return Particles(self._forecaster.start(ensemble, key), even)

    def with_ensemble(self, belief: Particles, ensemble: Ensemble, key: Any) -> Particles:
        if member_count(ensemble) != len(belief.log_weights):
            raise ValueError(
                f"ensemble has {member_count(ensemble)} members, but the particle filter "
                f"carries {len(belief.log_weights)} weights."
            )
        carried = self._forecaster.with_ensemble(belief.carried, ensemble, key)
        return belief._replace(carried=carried)

    def predict(self, belief: Particles, t0: Array, t1: Array, key: Any) -> Particles:
        return belief._replace(
            carried=self._forecaster.predict(belief.carried, t0, t1, key)
        )

    def update(
        self, belief: Particles, observation: Observation, key: Any
    ) -> tuple[Particles, StateEstimate]:
        key = require_key(key, "ParticleFilter")
        densities = jax.vmap(observation.log_density)(belief.ensemble)
        # Beside a large density, the earlier weights and the total would be rounded away.
        top = densities.max()
        joint = belief.log_weights + (densities - top)
        log_likelihood, log_weights = (
            top + jax.nn.logsumexp(joint),
            jax.nn.log_softmax(joint),
        )
        carried = belief.carried.requiring(observation.valid, Cause.INVALID_INPUT)
        carried = carried.requiring(jnp.isfinite(log_likelihood), Cause.PREDICTION)
        carried = carried.requiring(jnp.exp(log_weights.max()) < _ALL, Cause.COLLAPSE)
        belief = Particles(carried, log_weights)
        estimate = dataclasses.replace(
            self.summarize(belief), log_likelihood=log_likelihood
        )
        few = 1 / jnp.exp(2 * belief.log_weights).sum() < self.resample_below * len(joint)
        belief = if_needed(few, lambda b: select(few, self._resampled(b, key), b), belief)
        return belief, estimate

    def _resampled(self, belief: Particles, key: PRNGKeyArray) -> Particles:
        space, weights = Space.of(belief.ensemble, self.view), jnp.exp(belief.log_weights)
        count, (offset_key, noise_key) = len(weights), jax.random.split(key)
        levels = jnp.arange(count, dtype=weights.dtype)
        levels += jax.random.uniform(offset_key, dtype=weights.dtype)
        totals = jnp.cumsum(weights)
        picked = jnp.searchsorted(totals[:-1], levels / count * totals[-1], side="right")
        members = jax.tree.map(lambda x: x[picked], belief.ensemble)

        root = _weighted_root(space.flatten(belief.ensemble), weights)
        noise = dot(jax.random.normal(noise_key, (count, len(root)), root.dtype), root)
        bandwidth = self.jitter * count ** (-1 / (space.layout.size + 4))
        moved = space.flatten(members) + bandwidth * noise * _is_duplicate(picked)[:, None]
        return Particles(
            dataclasses.replace(belief.carried, ensemble=space.unflatten(moved, members)),
            jnp.full_like(weights, -math.log(count)),
        )

    def summarize(self, belief: Particles) -> StateEstimate:
        return StateEstimate.of(belief.ensemble, self.view, jnp.exp(belief.log_weights))

    def failure(
        self, belief: Particles, observation: Any = None, estimate: Any = None
    ) -> Failure:
        return self._forecaster.failure(belief.carried)

    def default_parameters(self) -> Any:
        return self.jitter

    def why_not_differentiable(self) -> str:
        return "ParticleFilter resamples, which has no derivative"


def _is_duplicate(picked: Array) -> Bool[Array, " members"]:
    """All but the first copy of each member, among these sorted picks."""
    return jnp.diff(picked, prepend=-1) == 0


def _weighted_root(members: Array, weights: Array) -> Float[Array, "rank state"]:
    """A root of their covariance."""
    X = jnp.nan_to_num(members - dot(weights, members))  # a masked variable is NaN
    X *= jnp.sqrt(weights / (1 - jnp.sum(weights**2)))[:, None]
    return square_factor(X) if len(X) > X.shape[1] else X
