"""Quantities that reach their bounds, and those that wrap round."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.walks import stay

FRACTIONS = np.array([0.65, 0.68, 0.72, 0.75, 0.78, 0.82, 0.84, 0.86, 0.9, 1.0])[:, None]
FLOORED = np.array([1e-12, 3, 4, 4.5, 5, 5.5, 6, 7])[:, None]
HEADINGS = 359 + np.array([[-2.0], [0.0], [2.0]])


def scalar_kalman(members, value, R):
    mean, P = members.mean(), members.var(ddof=1)
    return mean + P / (P + R) * (value - mean), np.sqrt(P * R / (P + R))


@pytest.mark.parametrize(
    ("members", "value", "R", "mapped", "clip"),
    [
        (FRACTIONS, 0.6, 0.05**2, srf.Interval(0, 1), srf.Clip(0, 1)),
        (np.minimum(FRACTIONS, 1 - 1e-9), 0.6, 0.05**2, srf.Interval(0, 1), srf.Clip(0, 1)),
        (FLOORED, 5.0, 0.25, srf.Positive(), srf.Clip(0, None)),
    ],
)
def test_a_member_at_its_bound_needs_clip(members, value, R, mapped, clip):
    found = srf.analysis(members, [value], R, bounds=clip)
    assert_allclose([found.mean(), found.std(ddof=1)], scalar_kalman(members, value, R))
    filt = srf.EnsembleFilter(None, bounds=mapped)
    with pytest.raises(ValueError, match=r"ensemble\[., 0\].* use Clip"):
        filt.init(members, 0)
    status = jax.jit(lambda x: filt.assimilate(filt.init(x, 0), [value], R)[0].status)(
        members
    )
    assert "use Clip" in str(status)
    assert status.place.member == (0 if members is FLOORED else 9)


def test_wide_or_tiny_lognormal_members_are_not_taken_for_stranded():
    draws = np.random.default_rng(0).normal(size=(30, 500))
    filt = srf.EnsembleFilter(None, bounds=srf.Positive())
    assert filt.init(np.exp(3 * draws - 40), 0.0).status.ok
    assert filt.init(np.exp(2 * draws.reshape(5, -1)), 0.0).status.ok
    assert filt.init(np.random.default_rng(19).uniform(size=(40, 5000)), 0.0).status.ok


def test_clip_holds_the_start_each_forecast_and_each_analysis():
    filt = srf.EnsembleFilter(
        lambda x, t0, t1, key: x - 1, bounds=srf.Clip([0, -5], [2, 5])
    )
    state = filt.init([[-1.0, -1], [1.5, 0], [3, 1]], 0)
    assert_allclose(state.ensemble, [[0, -1], [1.5, 0], [2, 1]])
    state = filt.forecast(state, 1)
    assert_allclose(state.ensemble, [[0, -2], [0.5, -1], [1, 0]])
    assert_allclose(filt.assimilate(state, [-4.0], 1e-6, [1])[0].ensemble[:, 0], 0)


def test_clip_does_not_hide_a_forecast_that_blew_up():
    filt = srf.EnsembleFilter(lambda x, t0, t1, key: 1 / x, bounds=srf.Clip(0, 2))
    with pytest.warns(srf.FilterWarning, match="member 1, variable 0, value inf"):
        filt.forecast(filt.init([[1.0], [0.0]], 0), 1)


def test_rounding_past_an_end_is_forgiven_and_a_real_excess_is_named():
    def run(excess):
        fill = jax.tree_util.Partial(lambda by, x, *_: jnp.ones_like(x) + by * x, excess)
        filt = srf.EnsembleFilter(fill, bounds=srf.Interval(0, 1))
        return filt.forecast(filt.init([[0.5, 0.9], [0.6, 0.5]], 0), 1)

    assert run(np.array([0, 4e-16])).status.ok
    with pytest.warns(srf.FilterWarning, match=r"member 0, variable 1, value 1\.09.*Clip"):
        run(np.array([0, 0.1]))


@pytest.mark.parametrize(
    "bounds", [srf.Interval([0, 10], [1, 30]), [srf.Interval(0, 1), srf.Interval(10, 30)]]
)
def test_bounds_by_entry_equal_bounds_by_leaf(bounds):
    members = np.random.default_rng(0).uniform([0.2, 12], [0.8, 28], (6, 2))
    leaves = srf.analysis(
        tuple(members.T), [0.99], 1e-4, observe=lambda x: x[0],
        bounds=(srf.Interval(0, 1), srf.Interval(10, 30)),
    )  # fmt: skip
    found = srf.analysis(members, [0.99], 1e-4, observe=[0], bounds=bounds)
    assert_allclose(found, np.transpose(leaves))
    with pytest.raises(ValueError, match="does not mirror"):
        srf.analysis(members[:, :1], [0.99], 1e-4, bounds=bounds)


@pytest.mark.parametrize(
    ("members", "observe"),
    [
        (HEADINGS, None),
        (HEADINGS % 360, srf.LogScale([0], where=[False])),
        (HEADINGS, scipy.sparse.csr_array([[1.0]])),
    ],
)
def test_a_heading_of_359_and_a_reading_of_1_give_0(members, observe):
    found = srf.analysis(members, [1.0], 4.0, observe=observe, bounds=srf.Angle(-180, 180))
    assert_allclose([found.mean(), found.std(ddof=1)], [0, np.sqrt(2)], atol=1e-12)


@pytest.mark.parametrize("filt", [srf.EnsembleFilter(stay), srf.KalmanFilter(stay)])
def test_any_filter_takes_an_angular_observation_the_short_way(filt):
    observe = srf.Angular([0, 0], 360, where=[True, False])
    _, info = filt.assimilate(filt.init(HEADINGS, 0), [1.0, np.nan], 4.0, observe)
    assert_allclose([info.mean[0], info.innovations.residual[0]], [360, 2])


@pytest.mark.slow
def test_a_study_of_a_wrapping_phase_scores_as_one_that_does_not_wrap(key):
    def scores(period, bounds):
        def turn(x, t0, t1, key):
            return (x + 1 + 0.1 * jax.random.normal(key, (1,))) % period

        twin = srf.Twin(
            turn, lambda k: 3 + 0.2 * jax.random.normal(k, (1,)), range(40), 0.04
        )
        study = srf.monte_carlo(srf.EnsembleFilter(turn, bounds=bounds), twin, 10, 2, key)
        return study.rmse, study.spread

    assert_allclose(scores(2 * np.pi, srf.Angle(0, 2 * np.pi)), scores(1e9, None))


@pytest.mark.parametrize("bounds", [srf.Positive(), srf.Clip(0, None)])
def test_proportional_noise_keeps_the_mean_of_a_store(bounds, key):
    filt = srf.EnsembleFilter(stay, model_noise=srf.ProportionalNoise(0.01), bounds=bounds)
    ahead = filt.forecast(filt.init(np.full((40_000, 1), 100.0), 0, key), 90).ensemble
    assert_allclose(ahead.mean(), 100, rtol=0.02)
    assert_allclose(np.log(ahead).var(), 0.9, rtol=0.03)


def test_a_relative_error_is_that_which_the_forecast_expects():
    filt, R = srf.EnsembleFilter(stay), srf.RelativeError(0.1, 0.5)
    found = srf.analysis(FLOORED, [5.0], R)
    ends = FLOORED.mean() + np.array([-1, 1]) * FLOORED.std(ddof=1)
    expected = scalar_kalman(FLOORED, 5.0, np.mean((0.1 * abs(ends) + 0.5) ** 2))
    assert_allclose([found.mean(), found.std(ddof=1)], expected)
    state = filt.init(np.full((2, 1), 20.0), 0)
    band = srf.forecast(filt, state, [1.0], R=R, quantiles=[0.975]).obs_quantiles
    assert_allclose(band, 20 + 2.5 * 1.959964, rtol=1e-6)
    with pytest.raises(ValueError, match="Give that a floor"):
        srf.Observations([0, 1], [[1.0], [0.0]], srf.RelativeError(0.1))


def test_a_twins_relative_noise_follows_its_truth(key):
    twin = srf.Twin(
        stay, lambda _: jnp.array([1.0, 100]), range(2000), srf.RelativeError(0.1)
    )
    assert_allclose(twin.simulate(key, 2).data.values.std(axis=0), [0.1, 10], rtol=0.05)
