import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.kalman import moments
from tests.support.linear import (
    NILE_Q,
    Spiral,
    assert_filtered,
    exact,
    kalman_filter,
    linear_problem,
    nile_problem,
    stay,
)
from tests.support.walks import walk

ENSEMBLE, DATA = linear_problem()


def test_the_kalman_filter_equals_that_of_statsmodels():
    run = kalman_filter(Spiral(), *moments(ENSEMBLE), DATA, model_noise=0.2)
    reference = exact(ENSEMBLE, DATA, 0.2)
    assert_filtered(run, reference, 1e-10)
    assert_allclose(run.saved, reference.filtered_state_cov.T, atol=1e-10)


def test_inflation_means_what_it_does_for_an_ensemble():
    run = kalman_filter(Spiral(), *moments(ENSEMBLE), DATA, -1.0, inflation=1.2)
    filt = srf.EnsembleFilter(Spiral(), inflation=1.2)
    members = srf.run_filter(filt, ENSEMBLE, DATA, -1.0)
    assert_allclose(run.mean, members.mean, atol=1e-10)
    assert_allclose(run.log_likelihood, members.log_likelihood)


def test_a_scalar_state_gives_the_known_figures_for_the_nile():
    run = kalman_filter(stay, 1000, 1e6, nile_problem(2)[1], model_noise=NILE_Q)
    found = run.log_likelihood, run.mean[-1], run.spread[-1] ** 2
    assert_allclose(found, [-640.38054, 798.37029, 4032.15794], rtol=0, atol=1e-5)


def test_a_nonlinear_problem_is_linearized_about_the_mean():
    data = srf.Observations([1.0], [[3.0]], 0.1, srf.LogScale())
    run = kalman_filter(lambda x, *_: jnp.square(x), [2.0], 0.5, data, t0=0.0)
    P, H = 4**2 * 0.5, 1 / 4
    gain = P * H / (H * P * H + 0.1)
    assert_allclose(run.mean[0], 4 + gain * np.log(3 / 4))
    assert_allclose(run.saved[0], (1 - gain * H) * P)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="covariance is -1\\.0, but must be"):
        kalman_filter(Spiral(), np.zeros(3), -1.0, DATA)
    with pytest.raises(TypeError, match=r"such as filt\.model"):
        kalman_filter(srf.EnsembleFilter(Spiral()), np.zeros(3), 1.0, DATA)


@pytest.mark.parametrize("members", [2, 9])
def test_the_class_starts_from_its_members_moments_whatever_their_rank(members):
    ensemble = np.random.default_rng(0).normal(size=(members, 3))
    run = srf.run_filter(srf.KalmanFilter(Spiral(), 0.2), ensemble, DATA)
    assert_filtered(run, exact(ensemble, DATA, 0.2), 1e-10)
    assert run.ensemble is None


@pytest.mark.slow
@pytest.mark.long
def test_the_likelihood_has_the_first_and_second_derivatives_of_statsmodels():
    def ours(noise):
        return srf.run_filter(
            srf.KalmanFilter(Spiral(), noise), ENSEMBLE, DATA
        ).log_likelihood

    slope, curvature = jax.jvp(jax.grad(ours), (0.2,), (1.0,))
    below, at, above = (exact(ENSEMBLE, DATA, 0.2 + h).llf for h in (-1e-4, 0, 1e-4))
    assert_allclose(slope, (above - below) / 2e-4, rtol=1e-6)
    assert_allclose(curvature, (above - 2 * at + below) / 1e-8, rtol=1e-5)


def test_a_very_wide_prior_gives_least_squares():
    rng = np.random.default_rng(0)
    H, values = rng.normal(size=(6, 1, 3)), rng.normal(size=(6, 1))
    data = srf.Observations(np.arange(6), values, 1.0, srf.PerTime(H))
    run = kalman_filter(stay, np.zeros(3), 1e18, data)
    assert_allclose(run.mean[-1], np.linalg.lstsq(H[:, 0], values[:, 0])[0], atol=1e-5)
    assert_allclose(run.saved[-1], np.linalg.inv(H[:, 0].T @ H[:, 0]), atol=1e-5)


@pytest.mark.slow
def test_a_study_starts_it_from_a_large_draw_and_scores_its_moments(key):
    filt, statistics = srf.KalmanFilter(stay, 0.25), {"coverage": srf.diagnostics.coverage}
    study = srf.monte_carlo(filt, walk(), 2, 128, key, statistics=statistics, series=True)
    assert_allclose(study.series["spread"][:, 0] ** 2, 1.25 / 2.25, rtol=0.06)
    assert_allclose(study.estimate("coverage").mean, 0.6827, atol=0.03)
    assert_allclose(study.spread**2, (np.sqrt(0.25**2 + 1) - 0.25) / 2, rtol=1e-4)


def test_its_forecast_has_gaussian_quantiles():
    filt = srf.KalmanFilter(stay, 0.5, covariance=1.0)
    ahead = srf.forecast(filt, filt.init([[1.0], [3.0]], 0), [2.0, 6.0], quantiles=[0.975])
    assert_allclose(ahead.quantiles[:, 0, 0], 2 + 1.959964 * np.sqrt([2, 4]), rtol=1e-6)
    read = srf.forecast(filt, ahead.state, [7.0], R=1.0, quantiles=[0.975])
    assert_allclose(read.obs_quantiles[0, 0], 2 + 1.959964 * np.sqrt(5.5), rtol=1e-6)


def test_members_from_outside_bring_their_own_covariance():
    filt = srf.KalmanFilter(stay, covariance=100.0)
    members = [[-1.0], [0.0], [1.0]]
    _, info = filt.assimilate(filt.init(members, 0), [1.0], 4.0, ensemble=members)
    assert_allclose([info.mean, info.spread**2], [[0.2], [0.8]])


def test_a_masked_variable_stays_masked_and_spoils_nothing():
    data = srf.Observations([0, 1], [[1.0], [1.0]], 4.0, [0])
    run = kalman_filter(stay, [0, np.nan], 1.0, data)
    assert_allclose(run.mean, [[0.2, np.nan], [1 / 3, np.nan]])
