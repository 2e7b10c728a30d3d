"""Files of every format keep opening. Never rewrite them: add a new format beside them."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxsrf as srf
from jaxsrf._cli.group import jaxsrf as command
from jaxsrf.files import load_checkpoint, load_results, resumable_run, resumable_study
from tests.support import released

close = functools.partial(np.testing.assert_allclose, atol=1e-6)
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


def _names(pattern):
    return sorted(str(path.relative_to(STORED)) for path in STORED.glob(f"*/{pattern}"))


def _copy(name, folder):
    return shutil.copy(STORED / name, folder), Path(name).stem.partition("-")[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", _names("run-*.ckpt"))
def test_each_releases_interrupted_run_ends_as_an_unbroken_one(name, tmp_path):
    (path, job), reports = _copy(name, tmp_path), []
    with pytest.raises(ValueError, match="the ensemble has changed"):
        released.run(path, job, ensemble=released.MEMBERS + 1)
    with pytest.warns(UserWarning, match="another version"):
        run = released.run(path, job, progress=lambda done, _: reports.append(done))
    assert reports == [2, 4, 6]
    if job == "kalman":  # whose first rows took a RelativeError from the readings
        own = released.RUNS[job]()
        rest = srf.run_filter(own["filt"], load_checkpoint(STORED / name), own["data"][2:])
        jax.tree.map(close, (run.mean[2:], run.spread[2:]), (rest.mean, rest.spread))
        return
    expected = released.run(None, job)
    for field in "mean", "spread", "log_likelihood", "obs_weight", "quantiles":
        jax.tree.map(close, getattr(run, field), getattr(expected, field))


@pytest.mark.slow
@pytest.mark.parametrize("name", _names("study-*.ckpt"))
def test_each_releases_interrupted_study_ends_as_an_unbroken_one(name, tmp_path):
    path, job = _copy(name, tmp_path)
    assert len(load_checkpoint(path).spread) == 2
    with pytest.raises(ValueError, match="key or first has changed"):
        released.study(path, job, key=jax.random.key(4))
    with pytest.warns(UserWarning, match="another version"):
        study = released.study(path, job)
    jax.tree.map(close, study, released.study(None, job, batch_size=2))


@pytest.mark.slow
def test_a_released_benchmark_goes_on(tmp_path):
    path, _ = _copy("85542ca/benchmark.ckpt", tmp_path)
    with pytest.raises(ValueError, match="the filter, in the cell 'DEnKF'"):
        released.benchmark(path, inflation=1.25)
    with pytest.warns(UserWarning, match="another version"):
        table = released.benchmark(path)
    close(table.rmse, released.benchmark(None).rmse)


@pytest.mark.slow
def test_a_released_tuned_cell_comes_back_untouched(tmp_path):
    path, _ = _copy("85542ca/tuned.ckpt", tmp_path)
    first = {"DEnKF": released.plain()}, {"damped": released.twin()}, 5, 4, released.key()
    with pytest.raises(ValueError, match="realizations or tune"):
        srf.benchmark(*first, {"steps": 2, "realizations": 2}, checkpoint=path)
    with pytest.warns(UserWarning, match="another version"):
        table = srf.benchmark(*first, {"steps": 1, "realizations": 2}, checkpoint=path)
    assert list(table.cell().tuned) == ["inflation.factor"]
    assert Path(path).read_bytes() == (STORED / "85542ca/tuned.ckpt").read_bytes()


def test_a_released_calibration_goes_on():
    path = STORED / "85542ca/calibration.ckpt"
    with pytest.raises(ValueError, match="scheme has changed"):
        load_checkpoint(path, like=released.calibration(iterations=2))
    with pytest.warns(UserWarning, match="another version"):
        loop = load_checkpoint(path, like=released.calibration())
    assert loop.rounds == 1
    jax.tree.map(close, loop.ask(), released.told(released.calibration()).ask())


@pytest.mark.slow
def test_a_released_analysis_state_goes_on_and_its_table_is_todays(tmp_path):
    (old := tmp_path / "old").mkdir()
    shutil.copy(STORED / "85542ca/state.nc", old)
    released.analysis(tmp_path, "first")
    tables = tmp_path / "first/observations.csv", STORED / "85542ca/observations.csv"
    pd.testing.assert_frame_equal(*map(pd.read_csv, tables))
    second, expected = (
        released.analysis(x, "second").observations for x in (old, tmp_path)
    )
    pd.testing.assert_frame_equal(second, expected)
    assert second["analysis"][0] != pytest.approx(pd.read_csv(tables[0])["analysis"][0])


@pytest.mark.slow
@pytest.mark.parametrize("release", ["10735b7", "85542ca"])
def test_each_releases_results_open_as_todays_do(release, tmp_path):
    for name, (result, data) in released.results(False).items():
        for stored in (STORED / release).glob(f"{name}.[nc][cs]*"):
            srf.files.save_results(tmp_path / stored.name, result, data)
            found, expected = load_results(stored), load_results(tmp_path / stored.name)
            assert dict(found.dtypes) == dict(expected.dtypes), stored.name
            # The releases summed a hindcast's CRPS at other levels of each member's error.
            summed = [x for x in ("crps", "open_loop_crps") if name == "hindcast"]
            xr.testing.assert_allclose(found[summed], expected[summed], rtol=2e-3)
            xr.testing.assert_allclose(
                found.drop_vars(summed), expected.drop_vars(summed), atol=1e-6
            )


def _paths(value, path=""):
    if not isinstance(value, dict):
        return {path}
    return {each for name, item in value.items() for each in _paths(item, f"{path}/{name}")}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", _names("*.json"))
def test_the_commands_json_keeps_every_key_of_each_release(name):
    line = f"{released.COMMANDS[Path(name).stem]} --json"
    found = json.loads(CliRunner().invoke(command, line).stdout)
    assert _paths(json.loads((STORED / name).read_text())) <= _paths(found)
