"""What goes wrong in a cycle is right, refused or named."""

import functools
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.linear import kalman_filter
from tests.support.walks import exact_filter, stay, walk

MEMBERS = np.array([[4.0, 1], [1, 2], [-0.1, 3], [2, 5]])


def test_square_root_noise_reaches_a_variable_that_is_known_exactly():
    data = srf.Observations([1.0, 2.0, 3.0], [[3.0]] * 3, 1.0)
    run = srf.run_filter(exact_filter(variance=1.0), np.zeros((10, 1)), data, t0=0.0)
    assert_allclose(run.mean[:, 0], [1.5, 2.4, 36 / 13])


def test_square_root_noise_reaches_a_variable_that_is_known_well():
    members = np.random.default_rng(0).normal(size=(1000, 2)) * [1e-4, 1]
    filt = exact_filter(variance=1.0)
    ahead = filt.forecast(filt.init(members.astype(np.float32), 0), 1).ensemble
    assert_allclose(np.cov(ahead.T), np.cov(members.T) + np.eye(2), atol=1e-4)


def test_square_root_noise_is_refused_when_too_few_members_cannot_reach_a_variable():
    with pytest.raises(ValueError, match="Variable 0 starts with no spread"):
        exact_filter().init(np.zeros((3, 5)), 0)


def test_a_diffuse_kalman_filter_gives_least_squares():
    times = np.arange(10.0)
    readings = 3 + 0.5 * times + 0.01 * np.cos(2 * times)
    data = srf.Observations(times, readings[:, None], 1e-4, [0])
    run = kalman_filter(lambda x, *_: jnp.array([x.sum(), x[1]]), np.zeros(2), 1e14, data)
    A = np.column_stack([np.ones(10), times - 9])
    assert_allclose(run.mean[-1], np.linalg.lstsq(A, readings)[0], atol=1e-6)
    assert_allclose(run.saved[-1], 1e-4 * np.linalg.inv(A.T @ A), rtol=1e-4)


@pytest.mark.slow
def test_a_long_likelihood_in_float32_is_the_sum_of_its_terms():
    data = srf.Observations(np.arange(1e5), np.ones((100_000, 1)), 3.0)
    run = srf.run_filter(srf.EnsembleFilter(stay), np.zeros((2, 1), np.float32), data)
    terms = np.asarray(run.innovations.log_likelihood, float)
    assert abs(run.log_likelihood - terms.sum()) < 0.02


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = [np.ma.masked_equal([1, -999], -999), [2.0, np.ma.masked]]
    assert_allclose(srf.Observations([0, 1], rows, 1.0).values, [[1, np.nan], [2, np.nan]])


def test_a_failed_prediction_names_its_member_and_observation():
    data = srf.Observations([0.0], [[1.0, 1.5]], 0.1, lambda x: jnp.sqrt(x[::-1]))
    run = functools.partial(srf.run_filter, srf.EnsembleFilter(stay), data=data)
    with pytest.warns(
        srf.FilterWarning, match=r"member 2, observation 1.*observe gave"
    ) as seen:
        status = run(MEMBERS).status
    assert (status.cause, status.place.member, seen[0].filename) == (6, 2, __file__)


def test_a_failed_forecast_names_its_variable_and_a_batch_does_not_warn():
    filt = srf.EnsembleFilter(
        lambda x, *_: {"flow": x["flow"], "store": jnp.log(x["store"])}
    )
    members = {"flow": MEMBERS[:, 1], "store": MEMBERS[:, 0]}
    with pytest.warns(
        srf.FilterWarning, match=r"member 2, variable 1.*Variable 1 is store"
    ):
        filt.forecast(state := filt.init(members, 0), 1)
    with warnings.catch_warnings(action="error"):
        batch = jax.vmap(filt.forecast, (None, 0))(state, jnp.array([0.0, 1.0]))
    assert str(batch.status).startswith("1 of 2 failed, first at cycle 0 (member 2")


def test_an_outside_program_may_lose_a_member():
    filt = srf.EnsembleFilter(None)
    members = np.array([[1.0], [2.0], [3.0], [4.0]])
    _, info = filt.assimilate(filt.init(members, 0), [3.0], 1.0, ensemble=members[:3])
    assert_allclose(info.mean, 2.5)


