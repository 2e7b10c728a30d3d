import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsrf as srf
from tests.support.local import local_etkf, local_serial, ring_weights

rng = np.random.default_rng(0)
RING, SEEN, TIMES = np.arange(20), np.array([5, 0, 2, 19, 8]), np.arange(1.0, 5.0)
ENSEMBLE, VALUES, R = rng.normal(size=(6, 20)), rng.normal(size=(4, 5)), 0.5
VALUES[1, 2] = np.nan
DATA = srf.Observations(TIMES, VALUES, R, SEEN)
LOCALIZATION = srf.Localization(RING, SEEN, 1.8, srf.Periodic(20))
WEIGHTS = ring_weights(RING, SEEN, 1.8, 20)


def model(state, t0, t1, key):
    return 0.8 * state + 0.4 * jnp.roll(state, 1)


def step(ensemble):
    return 0.8 * ensemble + 0.4 * np.roll(ensemble, 1, axis=1)


def localized(transform=None, localization=LOCALIZATION, **parts):
    return srf.EnsembleFilter(model, transform, localization=localization, **parts)


def test_a_moving_network_is_localized_where_it_is_at_each_time():
    places = (SEEN + np.array([[0], [3], [7], [12]])) % 20
    places[2] = 4, 5, 5, 6, 7
    moving = srf.Localization(RING, srf.PerTime(places), 1.8, srf.Periodic(20))
    filt, expected = localized(localization=moving), [ENSEMBLE]
    for seen, obs in zip(places, VALUES, strict=True):
        prior, weights = step(expected[-1]), ring_weights(RING, seen, 1.8, 20)
        expected.append(local_etkf(prior, prior[:, seen], obs, R, weights))

    def rows(part):
        return srf.Observations(TIMES[part], VALUES[part], R, srf.PerTime(places[part]))

    early = srf.Localization(RING, srf.PerTime(places[:2]), 1.8, srf.Periodic(20))
    first = srf.run_filter(localized(localization=early), ENSEMBLE, rows(slice(2)), 0.0)
    assert_allclose(first.ensemble, expected[2], rtol=0, atol=1e-10)
    resumed = srf.run_filter(filt, first.state, rows(slice(2, 4)))
    assert_allclose(resumed.ensemble, expected[4], rtol=0, atol=1e-10)
    with pytest.raises(ValueError, match="4 entries, but the filter reaches cycle 5"):
        filt.step(resumed.state, 5.0, VALUES[0], R, SEEN)


