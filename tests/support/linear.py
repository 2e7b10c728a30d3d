"""A linear Gaussian problem with gaps, irregular times and a changing R and network.

Its shapes are shared by many tests, which then share their compiled programs. The exact
answers come from statsmodels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxsrf as srf
from tests.support.kalman import moments

TIMES, VARIABLES, OBSERVED, MEMBERS = 12, 3, 2, 6
NILE_Q, NILE_R = 1469.1, 15099.0


class Spiral(eqx.Module):
    """Two variables that turn about each other and a third, all decaying."""

    decay: float = 0.1
    frequency: float = 1.3

    def __call__(self, x, t0, t1, key):
        c, s = jnp.cos(self.frequency * (t1 - t0)), jnp.sin(self.frequency * (t1 - t0))
        turned = jnp.stack([c * x[0] - s * x[1], s * x[0] + c * x[1], x[2]])
        return jnp.exp(-self.decay * (t1 - t0)) * turned

    def matrix(self, interval):
        turn = self.frequency * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
        return expm((turn - self.decay * np.eye(3)) * interval)


def stay(x, t0, t1, key):
    return x


def linear_problem(seed=0, members=MEMBERS):
    """An ensemble and a record. Row 4 is empty, and rows 2 and 7 are half so."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.1, 1.0, TIMES))
    values = rng.normal(size=(TIMES, OBSERVED))
    values[4] = values[2, 0] = values[7, 1] = np.nan
    roots = rng.normal(size=(TIMES, OBSERVED, OBSERVED))
    R = roots @ roots.swapaxes(1, 2) / 2 + np.eye(OBSERVED) / 4
    H = rng.normal(size=(TIMES, OBSERVED, VARIABLES))
    data = srf.Observations(times, values, srf.PerTime(R), srf.PerTime(H))
    return rng.normal(size=(members, VARIABLES)) + 1, data


def with_values(data, values):
    return srf.Observations(data.times, values, data.R, data.observe)


def exact(ensemble, data, Q=0.0, model=None):
    """statsmodels' filter and smoother, from the ensemble's moments at the first time."""
    model = model or Spiral()
    intervals = np.append(np.diff(data.times), 0)
    Q = Q if np.ndim(Q) == 2 else np.eye(VARIABLES) * Q
    return _smooth(
        data.values,
        *moments(ensemble),
        design=data.observe.values,
        obs_cov=data.R.values,
        transition=np.stack([model.matrix(interval) for interval in intervals]),
        state_cov=intervals[:, None, None] * Q,
    )


def nile_problem(members):
    """The flow of the Nile (Cobb 1978), and members with the exact prior N(1000, 10⁶)."""
    table = nile.load().data
    data = srf.Observations(table["year"], table[["volume"]], NILE_R)
    draws = np.random.default_rng(0).normal(size=(members, 1))
    return 1000 + 1000 * (draws - draws.mean()) / draws.std(ddof=1), data


def exact_nile(data):
    one = np.ones((1, 1, 1))
    matrices = {"obs_cov": NILE_R * one, "state_cov": NILE_Q * one}
    return _smooth(data.values, [1000.0], [[1e6]], design=one, transition=one, **matrices)


def _smooth(values, mean, covariance, **matrices):
    n = len(mean)
    # A tolerance of zero stops statsmodels from freezing a covariance that has settled.
    smoother = KalmanSmoother(values.shape[1], n, n, tolerance=0)
    smoother.bind(np.array(values, order="C"))
    smoother["selection"] = np.eye(n)
    for name, stack in matrices.items():
        smoother[name] = np.moveaxis(stack, 0, -1)
    smoother.initialize_known(np.asarray(mean), np.asarray(covariance))
    return smoother.smooth()


def deviations(covariances):
    """statsmodels' `(n, n, T)` covariances as `(T, n)` standard deviations."""
    return np.sqrt(np.diagonal(covariances))


def assert_filtered(run, reference, tolerance=1e-8):
    close = {"rtol": 0, "atol": tolerance}
    np.testing.assert_allclose(run.mean, reference.filtered_state.T, **close)
    np.testing.assert_allclose(
        run.spread, deviations(reference.filtered_state_cov), **close
    )
    np.testing.assert_allclose(run.log_likelihood, reference.llf_obs.sum(), **close)


def _covariance(cycle):
    return cycle.covariance


def kalman_filter(
    model, mean, covariance, data, t0=None, *, model_noise=0.0, inflation=1.0
):
    """A run from a mean and a covariance, with each later covariance as `saved`."""
    is_list = lambda node: isinstance(node, list)  # noqa: E731
    pair = jax.tree.map(
        lambda x: jnp.stack([1.0 * jnp.asarray(x)] * 2), mean, is_leaf=is_list
    )
    filt = srf.KalmanFilter(model, model_noise, inflation, covariance)
    return srf.run_filter(filt, pair, data, t0, save=srf.Save(fn=_covariance))
