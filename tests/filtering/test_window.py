"""The iterative smoother, against the Kalman smoother and SciPy's minimizer."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxsrf as srf
from tests.support.linear import Spiral, assert_filtered, exact, linear_problem

ENSEMBLE, DATA = linear_problem()
FILTER = srf.EnsembleFilter(Spiral(), iterate=srf.IEnKF(2, lag=3))


def test_on_a_linear_problem_it_is_the_kalman_filter():
    assert_filtered(srf.run_filter(FILTER, ENSEMBLE, DATA), exact(ENSEMBLE, DATA))


@pytest.mark.slow
def test_its_smoother_is_the_kalman_smoother():
    smoothed = srf.run_smoother(FILTER, ENSEMBLE, DATA, lag=2)
    expected = exact(ENSEMBLE, DATA).smoothed_state.T
    assert_allclose(smoothed.mean[-3:], expected[-3:], atol=1e-8)


@pytest.mark.slow
def test_it_resumes_from_a_checkpoint_and_after_a_bare_forecast(tmp_path):
    first = srf.run_filter(FILTER, ENSEMBLE, DATA[:6])
    srf.files.save_checkpoint(tmp_path / "state.zip", first.state)
    state = srf.files.load_checkpoint(tmp_path / "state.zip")
    rest = srf.run_filter(FILTER, FILTER.forecast(state, DATA.times[5] + 0.05), DATA[6:])
    assert_allclose(rest.mean, exact(ENSEMBLE, DATA).filtered_state.T[6:], atol=1e-8)
    with pytest.raises(ValueError, match="another kind of window"):
        srf.run_filter(srf.EnsembleFilter(Spiral()), state, DATA[6:])


@pytest.mark.slow
def test_it_finds_the_mode_at_the_start_of_its_window():
    def bend(x, t0=0, t1=0, key=None):
        return x + 0.3 * jnp.sin(x)

    members = 1 + 1e-3 * np.array([[-1.0], [0.0], [1.0]])  # so that slopes are exact
    data = srf.Observations([1, 2, 3], [[np.nan], [np.nan], [2.6]], 3e-4)
    filt = srf.EnsembleFilter(bend, iterate=srf.IEnKF(lag=3))

    def misses(x):
        return np.append((x - 1) / 1e-3, (bend(bend(bend(x))) - 2.6) / np.sqrt(3e-4))

    mode = bend(bend(bend(least_squares(misses, [1.0], xtol=1e-14).x)))
    plain = srf.run_filter(srf.EnsembleFilter(bend), members, data, t0=0).mean[-1]
    found = srf.run_filter(filt, members, data, t0=0).mean[-1]
    assert abs(found - mode) < abs(plain - mode) / 10


def test_a_lag_needs_a_deterministic_model():
    with pytest.raises(ValueError, match="deterministic"):
        srf.EnsembleFilter(Spiral(), model_noise=0.1, iterate=srf.IEnKF(lag=2))
    with pytest.raises(ValueError, match="needs a model"):
        srf.EnsembleFilter(None, iterate=srf.IEnKF(lag=2))
