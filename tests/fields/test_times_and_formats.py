"""The time of an analysis, and observations in the formats that they are distributed in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from jaxsrf.files._fields.formats import depth_at, potential_temperature
from tests.support.ocean import as_files, ocean, stations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEA, ROW = ocean()[["ssh", "temp"]], stations()[:1]


@pytest.mark.parametrize(
    ("times", "asked"),
    [
        ({"time": ("time", [0, 6], {"units": "hours since 2020-01-15"})}, "2020-01-15T06"),
        (
            {
                "time": (
                    "time",
                    [58.5, 59.5],
                    {"units": "days since 0001-01-01", "calendar": "360_day"},
                )
            },
            "0001-02-30",
        ),
        (
            {"time": ("time", np.array(["2020-01-14", "2020-01-15"], "M8[s]"))},
            pd.Timestamp("2020-01-15"),
        ),
        (
            {"xtime": ("time", [b"2020-01-15_00:00:00  ", b"2020-01-15_06:00:00  "])},
            "2020-01-15 06:00",
        ),
        (
            {"time": ("time", [20200115.0, 20200115.25], {"units": "day as %Y%m%d.%f"})},
            "2020-01-15T06",
        ),
        ({"time": ("time", [1825.0, 3650], {"units": "days"})}, 3650),
        ({}, 1),
    ],
)
def test_one_of_several_times_is_analysed_and_the_other_stays(times, asked):
    members = xr.concat([SEA + 1, SEA], "time").assign(times)
    with pytest.raises(ValueError, match=r"has 2 times along 'time'.*time="):
        srf.analyse_fields(members, ROW)
    with pytest.raises(ValueError, match="no one of them is 1999"):
        srf.analyse_fields(members, ROW, time="1999-01-01")
    found = srf.analyse_fields(members, ROW, time=asked).ensemble.temp
    np.testing.assert_array_equal(found[0], members.temp[0])
    np.testing.assert_allclose(found[1], srf.analyse_fields(SEA, ROW).ensemble.temp)


def test_a_member_from_another_time_is_left_out_but_a_climatology_is_not(tmp_path):
    def at(*days):
        members = SEA.assign_coords(Time=("member", list(days), {"units": "days"}))
        return as_files(members, tmp_path / "in"), ROW, None, tmp_path / "out"

    assert srf.analyse_fields(*at(1, 2, 3, 4, 5, 6)).members == 6
    with pytest.warns(UserWarning, match="m5.nc has the time 2 days, and not 3 days"):
        assert srf.analyse_fields(*at(3, 3, 3, 3, 3, 2)).members == 5
    assert not (tmp_path / "out" / "m5.nc").exists()
    with pytest.raises(ValueError, match="Half of the members are at 3 days"):
        srf.analyse_fields(*at(3, 3, 3, 2, 2, 2))
    with pytest.raises(ValueError, match="time is 4, but the members are at 3 days"):
        srf.analyse_fields(*at(3, 3, 3, 3, 3, 3), time=4)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["2024-01-15T14:00", "2024-01-15T21:00"]},
        {"date": ["15.01.2024", "17.01.2024"]},
        {"date": [20240115, 20240715]},
        {"date": ["2024-01-15"] * 2, "time": ["11:00", "02:00"]},
        {"time": ["2024-01-15T20:00+08:00", "2024-01-15T12:00+08:00"]},
        {"year": 2024, "month": [1, 7], "day": 15},
    ],
)
def test_a_row_from_another_time_is_left_out(columns):
    table, noon = pd.concat([ROW, ROW]).assign(**columns), "2024-01-15T12"
    dated = SEA.assign_coords(time=np.datetime64(noon, "s"))
    for members, options in (dated, {}), (SEA, {"time": noon}):
        with pytest.warns(UserWarning, match="1 of 2 rows lie over 3 hours"):
            fates = srf.analyse_fields(members, table, **options).observations.fate
        assert fates.tolist() == ["assimilated", "other time"]
    assert set(srf.analyse_fields(dated, table, window=9000).observations.fate) == {
        "assimilated"
    }
    with pytest.raises(ValueError, match="members have none to compare"):
        srf.analyse_fields(SEA, table)


def test_the_members_interval_takes_the_rows_within_it():
    time = "time", [15.0], {"units": "days since 2024-01-01", "bounds": "ends"}
    members = SEA.expand_dims("time").assign(time=time, ends=(("time", "two"), [[0.0, 31]]))
    table = pd.concat([ROW, ROW]).assign(time=["2024-01-30T00:00", "2024-02-02T00:00"])
    fates = srf.analyse_fields(members, table, window=1).observations.fate
    assert fates.tolist() == ["assimilated", "other time"]


def test_the_seas_formulas_give_their_published_check_values():
    assert potential_temperature(10, 25, 10_000) == pytest.approx(8.4678516)
    assert depth_at(10_000, 30) == pytest.approx(9712.653, abs=7)  # by UNESCO (1983)


def rows_from(dataset, tmp_path, **options):
    dataset.to_netcdf(path := tmp_path / "observed.nc")
    return srf.analyse_fields(SEA, path, **options).observations


def test_argos_adjusted_values_and_flags_are_heeded(tmp_path):
    def by_level(values, **attrs):
        return ("N_PROF", "N_LEVELS"), values, attrs

    def flags(*words):
        return by_level(np.array([list(x) for x in words], "S1"))

    meaning = {"standard_name": "sea_water_temperature", "units": "degree_Celsius"}
    by_profile = {
        "DATA_MODE": "RDD",
        "POSITION_QC": "114",
        "JULD_QC": "111",
        "PLATFORM_NUMBER": "789",
    }
    argo = xr.Dataset(
        {k: ("N_PROF", np.array(list(x), "S1")) for k, x in by_profile.items()}
    ).assign(
        JULD=("N_PROF", [0.0] * 3, {"units": "days since 1950-01-01 00:00:00 UTC"}),
        LATITUDE=("N_PROF", [20.0] * 3),
        LONGITUDE=("N_PROF", [-30.0] * 3),
        PRES=by_level([[10.0, 50]] * 3),
        PRES_ADJUSTED=by_level([[20.0, 40]] * 3),
        TEMP=by_level([[15.0, 45]] * 3, **meaning),
        TEMP_ADJUSTED=by_level([[14.0, 13]] * 3),
        PRES_QC=flags("11", "44", "11"),
        PRES_ADJUSTED_QC=flags("  ", "13", "11"),
        TEMP_QC=flags("14", "44", "11"),
        TEMP_ADJUSTED_QC=flags("  ", "21", "11"),
    )
    rows = rows_from(argo, tmp_path, deviations={"TEMP": 0.3})
    used = rows[rows.fate != "flagged"]
    assert used.index.tolist() == [0, 2]
    np.testing.assert_allclose(
        used[["value", "depth (m)", "deviation"]], [[15, 9.9, 0.3], [14, 19.9, 0.3]], 5e-3
    )


@pytest.mark.parametrize("layout", ["points", "array", "contiguous", "indexed"])
def test_cf_profiles_are_read_in_each_layout(tmp_path, layout):
    value, depth, station = (
        np.array([288.0, 289, 287, 999]),
        [10.0, 50, 10, 50],
        [0, 0, 1, 1],
    )
    about = {
        "standard_name": "sea_water_potential_temperature",
        "units": "K",
        "ancillary_variables": "qc e",
    }
    qc = {
        "flag_values": [1, 2, 4],
        "flag_meanings": "good_data probably_good_data bad_data",
    }
    data = xr.Dataset(
        {
            "theta": ("obs", value, about),
            "qc": ("obs", [1, 2, 1, 4], qc),
            "e": (
                "obs",
                [0.5] * 4,
                {"standard_name": "sea_water_potential_temperature standard_error"},
            ),
            "z": ("obs", depth, {"units": "m", "positive": "down", "axis": "Z"}),
            "y": ("profile", [20.0, -20], {"units": "degrees_north"}),
            "x": ("profile", [10.0, 200], {"units": "degrees_east"}),
        }
    )
    data = {
        "points": lambda: data.isel(profile=xr.Variable("obs", station)),
        "array": lambda: data.assign(
            {
                k: (("profile", "level"), x.values.reshape(2, 2), x.attrs)
                for k, x in data.items()
                if x.dims == ("obs",)
            }
        ),
        "contiguous": lambda: data.assign(
            n=("profile", [2, 2], {"sample_dimension": "obs"})
        ),
        "indexed": lambda: data.assign(
            i=("obs", station, {"instance_dimension": "profile"})
        ),
    }[layout]()
    table = pd.DataFrame(
        {"lat": [20.0, 20, -20], "lon": [10.0, 10, 200], "depth": depth[:3]}
    )
    table = table.assign(variable="temp", value=value[:3] - 273.15, deviation=0.5)
    rows = rows_from(data, tmp_path)
    assert rows.fate.tolist() == ["assimilated"] * 3 + ["flagged"]
    np.testing.assert_allclose(
        rows.analysis[:3], srf.analyse_fields(SEA, table).observations.analysis
    )
    with pytest.raises(ValueError, match="no error for some values of theta"):
        rows_from(data.drop_vars("e"), tmp_path)
    data.theta.attrs["standard_name"] = "mass_of_krill"
    with pytest.raises(ValueError, match=r'observed={"theta": "NAME"}'):
        rows_from(data, tmp_path)
    assert set(rows_from(data, tmp_path, observed={"theta": "temp"}).variable) == {"temp"}


def test_a_table_may_be_netcdf_and_come_in_several_files(tmp_path):
    table = stations()[:12]
    table[:5].to_xarray().to_netcdf(tmp_path / "a.nc")
    table[5:].to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False)
    found = srf.analyse_fields(SEA, [tmp_path / "a.nc", tmp_path / "b.csv"]).ensemble
    xr.testing.assert_allclose(found, srf.analyse_fields(SEA, table).ensemble)


SEQUENCE = """ obs_sequence
obs_kind_definitions
 2
 15 FLOAT_SALINITY
 16 FLOAT_TEMPERATURE
  num_copies: 2  num_qc: 1
  num_obs: 3  max_num_obs: 3
