"""Records from NetCDF, xarray and pandas."""

import datetime
from pathlib import Path

import cftime
import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxsrf.files import read_observations

DATES = pd.to_datetime(["2024-02-28", "2024-03-01", "2024-03-04"])
VALUES = [[1.5, 10], [np.nan, 20], [2.5, 30]]
FRAME = pd.DataFrame(VALUES, DATES, ["temp", "flow"])


def write(path, stored, attrs=None, times=(0, 2, 5), form="NETCDF4", **time_attrs):
    """A file whose stored numbers and attributes are exactly these."""
    attrs = dict(attrs or {})
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("n", len(times))
        time = file.createVariable("when", "f8", ["n"])
        time.setncatts({"units": "days since 2000-02-28"} | time_attrs)
        time[:] = times
        x = file.createVariable(
            "x", stored.dtype, ["n"], fill_value=attrs.pop("_FillValue", None)
        )
        x.set_auto_maskandscale(False)
        x.setncatts(attrs)
        x[: len(stored)] = stored
    return path


PACKED = {"scale_factor": 0.5, "add_offset": 100.0}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, 2, -999]), {"_FillValue": -999}, [1, 2]),
        (np.float32([1, 2, -9.9]), {"missing_value": np.float32(-9.9)}, [1, 2]),
        (np.int16([1, -4, 7]), PACKED | {"_FillValue": 7}, [100.5, 98]),
        (np.int16([1, -4, 7]), PACKED | {"valid_range": np.int16([-4, 6])}, [100.5, 98]),
        (np.int16([1, -4, 7]), PACKED | {"valid_max": 101.0}, [100.5, 98]),
        (np.float64([1, 2, -1]), {"valid_min": 0.0}, [1, 2]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "valid_max": np.int8(-2)}, [1, 200]),
        (np.float32([1, 2]), {}, [1, 2]),  # the last was never written
        (np.int16([1, -4]), PACKED, [100.5, 98]),
    ],
)
def test_netcdf_is_unpacked_and_masked_as_cf_says(tmp_path, form, stored, attrs, expected):
    path = write(tmp_path / "a.dat", stored, attrs, form=form)
    data = read_observations(path, 1.0, time_unit="hours")
    np.testing.assert_array_equal(data.values[:, 0], [*expected, np.nan])
    np.testing.assert_array_equal(data.times, [0, 48, 120])
    assert (data.names, data.origin, data.calendar) == (("x",), "2000-02-28T00:00:00", None)


@pytest.mark.parametrize(
    ("calendar", "february", "year"),
    [
        ("standard", 29, 365.25),
        ("noleap", 28, 365),
        ("360_day", 30, 360),
        ("julian", 29, 365.25),
    ],
)
def test_times_follow_the_calendar(tmp_path, calendar, february, year):
    path = write(
        tmp_path / "a.nc", np.ones(3), units="days since 2000-03-01", calendar=calendar
    )
    data = read_observations(path, 1.0, time_unit="years", origin="2000-02-01")
    np.testing.assert_allclose(
        data.times * year, february + np.array([0, 2, 5]), rtol=1e-14
    )
    assert data.calendar == (None if calendar == "standard" else calendar)


@pytest.mark.parametrize(
    ("units", "origin"),
    [
        ("hours since 2000-1-1 0:0:0 -6:00", "2000-01-01T06:00:00"),
        ("hours since 2500-01-01", "2500-01-01T00:00:00"),
        ("hours since 1000-01-01", "1000-01-01T00:00:00"),
        ("hours", None),
    ],
)
def test_time_units_are_converted(tmp_path, units, origin):
    path = write(tmp_path / "a.nc", np.ones(3), units=units)
    data = read_observations(path, 1.0, time="WHEN", time_unit="minutes")
    np.testing.assert_array_equal(data.times, [0, 120, 300])
    assert data.origin == origin


def test_months_since_a_date_are_taken_only_as_they_are(tmp_path):
    path = write(tmp_path / "a.nc", np.ones(3), units="months since 2000-01-01")
    with pytest.raises(ValueError, match="no fixed length"):
        read_observations(path, 1.0, time_unit="days")
    assert read_observations(path, 1.0, time_unit="months").times.tolist() == [0, 2, 5]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_netcdf_file_that_is_cut_short_is_refused(tmp_path, form):
    path = write(tmp_path / "a.nc", np.ones(99), times=range(99), form=form)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"a\.nc is cut short"):
        read_observations(path, 1.0, time_unit="days")