@pytest.mark.parametrize("filt", [srf.EnsembleFilter(None), srf.KalmanFilter(stay)])
def test_a_cell_that_turns_nan_in_every_member_is_not_taken_for_land(filt):
    def assimilate(members):
        return filt.assimilate(filt.init(MEMBERS, 0), [3.0], 1.0, [0], ensemble=members)[0]

    with pytest.raises(ValueError, match=r"Entry \[1\] of ensemble is NaN in every member"):
        assimilate(MEMBERS * [1, np.nan])
    assert jax.jit(assimilate)(MEMBERS * [1, np.nan]).status.cause == 1


def test_observations_out_of_reach_are_reported_and_not_counted():
    with pytest.warns(UserWarning, match="1 of 2 observations .* in kilometres"):
        near = srf.Localization([[0, 0], [0, 1]], [[0, 0], [0, 0.5]], 5.0, srf.Sphere())
    filt = srf.EnsembleFilter(None, localization=near)
    _, info = filt.assimilate(filt.init(MEMBERS, 0), [1.0, 1.0], 1.0)
    assert (info.obs_weight.tolist(), info.innovations.count) == ([1, 0], 1)


def test_a_moving_network_is_found_by_its_times():
    def analyse(t, **options):
        near = srf.Localization([0, 10], srf.PerTime([[0], [10]]), 1.0, **options)
        filt = srf.EnsembleFilter(None, localization=near)
        return filt.assimilate(filt.init(MEMBERS, t), [9.0], 1.0, [1])[0]

    moved = analyse(2.0, obs_times=[1.0, 2.0]).ensemble != MEMBERS
    assert moved.any(axis=0).tolist() == [False, True]
    with pytest.warns(srf.FilterWarning, match="not valid"):
        analyse(1.5, obs_times=[1.0, 2.0])
    with pytest.raises(ValueError, match="Give the Localization obs_times"):
        analyse(2.0)


@pytest.mark.slow
def test_a_constant_whose_spread_has_collapsed_warns_with_the_remedy(key):
    model = srf.ODEModel(diffrax.ODETerm(lambda t, y, drift: drift + 0 * y), steps=1)
    rng = np.random.default_rng(0)
    members = srf.Augmented(rng.normal(size=(8, 1)), rng.normal(size=8))
    data = srf.Observations(np.arange(400), rng.normal(size=(400, 1)), 1.0)
    with pytest.warns(srf.FilterWarning, match="collapsed.*Inflate the constants"):
        srf.run_filter(srf.EnsembleFilter(model, model_noise=1.0), members, data, key=key)
    inflated = srf.EnsembleFilter(model, None, srf.Augmented(1.0, 1.1), model_noise=1.0)
    with warnings.catch_warnings(action="error"):
        srf.run_filter(inflated, members, data, key=key)


def test_saving_more_seldom_than_there_are_rows_keeps_the_last():
    data = srf.Observations(range(10), np.ones((10, 2)), 1.0)
    run = srf.run_filter(
        srf.EnsembleFilter(stay), MEMBERS, data, save=srf.Save(every=10**15)
    )
    assert run.times.tolist() == [9]


def _everything(key):
    """The gradient of a run, then a localized study, all in float32."""
    twin = srf.experiments.lorenz96(cycles=2, burn_in=0, dtype=np.float32)
    members, data = MEMBERS.astype(np.float32), srf.Observations([0, 1], MEMBERS[:2], 1e-3)

    def loss(variance):
        return srf.run_filter(exact_filter(1.1, variance), members, data).log_likelihood

    filt = srf.EnsembleFilter(twin.model, srf.Stochastic(), quality_control=srf.Reject())
    return jax.grad(loss)(0.5), srf.monte_carlo(filt, twin, 5, 2, key).rmse[0]


@pytest.mark.slow
@pytest.mark.long
def test_strict_promotion_changes_nothing(key):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = _everything(key)
    assert_allclose(strict, _everything(key))


@pytest.mark.slow
@pytest.mark.long
def test_a_run_and_a_study_work_without_jit(key):
    def both():
        data = srf.Observations([0, 1], MEMBERS[:2], 1e-5)
        filt = srf.EnsembleFilter(
            srf.ODEModel(diffrax.ODETerm(lambda t, y, _: -y), steps=1)
        )
        study = srf.monte_carlo(filt, walk(2, burn_in=0), 4, 2, key)
        return srf.run_filter(filt, MEMBERS, data).mean[-1], study.rmse

    with jax.disable_jit():
        stepped = both()
    assert_allclose(stepped, both(), rtol=1e-6)
