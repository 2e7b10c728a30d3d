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


class RK4(diffrax.AbstractERK):
    """The classical method from its tableau, which is how diffrax takes a new solver."""

    tableau = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1]),
    )
    interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def weights(S, s):
    """The ETKF's w and T."""
    values, vectors = jnp.linalg.eigh(jnp.eye(len(S)) + S @ S.T)
    return (vectors / values) @ (vectors.T @ (S @ s)), (
        vectors / jnp.sqrt(values)
    ) @ vectors.T


def analysis(ensemble, obs, R):
    """The ETKF's mean and anomalies, for observations of every variable."""
    mean, root = ensemble.mean(axis=0), np.sqrt(len(ensemble) - 1)
    X = (ensemble - mean) / root
    w, T = weights(X / jnp.sqrt(R), (obs - mean) / jnp.sqrt(R))
    return mean + w @ X, root * T @ X


def _forecast(solver, field, interval, steps, x):
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(term, solver, 0.0, interval, interval / steps, x).ys[0]


@functools.partial(jax.jit, static_argnames=("members", "cycles", "burn_in"))
def whole_study(keys, inflation, *, members, cycles, burn_in):
    """Each realization's error and spread on Lorenz-96, with a truth of its own."""
    forecast = functools.partial(_forecast, RK4(), lorenz96, 0.05, 1)

    def cycle(carry, key):
        truth, ensemble = forecast(carry[0]), jax.vmap(forecast)(carry[1])
        mean, X = analysis(ensemble, truth + jax.random.normal(key, truth.shape), 1.0)
        squares = jnp.stack([(mean - truth) ** 2, X.var(axis=0, ddof=1)])
        return (truth, mean + inflation * X), jnp.sqrt(squares.mean(axis=1))

    def realization(key):
        first, rest = jax.random.split(key)
        states = jnp.eye(40)[0] + 0.001**0.5 * jax.random.normal(first, (members + 1, 40))
        scores = jax.lax.scan(
            cycle, (states[0], states[1:]), jax.random.split(rest, cycles)
        )[1]
        return scores[burn_in:].mean(axis=0)

    return jax.vmap(realization)(keys)


@functools.partial(jax.jit, static_argnames=("field", "interval", "steps", "burn_in"))
def study(
    ensembles, observations, truths, R, inflation, *, field, interval, steps, burn_in
):
    """Each realization's error. It is given the truth, and jaxsrf's own solver."""
    forecast = functools.partial(_forecast, srf.RK4(), field, interval, steps)

    def cycle(ensemble, row):
        obs, truth = row
        mean, X = analysis(jax.vmap(forecast)(ensemble), obs, R)
        return mean + inflation * X, jnp.sqrt(jnp.mean((mean - truth) ** 2))

    def realization(ensemble, *rows):
        return jax.lax.scan(cycle, ensemble, rows)[1][burn_in:].mean()

    return jax.vmap(realization)(ensembles, observations, truths)


@functools.partial(jax.jit, static_argnames="batch_size")
def local_analysis(ensemble, obs, near, taper, seen=None, batch_size=500):
    """The local ETKF for R = I, with `eigh` at each point. `seen` are observed, or all."""
    mean, root = ensemble.mean(axis=0), np.sqrt(len(ensemble) - 1)
    X = ((ensemble - mean) / root).T
    S, s = (X, obs - mean) if seen is None else (X[seen], obs - mean[seen])

    def point(row):
        x, near, scale = row
        w, T = weights(S[near].T * scale, s[near] * scale)
        return w @ x + root * T @ x

    rows = X, near, jnp.broadcast_to(jnp.sqrt(taper), near.shape)
    return mean + jax.lax.map(point, rows, batch_size=batch_size).T


def simulations(twin, members, realizations, key):
    """The ensembles, observations and truths that `monte_carlo` meets with this key."""

    def draw(realization):
        truth, data, ensemble, _ = twin.simulate(key, members, realization)
        return ensemble, data.values, truth

    return jax.jit(jax.vmap(draw))(jnp.arange(realizations))
