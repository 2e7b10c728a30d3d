"""The methods with a static B, against the Kalman equations and SciPy's minimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

import jaxsrf as srf
from tests.support.kalman import kalman_update, moments
from tests.support.linear import Spiral, assert_filtered, exact, linear_problem, stay

ENSEMBLE, DATA = linear_problem()
MEAN, B = moments(ENSEMBLE)
H, R = DATA.observe.values[0], DATA.R.values[0]


def steady(model, Q, first=0):
    """A record with values from row `first`, and the steady forecast covariance."""
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[:first] = np.nan
    each = (srf.PerTime(np.tile(x, (12, 1, 1))) for x in (R, H))
    P = solve_discrete_are(model.matrix(1.0).T, H.T, Q * np.eye(3), R)
    return srf.Observations(np.arange(12.0), values, *each), P


def members_with(covariance):
    white = np.linalg.solve(np.linalg.cholesky(B), (ENSEMBLE - MEAN).T)
    return MEAN + (np.linalg.cholesky(covariance) @ white).T


def test_3d_var_with_the_right_b_is_the_kalman_filter():
    data, P = steady(Spiral(), 0.2)
    run = srf.run_filter(srf.Var3D(Spiral(), P / 4, scale=4), ENSEMBLE, data)
    assert_filtered(run, exact(members_with(P), data, 0.2))


def test_4d_var_with_the_right_b_is_the_kalman_filter_and_smoother():
    model, lag = Spiral(decay=-0.1), 2
    data, P = steady(model, 0.0, first=lag)
    back = model.matrix(-lag)
    filt = srf.Var4D(model, back @ P @ back.T, lag=lag)
    reference = exact(members_with(back @ P @ back.T), data, model=model)
    smoothed = srf.run_smoother(filt, ENSEMBLE, data, lag)
    assert_allclose(
        smoothed.mean[:-lag], (back @ reference.filtered_state).T[lag:], atol=1e-8
    )
    assert_allclose(smoothed.mean[-lag:], reference.smoothed_state.T[-lag:], atol=1e-8)
    assert_allclose(
        smoothed.spread[-lag] ** 2, np.diag(reference.smoothed_state_cov[..., -lag])
    )
    assert_allclose(smoothed.log_likelihood, reference.llf_obs.sum(), atol=1e-8)


def test_optimal_interpolation_analyses_the_climate_afresh_and_climatology_keeps_it():
    climate = MEAN, srf.SampleCovariance(ENSEMBLE)
    run = srf.run_filter(srf.OptimalInterpolation(*climate), 0 * ENSEMBLE, DATA)
    rows = zip(DATA.values, DATA.R.values, DATA.observe.values, strict=True)
    total = 0
    for row, (values, R, H) in enumerate(rows):
        seen = np.isfinite(values).any()
        mean, P, term = kalman_update(ENSEMBLE, values, R, H) if seen else (MEAN, B, 0)
        assert_allclose([run.mean[row], run.spread[row] ** 2], [mean, np.diag(P)])
        total += term
    kept = srf.run_filter(srf.Climatology(*climate), 0 * ENSEMBLE, DATA)
    assert_allclose([run.log_likelihood, kept.log_likelihood], total)
    assert_allclose(kept.mean, np.tile(MEAN, (12, 1)))
    assert_allclose(kept.spread**2, np.tile(np.diag(B), (12, 1)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_4d_var_finds_the_mode_for_a_nonlinear_pytree(dtype):
    def model(x, t0, t1, key):
        return {"a": x["a"] + jnp.sin(x["b"]), "b": x["a"] * x["b"]}

    def observe(x):
        return jnp.stack([x["a"] ** 2, jnp.exp(x["b"]), x["a"]])

    def forecast(v):
        return model({"a": 1 + 0.5 * v[0], "b": 0.5 + 0.2 * v[1]}, 0, 1, None)

    values = np.array([4.0, 1.5, np.nan])
    mode = least_squares(
        lambda v: np.r_[v, (observe(forecast(v)) - values)[:2] / 0.1],
        [0.0, 0.0],
        xtol=1e-14,
    )
    members = {"a": np.ones(2, dtype), "b": np.full(2, 0.5, dtype)}
    data = srf.Observations([1.0], [values], 0.01, observe)
    run = srf.run_filter(srf.Var4D(model, {"a": 0.25, "b": 0.04}), members, data, t0=0.0)
    assert run.mean["a"].dtype == dtype
    for name, value in forecast(mode.x).items():
        assert_allclose(run.mean[name], value, atol=1e-5 if dtype is np.float64 else 1e-3)


def test_a_small_sample_of_a_large_state_never_becomes_a_matrix():
    sample = np.random.default_rng(0).normal(size=(4, 200_000))
    data = srf.Observations([0.0], [[2.0]], 0.5, [7])
    run = srf.run_filter(srf.Var3D(stay, srf.SampleCovariance(sample)), sample, data)
    mean, P, _ = kalman_update(sample[:, :8], np.array([2.0]), 0.5, np.eye(8)[7:])
    assert_allclose([run.mean[0, :8], run.spread[0, :8] ** 2], [mean, np.diag(P)])


def test_the_climatology_of_a_twin_is_that_of_its_stationary_process(key):
    def model(x, t0, t1, key):
        return 1 + 0.5 * x + jax.random.normal(key)

    twin = srf.Twin(model, lambda _: jnp.full(2, 1e3), np.arange(3000), 1.0, burn_in=50)
    mean, B = twin.climatology(key)
    assert_allclose(mean, 2, atol=0.07)
    assert_allclose(B.matrix(), 4 / 3, rtol=0.06)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="B is not positive semi-definite"):
        srf.Var3D(stay, np.array([[1.0, 2.0], [2.0, 1.0]]))
    with pytest.raises(ValueError, match="iterations"):
        srf.Var4D(stay, 1.0, iterations=0)
    with pytest.raises(ValueError, match="B is a sample of"):
        srf.run_filter(
            srf.Var3D(stay, srf.SampleCovariance(ENSEMBLE[:, :2])), ENSEMBLE, DATA
        )
    with pytest.raises(ValueError, match="smooths only within its window"):
        srf.run_smoother(srf.Var4D(stay, 1.0), ENSEMBLE, DATA, 2)
