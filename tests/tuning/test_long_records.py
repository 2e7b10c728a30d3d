import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsrf as srf
from tests.support.compilations import count_compilations
from tests.support.walks import exact_filter, stay, walk

pytestmark = pytest.mark.slow

MEMBERS = np.array([[-1.0], [0.0], [1.0]])


def noise(filt):
    return filt.model_noise


def noisy_walk(times, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(0, 0.5, times)) + rng.normal(size=times)


def record_of(values):
    return srf.Record(
        srf.Observations(np.arange(len(values)), values[:, None], 1.0), MEMBERS
    )


def likeliest_noise(values):
    level = UnobservedComponents(values, "local level", loglikelihood_burn=0)
    level.ssm.initialize_known(np.zeros(1), np.ones((1, 1)))
    grid = np.geomspace(1e-5, 1, 1500)
    return grid[np.argmax([level.loglike(np.array([1.0, Q])) for Q in grid])]


def tune_noise(values, key, start=3.0, **options):
    filt = exact_filter(variance=start)
    return srf.tune(filt, record_of(values), 3, key, noise, realizations=1, **options)


@pytest.mark.long
def test_a_long_record_is_judged_on_a_stretch_that_tuning_never_saw(key):
    _, data, ensemble, _ = walk(200).simulate(key, 4)
    altered = srf.Observations(
        data.times, data.values + 5.0 * (data.times > 160)[:, None], 1.0
    )
    first, second = (
        srf.tune(exact_filter(variance=2.0), srf.Record(d, ensemble), 4, key, noise)
        for d in (data, altered)
    )
    assert first.values == second.values
    assert second.after.loss > first.after.loss + 0.1


def test_a_long_record_is_tuned_to_the_peak_of_its_exact_likelihood(key):
    # So slow a walk is remembered for longer than a window lasts.
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(0, 0.02, 400)) + rng.normal(size=400)
    tuned = tune_noise(values, key, start=0.01, holdout=0)
    assert_allclose(tuned.filter.model_noise.variance, likeliest_noise(values), rtol=0.02)


@pytest.mark.long
def test_a_gap_is_not_taken_for_convergence_and_new_data_compile_nothing(key):
    values = noisy_walk(1000)
    values[:450] = np.nan
    tuned = tune_noise(values, key)
    expected = likeliest_noise(values[:800])
    assert_allclose(tuned.filter.model_noise.variance, expected, rtol=0.02)
    with count_compilations() as compiled:
        tune_noise(noisy_walk(1000, seed=1), key, start=1.0)
    assert compiled == []


def test_held_out_rows_with_no_observations_judge_nothing(key):
    values = noisy_walk(1000)
    values[800:] = np.nan
    tuned = tune_noise(values, key)
    assert tuned.before.loss > tuned.after.loss > 1
    assert "no observation was held out" in str(tuned)


def test_values_that_the_held_out_rows_refute_are_not_kept(key):
    values = noisy_walk(1000)
    values[:800] += np.cumsum(np.random.default_rng(1).normal(0, 3, 800))[::-1] - 3
    values[800:] += values[799] - values[800]
    tuned = tune_noise(values, key, start=0.25)
    assert tuned.values["model_noise.variance"] > 5
    assert tuned.after.loss > tuned.before.loss
    assert not tuned.improved
    assert tuned.confidence < 0.01
    assert tuned.filter.model_noise.variance == 0.25


@pytest.mark.long
def test_an_instrument_that_starts_late_is_tuned(key):
    rng = np.random.default_rng(1)
    values = np.cumsum(rng.normal(0, 0.5, (4000, 1)), 0) + rng.normal(0, [1, 2], (4000, 2))
    values[:2200, 1] = np.nan
    data = srf.Observations(np.arange(4000), values, 1.0, observe=[0, 0])
    filt = srf.EnsembleFilter(
        stay, model_noise=srf.SquareRootNoise(0.25), R_scale=np.ones(2)
    )
    tuned = srf.tune(
        filt, srf.Record(data, MEMBERS), 3, key, lambda f: f.R_scale, realizations=1
    )
    assert_allclose(tuned.filter.R_scale, [1, 4], rtol=0.15)


class Damped(eqx.Module):
    kept: float

    def __call__(self, state, t0, t1, key):
        return self.kept * state


@pytest.mark.long
def test_a_loss_that_looks_ahead_does_not_see_the_held_out_rows(key):
    filt = srf.EnsembleFilter(Damped(0.5), model_noise=srf.SquareRootNoise(0.25))
    options = {"loss": srf.losses.forecast_error(3), "realizations": 1, "steps": 8}
    values = noisy_walk(200)
    first, second = (
        srf.tune(filt, record_of(v), 3, key, lambda f: f.model, **options)
        for v in (values, values + 60 * (np.arange(200) >= 160))
    )
    assert first.values == second.values != first.start
