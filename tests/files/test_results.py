"""Results as datasets, and as NetCDF and CSV files."""

import csv
import dataclasses
import re

import jax
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from jaxsrf.files import load_results, read_observations, save_results, to_dataset
from tests.support.drift import MODEL, problem, study_problem
from tests.support.linear import kalman_filter

LABELS = {"names": ["hare", "lynx"], "origin": "2024-02-28T00:00:00", "time_unit": "days"}
SAVE = srf.Save(ensembles=True, quantiles=(0.1, 0.9), fn=lambda info: info.prior[0])


@pytest.fixture(scope="module")
def run():
    return srf.run_filter(**problem(), save=SAVE)


@pytest.fixture(scope="module")
def results(run):
    def nested(x):
        return srf.Augmented({"u": x, "v": x[..., None] * np.ones(3)}, {"rate": x[..., 0]})

    fields = "mean", "spread", "quantiles", "ensembles"
    arguments = problem()
    return {
        "run": run,
        "pytree": dataclasses.replace(run, **{f: nested(getattr(run, f)) for f in fields}),
        "forecast": srf.forecast(arguments["filt"], run.state, [3.0, 4.5]),
        "kalman": kalman_filter(MODEL, np.zeros(2), 1.0, arguments["data"]),
        "study": srf.monte_carlo(**study_problem()),
    }


def record(**labels):
    return problem(**LABELS | labels)["data"]


def test_a_run_is_labelled_with_the_names_and_dates_of_its_record(run):
    dataset = to_dataset(run, record())
    at = dataset.sel(
        time="2024-02-29T06:00", variable="lynx", observation="hare", level=0.9
    )
    assert at["model_time"] == 1.25
    assert at["mean"] == run.mean[5, 1]
    assert at["spread"] == run.spread[5, 1]
    assert at["quantiles"] == run.quantiles[5, 1, 1]
    assert at["ensembles"][3] == run.ensembles[5, 3, 1]
    assert at["observed"] == record().values[5, 0]
    assert at["innovation"] == run.innovations.residual[5, 0]
    assert at["obs_quantiles"] == run.obs_quantiles[5, 1, 0]
    assert dataset.attrs["log_likelihood"] == run.log_likelihood
    assert dataset.attrs["status"] == "ok"


def test_a_thinned_run_in_float32_meets_its_own_rows_of_the_record(run):
    data = srf.Observations(np.arange(24) / 10, np.arange(48.0).reshape(24, 2), 1.0)
    dataset = to_dataset(dataclasses.replace(run, times=np.float32(data.times[1::2])), data)
    np.testing.assert_array_equal(dataset["time"], data.times[1::2])
    np.testing.assert_array_equal(dataset["observed"], data.values[1::2])


@pytest.mark.slow
def test_each_leaf_of_a_pytree_keeps_its_shape_unless_names_flatten_it(run, results):
    dataset = to_dataset(results["pytree"])
    assert dataset["v_quantiles"].dims == ("time", "level", "v_axis0", "v_axis1")
    np.testing.assert_array_equal(dataset["rate_mean"], run.mean[:, 0])
    named = to_dataset(results["pytree"], names=list("abcdefgh"))
    np.testing.assert_array_equal(named["mean"].sel(variable="f"), run.mean[:, 1])
    assert "rate_mean" in named
    assert "rate_mean" not in to_dataset(results["pytree"], names=list("abcdefghi"))


def test_a_study_keeps_every_score(results):
    study, dataset = results["study"], to_dataset(results["study"])
    np.testing.assert_array_equal(dataset["rmse"], study.rmse)
    np.testing.assert_array_equal(
        dataset["first_member"], study.statistics["=first, member"]
    )
    np.testing.assert_allclose(dataset["rmse_series"].mean("cycle"), study.rmse, rtol=1e-14)
    assert dataset.attrs["members"] == study.members