@pytest.mark.parametrize("serial", [False, True])
def test_the_smoother_gives_earlier_states_the_same_local_analysis(serial):
    history = np.zeros((6, 0))
    for obs in VALUES:
        history = np.hstack([step(history[:, :20] if history.size else ENSEMBLE), history])
        weights = np.tile(WEIGHTS, (history.shape[1] // 20, 1))
        if serial:
            history = local_serial(history, SEEN, obs, np.full(5, R), weights)
        else:
            history = local_etkf(history, history[:, SEEN], obs, R, weights)
    filt = localized(srf.Serial() if serial else srf.ETKF())
    run = srf.run_smoother(filt, ENSEMBLE, DATA, t0=0.0)
    assert_allclose(run.mean, history.mean(0).reshape(4, 20)[::-1], rtol=0, atol=1e-10)
    assert_allclose(run.spread, history.std(0, ddof=1).reshape(4, 20)[::-1], atol=1e-10)


@pytest.mark.parametrize("serial", [False, True])
def test_a_window_localizes_the_observations_of_all_its_times(serial):
    def unit_steps(state, t0, t1, key):
        return jnp.where(t1 > t0, model(state, t0, t1, key), state)

    expected = ENSEMBLE
    for obs in VALUES.reshape(2, 10):
        both = np.hstack([step(expected), step(step(expected))])
        seen, weights = np.append(SEEN, SEEN + 20), np.tile(WEIGHTS, (2, 2))
        if serial:
            expected = local_serial(both, seen, obs, np.full(10, R), weights)[:, 20:]
        else:
            expected = local_etkf(both, both[:, seen], obs, R, weights)[:, 20:]
    transform = srf.Serial() if serial else srf.ETKF()
    filt = srf.EnsembleFilter(unit_steps, transform, localization=LOCALIZATION)
    run = srf.run_filter(filt, ENSEMBLE, DATA, 0.0, analysis_times=[2.0, 4.0])
    assert_allclose(run.ensemble, expected, rtol=0, atol=1e-10)


def test_a_rejected_observation_is_left_out_of_every_local_analysis():
    filt, wild = localized(quality_control=srf.Reject()), np.where(SEEN == 2, 99, VALUES[0])
    state, info = filt.assimilate(filt.init(ENSEMBLE, 0.0), wild, R, SEEN)
    kept = np.where(SEEN == 2, np.nan, wild)
    assert_allclose(info.obs_weight, SEEN != 2)
    expected = local_etkf(ENSEMBLE, ENSEMBLE[:, SEEN], kept, R, WEIGHTS)
    assert_allclose(state.ensemble, expected, rtol=0, atol=1e-10)


def test_the_k_factor_weight_multiplies_the_taper():
    filt, wild = (
        localized(quality_control=srf.KFactor()),
        np.where(SEEN == 2, 99, VALUES[0]),
    )
    state, info = filt.assimilate(filt.init(ENSEMBLE, 0.0), wild, R, SEEN)
    weights = WEIGHTS * np.asarray(info.obs_weight)
    assert 0 < info.obs_weight[2] < 0.02
    expected = local_etkf(ENSEMBLE, ENSEMBLE[:, SEEN], wild, R, weights)
    assert_allclose(state.ensemble, expected, rtol=0, atol=1e-10)


def iterated(observe, obs, localization, iterate):
    return srf.analysis(
        ENSEMBLE / 3 + 1,
        obs,
        0.01,
        observe=observe,
        localization=localization,
        iterate=iterate,
    )


def cubed(state):
    return state[SEEN] ** 3


@pytest.mark.slow
def test_iterating_locally_fits_a_nonlinear_observation_and_tends_to_the_global_result():
    def ring(half_width):
        return srf.Localization(RING, SEEN, half_width, srf.Periodic(20), np.inf)

    obs = np.array([4.0, 0.5, 3.0, 2.0, 5.0])
    once, again = (iterated(cubed, obs, ring(0.9), how) for how in (None, srf.MLEF()))
    assert np.abs(cubed(once.mean(axis=0)) - obs).max() > 1
    assert np.abs(cubed(again.mean(axis=0)) - obs).max() < 0.1
    local, whole = (iterated(cubed, obs, loc, srf.MLEF()) for loc in (ring(np.inf), None))
    assert_allclose(local, whole, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_iterating_through_a_linear_model_that_moves_nothing_changes_nothing():
    filt = srf.EnsembleFilter(
        lambda state, t0, t1, key: 1.2 * state,
        localization=LOCALIZATION,
        iterate=srf.IEnKF(3),
    )
    expected = ENSEMBLE
    for obs in VALUES:
        expected = local_etkf(1.2 * expected, 1.2 * expected[:, SEEN], obs, R, WEIGHTS)
    assert_allclose(srf.run_filter(filt, ENSEMBLE, DATA, 0.0).ensemble, expected, atol=1e-9)


@pytest.mark.slow
def test_the_localized_score_is_least_where_the_error_is():
    experiment, ring = srf.experiments.lorenz96(600), np.arange(40)

    def study(half_width):
        loc = srf.Localization(ring, ring, half_width, srf.Periodic(40), np.inf)
        filt = srf.EnsembleFilter(experiment.model, srf.ETKF(), 1.03, loc)
        truth, data, ensemble, _ = experiment.simulate(jax.random.key(0), 10)
        run = srf.run_filter(filt, ensemble, data, 0.0)
        stats = jax.tree.map(lambda x: np.asarray(x)[120:], run.innovations)
        densities = norm.logpdf(stats.residual, scale=np.sqrt(stats.variance))
        assert_allclose(stats.marginal_log_likelihood, densities.sum(axis=1))
        return np.sqrt(np.mean((run.mean - truth)[120:] ** 2)), -densities.mean()

    errors, scores = np.transpose([study(width) for width in (1.0, 3.0, 9.0, 100.0)])
    assert errors.argmin() == scores.argmin() == 2
    assert errors.min() < 0.24
