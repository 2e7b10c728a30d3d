import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.linear import (
    NILE_Q,
    TIMES,
    Spiral,
    deviations,
    exact,
    exact_nile,
    linear_problem,
    nile_problem,
    stay,
)

ENSEMBLE, DATA = linear_problem()
FILTER = srf.EnsembleFilter(Spiral())


@pytest.mark.parametrize("transform", [srf.ETKF(), srf.Rotated(srf.Serial())])
def test_the_whole_record_gives_the_kalman_smoother(transform, key):
    filt = srf.EnsembleFilter(Spiral(), transform)
    run, reference = srf.run_smoother(filt, ENSEMBLE, DATA, key=key), exact(ENSEMBLE, DATA)
    close = {"rtol": 0, "atol": 1e-8}
    assert_allclose(run.mean, reference.smoothed_state.T, **close)
    assert_allclose(run.spread, deviations(reference.smoothed_state_cov), **close)
    assert_allclose(run.log_likelihood, reference.llf_obs.sum(), **close)


def test_a_lag_sees_that_many_later_analyses():
    lag, every = 3, 5
    save = srf.Save(every=every, quantiles=[0.5], ensembles=True)
    run = srf.run_smoother(FILTER, ENSEMBLE, DATA, lag, save=save)
    rows = sorted({*range(every - 1, TIMES, every), TIMES - 1})
    assert_allclose(run.times, DATA.times[rows])
    assert_allclose(run.quantiles[:, 0], np.median(run.ensembles, axis=1))
    for kept, row in enumerate(rows):
        reference = exact(ENSEMBLE, DATA[: row + lag + 1])
        assert_allclose(run.mean[kept], reference.smoothed_state[:, row], atol=1e-8)
        spread = deviations(reference.smoothed_state_cov)[row]
        assert_allclose(run.spread[kept], spread, atol=1e-8)


@pytest.mark.slow
def test_sampled_noise_gives_the_kalman_smoother_within_sampling_error(key):
    ensemble, data = nile_problem(1000)
    filt = srf.EnsembleFilter(stay, model_noise=NILE_Q)
    run, reference = srf.run_smoother(filt, ensemble, data, key=key), exact_nile(data)
    spread = deviations(reference.smoothed_state_cov)
    # Each later analysis adds an error of about a deviation over √members.
    error = (run.mean - reference.smoothed_state.T) / spread
    assert np.sqrt(np.mean(error**2)) < np.sqrt(len(data.times) / 1000)
    assert_allclose(run.spread, spread, rtol=0.1)
    filtered = (reference.filtered_state - reference.smoothed_state).T / spread
    assert np.mean(error**2) < np.mean(filtered**2) / 10


def test_square_root_noise_and_a_negative_lag_are_refused():
    filt = srf.EnsembleFilter(Spiral(), model_noise=srf.SquareRootNoise(1.0))
    with pytest.raises(ValueError, match=r"A smoother .*cannot.*needs SampledNoise"):
        srf.run_smoother(filt, ENSEMBLE, DATA)
    with pytest.raises(ValueError, match="lag must be at least 0"):
        srf.run_smoother(FILTER, ENSEMBLE, DATA, -1)


@pytest.mark.slow
def test_many_members_and_few_observations_smooth_as_a_lag_does():
    rng = np.random.default_rng(0)
    filt = srf.EnsembleFilter(lambda x, *_: x + 0.3 * x[::-1] ** 2, srf.Serial(), 1.1)
    data = srf.Observations(range(5), 0.3 * rng.normal(size=(5, 1)), 0.1, [0])
    members = 0.3 * rng.normal(size=(30, 2))
    whole, lagged = (srf.run_smoother(filt, members, data, lag) for lag in (None, 3))
    assert_allclose(
        (whole.mean[1:], whole.spread[1:]), (lagged.mean[1:], lagged.spread[1:])
    )