@pytest.mark.parametrize("suffix", [".nc", ".CSV"])
@pytest.mark.parametrize("kind", ["run", "pytree", "forecast", "kalman", "study"])
@pytest.mark.parametrize(
    "labels",
    [None, {}, {"calendar": "360_day", "time_unit": "years"}, {"origin": None}],
    ids=["bare", "dates", "calendar", "numbers"],
)
def test_saved_results_load_exactly(tmp_path, results, kind, suffix, labels):
    path, data = tmp_path / f"out{suffix}", None if labels is None else record(**labels)
    save_results(path, results[kind], data)
    same = xr.testing.assert_identical if suffix == ".nc" else xr.testing.assert_equal
    same(load_results(path), to_dataset(results[kind], data))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("labels", "last"),
    [
        ({}, "2024-03-01 18:00:00"),
        ({"time_unit": "weeks"}, "2024-03-18 06:00:00"),
        ({"time_unit": "years", "calendar": "360_day"}, "2026-11-28 00:00:00"),
    ],
)
def test_netcdf_follows_cf_for_other_programs(tmp_path, run, labels, last):
    save_results(tmp_path / "out.nc", run, record(**labels))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        time = file["time"]
        assert str(netCDF4.num2date(time[-1], time.units, time.calendar)) == last
        assert (file.Conventions, file.jaxsrf_format) == ("CF-1.11", 1)
        assert "variable_name" in file["mean"].coordinates
        for name, variable in file.variables.items():
            assert {"long_name", "standard_name"} & set(variable.ncattrs())
            if name in file.dimensions:
                assert variable.dtype.kind in "fi"
                assert "_FillValue" not in variable.ncattrs()


def test_csv_is_a_plain_table_for_other_programs(tmp_path, run):
    save_results(tmp_path / "out.csv", run, record())
    frame = pd.read_csv(tmp_path / "out.csv", parse_dates=["time"])
    np.testing.assert_allclose(frame["quantiles[0.1][lynx]"], run.quantiles[:, 0, 1], 1e-12)
    assert frame["time"].iloc[-1] == pd.Timestamp("2024-03-01 18:00")
    again = read_observations(
        tmp_path / "out.csv", 1.0, columns="mean[hare]", time_unit="d"
    )
    np.testing.assert_array_equal(again.times, run.times)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_a_users_text_stays_text(tmp_path, run, suffix):
    names, path = ['=1+1;=2,@3\t+4\n-5 =6"', "θ [%41]  "], tmp_path / f"out{suffix}"
    save_results(path, run, record(names=names))
    assert list(load_results(path)["variable"].values) == names
    if suffix == ".csv":
        for separator in ",;\t ":
            with path.open(encoding="utf-8-sig") as file:
                header = next(csv.reader(file, delimiter=separator))
            assert not any(cell.startswith(("=", "+", "-", "@")) for cell in header)


def test_foreign_newer_and_cut_files_are_refused_by_name(tmp_path, run):
    def refused(path, message):
        with pytest.raises(ValueError, match=f"{re.escape(path.name)}.*{message}"):
            load_results(path)

    table, netcdf = tmp_path / "out.csv", tmp_path / "out.nc"
    table.write_text("t,x\n0,1\n")
    xr.Dataset({"x": 1}).to_netcdf(netcdf)
    for path in table, netcdf:
        refused(path, "not written by save_results")
        save_results(path, run)
    table.write_text(table.read_text().replace(",1\n", ",2\n"))
    with netCDF4.Dataset(netcdf, "a") as file:
        file.jaxsrf_format = 2
    for path in table, netcdf:
        refused(path, "format version 2")
        path.write_bytes(path.read_bytes()[:-30])
        refused(path, "cut short")


def test_mistakes_are_refused_before_anything_is_written(tmp_path, run, results):
    path, batch = tmp_path / "out.nc", jax.tree.map(lambda x: x[None], run)
    narrow = srf.Observations([0.0], [[1.0]], 1.0)
    for arguments, names, message in [
        ((tmp_path / "out.xlsx", run), None, "must end in .nc"),
        ((tmp_path / "absent" / "out.nc", run), None, "no folder"),
        ((path, run.state), None, "result must be a Run"),
        ((path, batch), None, "is a batch"),
        ((path, run, narrow), None, "data has 1 columns"),
        ((path, run), ["a"], "names has 1 entries, but the state has 2"),
        ((path, run), ["a", "a"], "'a' twice"),
        ((path, results["study"]), ["a"], "only scores"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            save_results(*arguments, names=names)
    assert not list(tmp_path.iterdir())
