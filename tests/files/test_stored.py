"""Files of every format keep opening. Never rewrite them: add a new format beside them."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf.files import load_checkpoint, load_results, resumable_run, resumable_study

STORED = Path(__file__).parent / "stored"


def test_a_stored_state_opens_and_goes_on():
    state = load_checkpoint(STORED / "state-1.ckpt")
    np.testing.assert_array_equal(state.ensemble.state, [[-1], [0], [1]])
    np.testing.assert_array_equal(state.ensemble.constants["rate"], [1, 2, 3])
    assert (state.time, state.cycle, state.status.ok) == (0.5, 0, True)
    assert state.key == jax.random.key(7)

    _, info = srf.EnsembleFilter(None, srf.DEnKF()).assimilate(state, [1.0], 4.0)
    np.testing.assert_allclose(jax.tree.leaves(info.mean)[1], 2.2)


def test_a_stored_study_opens():
    study = load_checkpoint(STORED / "study-1.ckpt")
    np.testing.assert_array_equal(study.rmse, [0.25, 0.75, np.nan])
    assert study.estimate().mean == 0.5
    assert study.members == 3
    assert "1 of 3 failed, first at cycle 4: the forecast" in str(study.status)


def test_a_stored_resumable_run_opens():
    state = load_checkpoint(STORED / "run-1.ckpt")
    assert (state.time, state.cycle) == (1.5, 2)
    np.testing.assert_allclose(state.ensemble.mean(), 0.2)


@pytest.mark.parametrize("name", ["results-1.nc", "results-1.csv"])
def test_stored_results_open(name):
    # A prior of mean 0 and variance 1 met y = 1 with R = 4, and then nothing.
    level = load_results(STORED / name).sel(variable="level", observation="level")
    np.testing.assert_allclose(level["mean"], [0.2, 0.2])
    np.testing.assert_allclose(level["spread"] ** 2, [0.8, 0.8])
    np.testing.assert_array_equal(level["observed"], [1, np.nan])
    np.testing.assert_array_equal(level["model_time"], [0, 1.5])
    assert level["time"][1] == np.datetime64("2024-02-01T12:00")


@pytest.mark.slow
def test_an_interrupted_run_goes_on_with_a_warning_that_its_code_is_unchecked(tmp_path):
    path = shutil.copy(STORED / "interrupted-run-1.ckpt", tmp_path)
    assert load_checkpoint(path).cycle == 2
    with pytest.warns(UserWarning, match="another version of jaxsrf or JAX"):
        run = resumable_run(path, *interrupted_run(), every=2)
    expected = srf.run_filter(*interrupted_run())
    np.testing.assert_allclose(run.mean, expected.mean, atol=1e-6)
    np.testing.assert_allclose(run.log_likelihood, expected.log_likelihood, atol=1e-6)


@pytest.mark.slow
def test_an_interrupted_study_goes_on_unless_its_numbers_differ(tmp_path):
    path = shutil.copy(STORED / "interrupted-study-1.ckpt", tmp_path)
    assert len(load_checkpoint(path).rmse) == 2
    with pytest.raises(ValueError, match="the filter has changed"):
        resumable_study(path, *interrupted_study(inflation=1.2))
    with pytest.warns(UserWarning, match="another version of jaxsrf or JAX"):
        study = resumable_study(path, *interrupted_study(), every=2)
    expected = srf.monte_carlo(*interrupted_study())
    np.testing.assert_allclose(study.rmse, expected.rmse, atol=1e-6)


def interrupted_study(inflation=1.1):
    twin = srf.experiments.lorenz96(4, size=6)
    return (
        srf.EnsembleFilter(twin.model, inflation=inflation),
        twin,
        4,
        4,
        jax.random.key(3),
    )


def interrupted_run():
    model = srf.ODEModel(srf.models.lorenz96(), steps=1)
    data = srf.Observations(np.arange(4) / 16, np.arange(16.0).reshape(4, 4) % 3, 1.0)
    filt = srf.EnsembleFilter(model, srf.Stochastic(), 1.125)
    return filt, np.arange(12.0).reshape(3, 4) % 5, data, None, jax.random.key(3)


def test_a_state_of_version_2_opens_and_goes_on():
    # A prior of mean 0 and variance 1 met y = 1 with R = 4.
    for name, filt in [
        ("ensemble", srf.EnsembleFilter(None, quality_control=srf.Reject())),
        ("kalman", srf.KalmanFilter(lambda state, t0, t1, key: state)),
    ]:
        state = load_checkpoint(STORED / f"{name}-2.ckpt")
        _, info = filt.assimilate(state, [1.0], 4.0)
        np.testing.assert_allclose([info.mean, info.spread**2], [[1 / 3], [2 / 3]])
