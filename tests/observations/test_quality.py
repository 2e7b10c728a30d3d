import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from benchmarks import pendulum_record, quality_control
from tests.support.kalman import assert_moments, kalman_update, moments, random_problem

ENSEMBLE, _, R, H = random_problem(n=3, m=6, p=2)
MEAN, P = moments(ENSEMBLE)


def assimilate(control, *departures):
    """Each analysis starts from the same members, and shares only the count of strikes."""
    filt = srf.EnsembleFilter(None, quality_control=control)
    state, infos = filt.init(ENSEMBLE, 0.0, observations=2), []
    for departure in departures:
        state, info = filt.assimilate(state, H @ MEAN + departure, R, H, ensemble=ENSEMBLE)
        infos.append(info)
    return infos


@pytest.mark.parametrize("k", [1.0, 2.5])
def test_the_k_factor_raises_each_variance_as_published(k):
    d, b, r = np.array([0.3, 40.0]), np.diag(H @ P @ H.T), np.diag(R)
    (info,) = assimilate(srf.KFactor(k), d)
    raised = np.sqrt((b + r) ** 2 + b * d**2 / k**2) - b
    assert_allclose(info.obs_weight, r / raised)
    scale = np.sqrt(raised / r)
    expected = kalman_update(ENSEMBLE, H @ MEAN + d, R * np.outer(scale, scale), H)
    assert_moments(info.posterior, *expected[:2])


def test_the_k_factor_limits_the_increment_of_any_outlier():
    (info,) = assimilate(srf.KFactor(2.0), [1e12, np.nan])
    assert_allclose(H[0] @ (info.mean - MEAN), 2 * np.sqrt(H[0] @ P @ H[0]), rtol=1e-6)
    assert np.isnan(info.obs_weight[1])


def test_a_rejected_observation_is_left_out_and_reported():
    d = np.sqrt(np.diag(H @ P @ H.T + R)) * [-3.99, 4.01]
    (info,) = assimilate(srf.Reject(), d)
    mean, covariance, likelihood = kalman_update(ENSEMBLE, H @ MEAN + d * [1, np.nan], R, H)
    assert_moments(info.posterior, mean, covariance)
    assert_allclose(info.log_likelihood, likelihood)
    assert_array_equal(info.obs_weight, [1, 0])
    assert_allclose(info.innovations.residual, d)


def test_rejection_gives_way_until_passes_have_worked_off_the_failures():
    wild, good, gap = [100.0, 0.0], [0.0, 0.0], [np.nan, 0.0]
    infos = assimilate(
        srf.Reject(), wild, wild, gap, wild, wild, good, wild, good, good, wild
    )
    soft = assimilate(srf.KFactor(), wild)[0].obs_weight[0]
    weights = [info.obs_weight[0] for info in infos]
    assert_allclose(weights, [0, 0, np.nan, 0, soft, 1, soft, 1, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("control", [srf.KFactor(), srf.Reject()])
@pytest.mark.long
def test_the_pendulum_survives_wild_values_an_outage_and_a_kick(control, pendulum_path):
    scores = quality_control.scores(pendulum_record.load(pendulum_path), control, 5)
    median = {case: np.median(errors) for case, errors in scores.items()}
    assert median["damaged"] < 2 * min(median["clean"], 0.0045)
    assert np.all(scores["damaged, smoothed"] < scores["damaged"])
    assert median["with outage, late"] < 1.5 * median["damaged, late"]
    assert median["with kick, late"] < 1.5 * median["damaged, late"]