truth
observations
Data QC
  first: 1  last: 3
""" + "".join(
    f" OBS {i}\n0.0\n{value}\n{flag}\n-1 -1 -1\nobdef\nloc3d\n 0.5 0.35 20.0 "
    f"3\nkind\n{kind}\n0 150000\n0.25\n"
    for i, (value, flag, kind) in enumerate([(15.5, 0, 16), (0.035, 0, 15), (30.0, 9, 16)])
)


def test_darts_sequence_is_read_with_its_flags(tmp_path):
    (path := tmp_path / "obs_seq.out").write_text(SEQUENCE)
    rows = srf.analyse_fields(SEA, path).observations
    assert rows.fate.tolist() == ["assimilated", "flagged", "unmatched"]
    found = rows[["lat", "lon", "depth (m)", "value", "deviation"]].iloc[0]
    np.testing.assert_allclose(found, [20.05, 28.65, 20, 15.5, 0.5], 1e-3)
    path.write_text(SEQUENCE[:-15])
    with pytest.raises(ValueError, match="is cut short"):
        srf.analyse_fields(SEA, path)


def test_a_unit_is_converted_or_refused_and_a_flags_bits_are_heeded(tmp_path):
    bits = {"flag_masks": [1, 2], "flag_meanings": "sensor_failure out_of_range"}
    points = xr.Dataset(
        {
            "temp": ("obs", [59.0, 59], {"units": "degF", "ancillary_variables": "qc"}),
            "qc": ("obs", [0, 2], bits),
        },
        {
            k: ("obs", [20.0, 20], {"units": "m"} if k == "depth" else {})
            for k in ("lat", "lon", "depth")
        },
    )
    rows = rows_from(points, tmp_path, deviations={"temp": 0.9})
    assert rows.fate.tolist() == ["assimilated", "flagged"]
    assert (rows.value[0], rows.deviation[0]) == pytest.approx((15, 0.5))
    points.temp.attrs["units"] = "Rankine"
    with pytest.raises(ValueError, match="cannot be converted to the degC"):
        rows_from(points, tmp_path, deviations={"temp": 0.9})


def test_a_sounding_is_not_taken_for_a_field_at_the_surface(tmp_path):
    aloft = SEQUENCE.replace("FLOAT_T", "RADIOSONDE_T").replace("20.0 3", "50000.0 2")
    (path := tmp_path / "obs_seq.out").write_text(aloft)
    air = SEA[["ssh"]].assign(ssh=SEA.ssh.assign_attrs(standard_name="air_temperature"))
    with pytest.warns(UserWarning, match="1 outside"):
        srf.analyse_fields(air, path)
