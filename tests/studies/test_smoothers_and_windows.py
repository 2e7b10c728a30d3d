"""Studies and tuning of a smoother, and with `analysis_times`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.walks import stay, walk

TWIN = walk(24, burn_in=6)
FILTER = srf.EnsembleFilter(stay, model_noise=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lag", "every"),
    [(2, 3), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, 1), (0, 2)])],
)
@pytest.mark.long
def test_a_realization_is_the_smoothers_run_on_its_simulation(lag, every, key):
    times = None if every == 1 else TWIN.times[every - 1 :: every]
    study = srf.monte_carlo(
        FILTER, TWIN, 6, 2, key, series=True, lag=lag, analysis_times=times
    )
    truth, data, ensemble, own = TWIN.simulate(key, 6, realization=1)
    run = srf.run_smoother(FILTER, ensemble, data, lag, 0, own, analysis_times=times)
    errors = np.sqrt(np.mean((run.mean - truth[every - 1 :: every]) ** 2, axis=1))
    complete = errors[: len(errors) - lag]
    assert_allclose(study.series["rmse"][1], complete, atol=1e-12)
    assert_allclose(study.rmse[1], complete[6 // every :].mean())


@pytest.mark.slow
@pytest.mark.long
def test_a_smoother_with_windows_is_tuned_to_the_true_noise(key):
    filt = srf.EnsembleFilter(stay, model_noise=2.0)
    twin = walk(120)
    options = {
        "lag": 2,
        "analysis_times": twin.times[1::2],
        "steps": 40,
        "realizations": 16,
    }
    tuned = srf.tune(
        filt, twin, 100, key, lambda f: f.model_noise, srf.losses.rmse, **options
    )
    assert_allclose(tuned.filter.model_noise.variance, 0.25, rtol=0.3)
    assert tuned.after.rmse < 0.5  # the best filter scores 0.55


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": -1}, "lag must be at least 0"),
        ({"lag": 18}, "leaves none of 24 cycles"),
        ({"analysis_times": [2.5, 24]}, "holds 2.5, but must be among the twin's times"),
    ],
)
def test_a_bad_lag_or_window_is_named(options, message, key):
    with pytest.raises(ValueError, match=message):
        srf.monte_carlo(FILTER, TWIN, 6, 2, key, **options)


@pytest.mark.slow
def test_a_checkpoint_of_a_smoothers_study_is_not_taken_for_a_filters(key, tmp_path):
    arguments = tmp_path / "study.ckpt", FILTER, TWIN, 6, 2, key
    srf.files.resumable_study(*arguments, lag=2)
    with pytest.raises(ValueError, match="has changed"):
        srf.files.resumable_study(*arguments)