def test_a_vast_netcdf_variable_is_refused_before_it_is_read(tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", np.ones(3)), "a") as file:
        file.createDimension("cell", 10**10)
        file.createVariable("vast", "f8", ["n", "cell"], chunksizes=(1, 1000))
    with pytest.raises(ValueError, match="but the limits are"):
        read_observations(tmp_path / "a.nc", 1.0, time_unit="days")
    assert read_observations(tmp_path / "a.nc", 1.0, None, "x", None, "days").names == (
        "x",
    )


@pytest.mark.parametrize(
    ("name", "variable"),
    [("SOI_Darwin.nc", "SOI_Darwin"), ("A1B_north_america.nc", "air_temperature")],
)
def test_real_files_are_read_as_the_netcdf_library_reads_them(name, variable):
    path = Path(iris_sample_data.path) / name
    data = read_observations(path, 1.0, time_unit="days")
    with netCDF4.Dataset(path) as file:
        values, time = file[variable][:].filled(np.nan), file["time"]
        dates = cftime.num2date(time[:].data, time.units, time.calendar)
    np.testing.assert_array_equal(data.values, values.reshape(len(values), -1))
    np.testing.assert_array_equal(data.times, (dates - dates[0]) / datetime.timedelta(1))
    assert data.origin == dates[0].isoformat()


def test_each_station_of_a_variable_is_a_column(tmp_path):
    dataset = xr.Dataset(
        {
            "flow": (
                ("site", "time"),
                np.transpose(VALUES),
                {"ancillary_variables": "flag"},
            ),
            "flag": ("time", [0, 0, 1]),
            "height": ("site", [3.0, 4.0]),
        },
        {"time": DATES, "label": ("site", ["Oslo", "Bergen"])},
    )
    dataset.to_netcdf(tmp_path / "a.nc")
    for source in dataset, dataset["flow"], tmp_path / "a.nc":
        data = read_observations(source, 1.0, time_unit="days")
        np.testing.assert_array_equal(data.values, VALUES)
        assert data.names == ("flow[Oslo]", "flow[Bergen]")
    data = read_observations(
        dataset, 1.0, columns=["flow[bergen]", "FLAG"], time_unit="days"
    )
    np.testing.assert_array_equal(data.values, [[10, 0], [20, 0], [30, 1]])
    with pytest.raises(ValueError, match="no coordinate that is marked"):
        read_observations(xr.DataArray(VALUES), 1.0)


SOURCES = {
    "index of dates": FRAME,
    "column of dates": FRAME.reset_index(),
    "filtered rows": FRAME.reset_index().set_axis([3, 5, 9]),
    "nanoseconds": FRAME.set_axis(DATES.as_unit("ns")),
    "time zone": FRAME.tz_localize("UTC").tz_convert("America/Lima"),
    "periods": FRAME.to_period("D"),
    "Python's dates": FRAME.set_axis(DATES.date),
    "text": FRAME.set_axis(DATES.strftime("%d %b %Y")).astype(str),
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(object),
    "dataset": FRAME.to_xarray(),
    "dataset of text": FRAME.set_axis(DATES.strftime("%Y-%m-%d")).to_xarray(),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_pandas_and_xarray_objects_keep_names_and_dates(source):
    data = read_observations(source, 1.0, time_unit="days")
    np.testing.assert_array_equal(data.times, [0, 2, 5])
    np.testing.assert_array_equal(data.values, VALUES)
    assert (data.names, data.origin) == (("temp", "flow"), "2024-02-28T00:00:00")


def test_a_series_is_timed_by_its_index():
    series = pd.Series(np.float32([1, -999.9]), [1900, 1901])
    data = read_observations(series, 1.0, fill_value=-999.9)
    np.testing.assert_array_equal(data.times, [1900, 1901])
    np.testing.assert_array_equal(data.values, [[1], [np.nan]])
    durations = pd.Series([1.0, 2.0], pd.to_timedelta([30, 90], "min"))
    assert read_observations(durations, 1.0, time_unit="h").times.tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        (FRAME.assign(flow=[1, "high", 3]), ValueError, "Row 1 .*column 'flow': 'high'"),
        (FRAME.set_axis([DATES[0], pd.NaT, DATES[2]]), ValueError, "Row 1 .*not a time"),
        (FRAME.iloc[:0], ValueError, "needs a row"),
        (np.ones((3, 2)), TypeError, "source must be a path"),
        ("absent.csv", FileNotFoundError, "absent.csv"),
    ],
)
def test_a_faulty_source_is_refused_with_its_cause(source, error, message):
    with pytest.raises(error, match=message):
        read_observations(source, 1.0, time_unit="days")


@pytest.mark.filterwarnings("error")
def test_an_unnamed_index_that_could_be_the_time_is_refused():
    frame = pd.DataFrame({"cases": [3, 8, 20], "deaths": [0, 1, 2]}, [2001, 2002, 2003])
    with pytest.raises(ValueError, match=r"from 2001 to 2003.*'cases' could be the time"):
        read_observations(frame, 1.0)
    assert read_observations(frame.rename_axis("time"), 1.0).times[0] == 2001
    assert read_observations(frame, 1.0, time="cases").times[0] == 3
    assert read_observations(frame.reset_index(drop=True), 1.0).times[0] == 3
