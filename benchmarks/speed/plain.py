"""The baselines: filters as a JAX programmer would first write them, with `eigh`."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf


def lorenz96(t, x, args):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def spring(t, x, args):
    theta, p_theta, r, p_r = x
    g, k = np.pi**2, 100 * np.pi**2
    pull = p_theta**2 / r**3 - k * (r - 0.99) + g * jnp.cos(theta)
    return jnp.array([p_theta / r**2, -g * r * jnp.sin(theta), p_r, pull])


def weights(S, s):
    """The ETKF's w and T."""
    values, vectors = jnp.linalg.eigh(jnp.eye(len(S)) + S @ S.T)
    return (vectors / values) @ (vectors.T @ (S @ s)), (
        vectors / jnp.sqrt(values)
    ) @ vectors.T


@functools.partial(jax.jit, static_argnames=("field", "interval", "steps", "burn_in"))
def study(
    ensembles, observations, truths, R, inflation, *, field, interval, steps, burn_in
):
    """Each realization's error. It is given the truth, which `monte_carlo` simulates."""

    def forecast(x):
        term = diffrax.ODETerm(field)
        return diffrax.diffeqsolve(term, srf.RK4(), 0.0, interval, interval / steps, x).ys[
            0
        ]

    def cycle(ensemble, row):
        obs, truth = row
        ensemble = jax.vmap(forecast)(ensemble)
        mean, root = ensemble.mean(axis=0), np.sqrt(len(ensemble) - 1)
        X = (ensemble - mean) / root
        w, T = weights(X / jnp.sqrt(R), (obs - mean) / jnp.sqrt(R))
        mean = mean + w @ X
        return mean + inflation * root * T @ X, jnp.sqrt(jnp.mean((mean - truth) ** 2))

    def realization(ensemble, *rows):
        return jax.lax.scan(cycle, ensemble, rows)[1][burn_in:].mean()

    return jax.vmap(realization)(ensembles, observations, truths)


@functools.partial(jax.jit, static_argnames="batch_size")
def local_analysis(ensemble, obs, near, taper, batch_size=500):
    """The local ETKF for R = I, with `eigh` at each point."""
    mean, root = ensemble.mean(axis=0), np.sqrt(len(ensemble) - 1)
    X = ((ensemble - mean) / root).T

    def point(row):
        x, near = row
        w, T = weights(X[near].T * jnp.sqrt(taper), (obs - mean)[near] * jnp.sqrt(taper))
        return w @ x + root * T @ x

    return mean + jax.lax.map(point, (X, near), batch_size=batch_size).T


def simulations(twin, members, realizations, key):
    """The ensembles, observations and truths that `monte_carlo` meets with this key."""

    def draw(realization):
        truth, data, ensemble, _ = twin.simulate(key, members, realization)
        return ensemble, data.values, truth

    return jax.jit(jax.vmap(draw))(jnp.arange(realizations))
