import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.kalman import random_problem


def central(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "p", "dense"),
    [(8, 2, True), (10, 8, False), (4, 6, True)],
    ids=["p<<m", "p<m-1", "p>m"],
)
def test_first_and_second_derivatives_match_finite_differences(m, p, dense):
    E, y, R, H = random_problem(3, m, p)
    y[0] = np.nan
    x, unravel = ravel_pytree((E, np.nan_to_num(y), R if dense else np.diag(R)))
    rng = np.random.default_rng(1)
    probe = rng.normal(size=E.shape)

    def score(x, scale):
        E, obs, R = unravel(x)
        obs, R = obs + 0 * y, scale * (R + R.T) / 2
        posterior = srf.analysis(E, obs, R, observe=H)
        stats = srf.innovations(E, obs, R, observe=H)
        return (
            jnp.sum(probe * jnp.sin(posterior))
            + jnp.minimum(scale, 1) * stats.log_likelihood
        )

    @jax.jit
    def derivatives(x, direction, scale):
        both = jax.value_and_grad(lambda x: score(x, scale))
        (value, gradient), (slope, curvature) = jax.jvp(both, (x,), (direction,))
        return value, slope, gradient, curvature

    # The three scales reach the polynomial alone, the Gram steps, and the polar steps.
    for scale in (30.0, 0.1, 1e-4):
        for part in range(3):
            pieces = [
                rng.normal(size=a.shape) * (i == part) for i, a in enumerate(unravel(x))
            ]
            direction = ravel_pytree(pieces)[0]
            _, slope, gradient, curvature = derivatives(x, direction, scale)

            def at(x, direction=direction, scale=scale):
                value, _, gradient, _ = derivatives(x, direction, scale)
                return np.append(value, gradient)

            expected = central(at, x, direction)
            assert_allclose(slope, expected[0], rtol=1e-5, atol=1e-6)
            assert_allclose(gradient @ direction, slope, rtol=1e-8, atol=1e-10)
            assert_allclose(curvature, expected[1:], atol=1e-5 * (1 + abs(curvature).max()))


@pytest.mark.slow
def test_a_missing_value_has_the_gradient_of_one_left_out():
    E, y, R, H = random_problem(4, 6, 5)
    kept = np.array([0, 2, 3, 4])
    y[1] = np.nan
    gradient = jax.grad(
        lambda E, y, R, H: jnp.sum(srf.analysis(E, y, R, observe=H) ** 3), (0, 1, 2)
    )
    full, cut = gradient(E, y, R, H), gradient(E, y[kept], R[np.ix_(kept, kept)], H[kept])
    assert_allclose(full[0], cut[0], atol=1e-9)
    assert_allclose(full[1], np.insert(cut[1], 1, 0), atol=1e-9)
    assert_allclose(full[2], np.insert(np.insert(cut[2], 1, 0, 0), 1, 0, 1), atol=1e-9)


@pytest.mark.slow
@pytest.mark.long
def test_the_derivative_of_a_50_cycle_run_in_its_inflation_matches_finite_differences(key):
    twin = srf.experiments.lorenz96(50, size=12, climatological=True)
    _, data, ensemble, _ = twin.simulate(key, 10)

    def score(inflation):
        filt = srf.EnsembleFilter(twin.model, inflation=inflation)
        return srf.run_filter(filt, ensemble, data, t0=0.0).log_likelihood

    expected = central(score, 1.1, 1.0, step=1e-6)
    assert_allclose(jax.jacfwd(score)(1.1), expected, rtol=1e-6)
    assert_allclose(jax.grad(score)(1.1), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "ratio"), [(np.float32, 1e5), (np.float64, 1e13)])
@pytest.mark.parametrize(("m", "p"), [(10, 20), (10, 10), (20, 5)])
def test_the_likelihoods_gradient_holds_to_its_documented_limit(m, p, dtype, ratio):
    rng = np.random.default_rng(0)
    ensemble = rng.normal(size=(m, p)).astype(dtype)
    mean = ensemble.mean(axis=0, dtype=float)
    X, R = (ensemble - mean) / np.sqrt(m - 1), p / ratio
    y = (mean + rng.normal(size=m) @ X + np.sqrt(R) * rng.normal(size=p)).astype(dtype)

    def log_likelihood(ensemble, log_R):
        return srf.innovations(ensemble, y, jnp.exp(log_R)).log_likelihood

    by_members, by_log_R = jax.grad(log_likelihood, (0, 1))(ensemble, dtype(np.log(R)))

    # In the singular vectors of X, the residual's covariance D is diagonal.
    U, sigma, Vt = np.linalg.svd(X)
    rank = min(m - 1, p)
    U, sigma = U[:, :rank], sigma[:rank]
    D = np.pad(sigma**2, (0, p - rank)) + R
    solved = Vt @ (y - mean) / D
    by_X = np.outer(U @ (sigma * solved[:rank]), solved @ Vt)
    by_X -= U * (sigma / D[:rank]) @ Vt[:rank]
    expected = by_X / np.sqrt(m - 1) + solved @ Vt / m
    assert np.linalg.norm(by_members - expected) < 0.01 * np.linalg.norm(expected)
    # With p < m, terms of order one cancel, and the derivative in R is all but zero.
    assert_allclose(by_log_R, R * np.sum(solved**2 - 1 / D) / 2, rtol=0.01, atol=1e-4)
