"""A user's filter and parts, written with public names only."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf


class Particles(NamedTuple):
    ensemble: jax.Array
    log_weights: jax.Array


class ParticleFilter(srf.AbstractFilter):
    """The bootstrap filter, which resamples when the effective size has halved."""

    model: Callable
    noise: jax.Array = srf.tunable(srf.Positive(), default=0.25)

    def start(self, ensemble, key):
        return Particles(ensemble, jnp.full(len(ensemble), -np.log(len(ensemble))))

    def predict(self, belief, t0, t1, key):
        moved = jax.vmap(lambda x: self.model(x, t0, t1, None))(belief.ensemble)
        noise = jnp.sqrt(self.noise * (t1 - t0)) * jax.random.normal(key, moved.shape)
        return belief._replace(ensemble=moved + noise)

    def update(self, belief, observation, key):
        members, count = belief.ensemble, len(belief.ensemble)
        log_weights = belief.log_weights + jax.vmap(observation.log_density)(members)
        log_likelihood = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - log_likelihood)
        estimate = srf.StateEstimate.of(
            members, weights=weights, log_likelihood=log_likelihood
        )
        fresh = self.start(
            members[jax.random.choice(key, count, (count,), p=weights)], None
        )
        kept = Particles(members, log_weights - log_likelihood)
        few = 1 / jnp.sum(weights**2) < count / 2
        return jax.tree.map(lambda a, b: jnp.where(few, a, b), fresh, kept), estimate


class Nudging(srf.AbstractFilter):
    """No members and no likelihood: the least filter. It observes every variable."""

    gain: jax.Array = srf.tunable(srf.Interval(0.0, 1.0), default=0.9)

    def start(self, ensemble, key):
        return ensemble.mean(axis=0)

    def predict(self, belief, t0, t1, key):
        return belief

    def update(self, belief, observation, key):
        miss = jnp.where(observation.present, observation.values - belief, 0)
        mean = belief + self.gain * miss
        return mean, srf.StateEstimate(mean, jnp.sqrt(self.gain * observation.R))

    def summarize(self, belief):
        return srf.StateEstimate(belief, jnp.ones_like(belief))


class Surprise(srf.AbstractInflation):
    """Inflates by a running mean of the squared whitened innovations."""

    strength: jax.Array = srf.tunable(srf.Positive(), default=0.3)

    def start(self, ensemble, layout, key):
        return jnp.ones(layout.size, layout.dtype)

    def after(self, posterior, carry, evidence, layout, key):
        count = jnp.maximum(evidence.local_sum(evidence.present * 1.0), 1)
        carry = 0.9 * carry + 0.1 * evidence.local_sum(evidence.s**2) / count
        return posterior + self.strength * carry * (
            posterior - posterior.mean(axis=0)
        ), carry


class StudentWeights(srf.AbstractQualityControl):
    """Student's t weights. It carries the weight that each column has lost so far."""

    freedom: jax.Array = srf.tunable(srf.Positive(), default=1.0)

    def start(self, count):
        return jnp.zeros(count)

    def weigh(self, innovation, background_variance, error_variance, present, carry):
        square = innovation**2 / (background_variance + error_variance)
        weight = self.freedom / (self.freedom + square)
        return weight, carry + 1 - weight


class Circle(srf.AbstractDomain):
    """Distance along a circle, from positions along it."""

    def __init__(self, length):
        self.radius = length / (2 * np.pi)

    def embed(self, coords, name):
        angle = coords[:, 0] / self.radius
        return self.radius * np.column_stack([np.cos(angle), np.sin(angle)])

    def to_chord(self, distance):
        angle = distance / self.radius
        return 2 * self.radius * np.sin(angle / 2) if angle < np.pi else np.inf

    def from_chord(self, chord):
        return 2 * self.radius * np.arcsin(np.minimum(chord / (2 * self.radius), 1))


class Wrapper(srf.AbstractTransform):
    """Does nothing."""

    inner: srf.AbstractTransform

    def solve(self, problem, key):
        return self.inner(problem, key)
