"""The numerical core with JAX's 64-bit mode off, which is its default."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._base.inputs import x64_mode
from tests.support.kalman import assert_moments, kalman_update, random_problem
from tests.support.linear import Spiral, assert_filtered, exact, linear_problem
from tests.support.transforms import TALL, WIDE, analyse, each
from tests.support.walks import exact_filter, walk


@pytest.fixture(autouse=True)
def _default_precision():
    with x64_mode(False):
        yield


def single(*arrays):
    return [np.asarray(array, np.float32) for array in arrays]


@each(unbiased=True, square_root=True)
def test_a_square_root_filter_solves_the_kalman_equations(entry):
    problem = single(*random_problem(*TALL))
    posterior = analyse(entry.transform, *problem)
    assert posterior.dtype == np.float32
    assert_moments(posterior, *kalman_update(*problem)[:2], tolerance=2e-5)


@pytest.mark.parametrize("sizes", [TALL, WIDE])
@pytest.mark.parametrize("scale", [1e4, 1, 1e-3])
def test_the_analysis_and_likelihood_hold_for_weak_and_strong_observations(sizes, scale):
    E, y, R, H = random_problem(*sizes)
    y[0] = np.nan
    problem = E, y, R, H = single(E, y, scale * R, H)
    *expected, log_likelihood = kalman_update(*problem)
    assert_moments(srf.analysis(E, y, R, observe=H), *expected, tolerance=1e-3)
    assert_allclose(
        srf.innovations(E, y, R, observe=H).log_likelihood, log_likelihood, 1e-4
    )


def test_an_unbounded_localization_is_the_global_analysis():
    E, y = single(*random_problem(12, 6, 12)[:2])
    wide = srf.Localization(np.arange(12), np.arange(12), 1e6)
    expected = kalman_update(E, y, 0.5, np.eye(12))[:2]
    assert_moments(srf.analysis(E, y, 0.5, localization=wide), *expected, tolerance=2e-5)


def test_the_gradient_is_that_of_the_kalman_equations():
    E, y, _, H = single(*random_problem(*WIDE))
    slope = jax.grad(lambda R: srf.analysis(E, y, R, observe=H).mean(axis=0)[0])(2.0)
    above, below = (kalman_update(E, y, 2.0 + h, H)[0][0] for h in (1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-3)


def test_a_run_and_its_smoother_are_the_kalman_filter_and_smoother():
    ensemble, data = linear_problem()
    filt, members = srf.EnsembleFilter(Spiral()), ensemble.astype(np.float32)
    expected = exact(ensemble, data)
    assert_filtered(srf.run_filter(filt, members, data), expected, 2e-4)
    smoothed = srf.run_smoother(filt, members, data)
    assert_allclose(smoothed.mean, expected.smoothed_state.T, atol=1e-4)


def test_a_study_settles_at_the_steady_kalman_spread(key):
    study = srf.monte_carlo(exact_filter(), walk(), 4, 4, key)
    assert study.spread.dtype == np.float32
    assert_allclose(study.spread**2, (np.sqrt(0.25**2 + 1) - 0.25) / 2, rtol=2e-4)
