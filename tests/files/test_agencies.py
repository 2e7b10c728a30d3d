"""Files in the layouts of agencies and loggers, with invented values."""

import datetime
import io
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxsrf.files import read_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BUOY = """#YY  MM DD hh mm WDIR  WVHT   PRES
#yr  mo dy hr mn degT     m    hPa
2023 12 31 23 00   80  2.10 1003.5
2024 01 01 00 00   99 99.00  999.0
2024 01 01 01 00  999  2.30 9999.0
"""
GAUGE = "# a gauge\nsite\tdatetime\ttz_cd\tq\n15s\t20d\t6s\t14n\n" + "".join(
    f"0042\t2023-11-05 {clock}\t{zone}\t{q}\n"
    for clock, zone, q in [("00:30", "PDT", 1), ("01:30", "PDT", 2), ("01:30", "PST", 3)]
)


def read(text, unit="hours", **options):
    source = io.StringIO(text) if isinstance(text, str) else io.BytesIO(text)
    return read_observations(source, 1.0, time_unit=unit, **options)


def rows(head, *stamps):
    return head + "".join(f"\n{stamp},{i + 1}" for i, stamp in enumerate(stamps))


HOBO = rows("when,x", "21/06/30 23:00", "21/07/01 00:00", "21/07/01 01:00")
NO_YEAR = rows("month,day,hour,x", "2,13,23", "2,14,0", "2,14,1")
ORDINAL = rows("Year,DOY,x", "2020,1", "2020,2", "2020,3")
CAMPBELL = rows("year,doy,hhmm,x", "2024,2,0", "2024,2,100", "2024,2,200")
READ = {
    "a clock with no leading zeros": (
        CAMPBELL,
        {"time": [0, 1, 2], "date_format": "%Y %j %H%M"},
        "2024-01-02T00:00",
    ),
    "a first clock that is blank": (
        rows("Date,Time,x", "2024-01-13,", "2024-01-13,01:00", "2024-01-13,02:00"),
        {"columns": "x"},
        "2024-01-13T00:00",
    ),
    "R's write.table": (
        '"t" "x"\n"1" 0 1\n"2" 1 2\n"3" 2 3',
        {"origin": "2024-01-01", "columns": "x"},
        "2024-01-01T00:00",
    ),
    "the newest first, in autumn": (
        "t,x\n2023-10-29 03:00,3\n2023-10-29 02:00,2\n2023-10-29 02:00,1",
        {"time_zone": "Europe/Oslo", "sort": True},
        "2023-10-29T00:00",
    ),
    "formats below the names": (
        GAUGE,
        {"time": "datetime", "time_zone": "tz_cd", "columns": "q"},
        "2023-11-05T07:30",
    ),
    "the zone of a region": (
        GAUGE,
        {"time": 1, "time_zone": "America/Los_Angeles", "columns": "q"},
        "2023-11-05T07:30",
    ),
    "an offset": (
        rows("t,x", *(f"2024-01-01 0{i}:00" for i in range(3))),
        {"time_zone": "+05:30"},
        "2023-12-31T18:30",
    ),
    "units and statistics": (
        rows(
            '"TOA5","Mast","CR6"\n"TIMESTAMP","x"\n"TS","Volts"\n"","Avg"',
            *(f'"2024-01-01 0{i}:00:00"' for i in range(3)),
        ),
        {"columns": "x"},
        "2024-01-01T00:00",
    ),
    "a legend": (
        rows(
            "V = class (0=no, 1=low, 2=high)\n\n# YYYYMMDD, HH, x\n",
            "20240131, 23",
            "20240131, 24",
            "20240201, 1",
        ),
        {"header": 3, "time": ["YYYYMMDD", "HH"]},
        "2024-01-31T23:00",
    ),
    "an earlier table": (
        rows(
            "id,lat,lon\n1,50.1,4.2\n2,51.0,4.4\n\nyear,day,hhmm,x",
            "2024,31,2300",
            "2024,31,2400",
            "2024,32,0100",
        ),
        {"header": 5, "time": [0, 1, 2], "date_format": "%Y %j %H%M"},
        "2024-01-31T23:00",
    ),
    "numbers above no names": (
        "Hill\n 40.0 -100.0 900 version 1 a\n2024 1 1 0 1\n2024 1 1 1 2\n2024 1 1 2 3",
        {"header": 2, "time": [0, 1, 2, 3]},
        "2024-01-01T00:00",
    ),
    "a short year first": (HOBO, {"date_format": "%y/%m/%d %H:%M"}, "2021-06-30T23:00"),
    "no year": (
        NO_YEAR,
        {"time": [0, 1, 2], "date_format": "%m %d %H"},
        "1900-02-13T23:00",
    ),
    "hours and minutes run together": (
        rows("day,hhmm,x", "2024-01-01,0", "2024-01-01,100", "2024-01-01,200"),
        {"time": [0, 1]},
        "2024-01-01T00:00",
    ),
    "a stamp": (
        rows("t,x", "20240101:0010", "20240101:0110", "20240101:0210"),
        {"date_format": "%Y%m%d:%H%M"},
        "2024-01-01T00:10",
    ),
    "single quotes": (
        rows("'t',x", *(f"'2024-01-01 0{i}:00'" for i in range(3))),
        {"date_format": "'%Y-%m-%d %H:%M'"},
        "2024-01-01T00:00",
    ),
}


@pytest.mark.parametrize(("text", "options", "origin"), READ.values(), ids=READ)
def test_with_its_option_a_file_gives_its_hours_and_values(text, options, origin):
    data = read(text, **options)
    assert (data.times.tolist(), data.origin) == ([0, 1, 2], origin + ":00")
    assert data.values.tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("text", "options", "option"),
    [
        (HOBO, {}, "date_format"),
        (rows("year,doy,hour,x", "2024,1,6", "2024,2,6"), {"time": [0, 1, 2]}, "%Y %j %H"),
        (rows("t,end,x", "1,2024-01-01", "2,2024-01-02"), {}, "Name it as time"),
        (HOBO, {"day_first": True, "sort": True}, "date_format"),
        (NO_YEAR, {"time": [0, 1, 2], "sort": True}, "no year.*date_format"),
        (ORDINAL, {"time": [0, 1]}, "day of the year.*%Y %j"),
        (READ["a stamp"][0], {}, "date_format"),
        (READ["a legend"][0], {"time": "HH"}, "header"),
        (READ["numbers above no names"][0], {}, "header"),
        (HOBO, {"date_format": "%Y"}, "line 2.*does not fit"),
        (GAUGE, {"time": 1, "time_zone": "Mars"}, "neither a column nor a known zone"),
        ("t,x\n2024-03-31 02:30,1", {"time_zone": "CET"}, "skipped"),
        ("t,x\n2024-03-31 02:30Z,1", {"time_zone": "CET"}, "not a local date"),
        ("t,x\n0,1", {"sheet": 0}, "no workbook"),
        ("t,é\n0,1".encode("cp1252"), {"encoding": "utf-8"}, "that encoding"),
        ("t,k,x\n0,a,1\n0,a,2", {"variable": "k"}, "line 3.*twice"),
    ],
)
def test_a_doubt_is_refused_with_what_settles_it(text, options, option):
    with pytest.raises(ValueError, match=option):
        read(text, **options)


def test_each_column_has_its_own_fill_and_all_nines_are_refused():
    time = ["YY", "MM", "DD", "hh", "mm"]
    data = read(BUOY, time=time, fill_value={"WDIR": 999, "wvht": 99, 7: [9999, "MM"]})
    expected = [[80, 2.1, 1003.5], [99, np.nan, 999], [np.nan, 2.3, np.nan]]
    np.testing.assert_array_equal(data.values, expected)
    with pytest.raises(ValueError, match=r"{'WDIR': 999, 'WVHT': 99, 'PRES': 9999}"):
        read(BUOY, time=time)


def test_seconds_that_look_like_dates_stay_numbers():
    text, seconds = "{},x\n20000101,1\n20000111,2", [20000101, 20000111]
    assert read(text.format("time (s)"), "s").times.tolist() == seconds
    with pytest.raises(ValueError, match="date_format"):
        read(text.format("t"), "s")
    assert read(text.format("date"), "s").times.tolist() == [0, 864000]


@pytest.mark.parametrize("name", ["θ", "±", "уровень", "温度"])
def test_names_in_other_alphabets_are_kept(name):
    assert read(f"t,{name}\n0,1".encode()).names == (name,)
    assert read("t,уровень\n0,1".encode("cp1251"), encoding="cp1251").names == ("уровень",)


def test_a_quoted_line_that_starts_like_a_comment_is_a_cell():
    data = read('t,note,x\n0,"a\n# b",1\n# "c\n1,,2', columns="x")
    assert data.values.tolist() == [[1], [2]]


def test_a_table_with_a_row_for_each_measurement_gets_a_column_for_each_label():
    text = "site,date,value\n07,2.1.2024,1\n12,13.1.2024,2\n07,13.1.2024,3\n12,1.1.2024,4"
    for source in io.StringIO(text), pd.read_csv(io.StringIO(text), dtype=str):
        data = read_observations(source, 1.0, time_unit="days", variable="site")
        np.testing.assert_array_equal(data.values, [[np.nan, 4], [1, np.nan], [3, 2]])
        assert (data.names, data.times.tolist()) == (("07", "12"), [0, 1, 12])


def test_a_workbook_is_read_as_its_csv_would_be(tmp_path):
    days = [datetime.datetime(2024, 2, 1), datetime.datetime(2024, 2, 2, 6)]
    cells = [
        ["Lake", "", ""],
        [""] * 3,
        ["Date", "x", "y"],
        [days[0], 1.234, None],
        [days[1], 1 / 3, 2],
    ]
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, own in {"notes": [["t", "x"], [0, 1]], "data": cells}.items():
            pd.DataFrame(own).to_excel(book, sheet_name=name, header=False, index=False)
    data = read_observations(tmp_path / "a.xlsx", 1.0, time_unit="days", sheet="Data")
    np.testing.assert_allclose(data.values, [[1.234, np.nan], [1 / 3, 2]], rtol=1e-15)
    assert (data.times.tolist(), data.names) == ([0, 1.25], ("x", "y"))
    with pytest.warns(UserWarning, match="the first is read"):
        read_observations(tmp_path / "a.xlsx", 1.0)


@pytest.mark.parametrize(
    "ragged",
    [
        ("station", [2, 1], {"sample_dimension": "obs"}),
        ("obs", [0, 0, 1], {"instance_dimension": "station"}),
    ],
)
def test_a_ragged_file_has_a_column_for_each_station(tmp_path, ragged):
    variables = {
        "where": ragged,
        "name": ("station", ["Oslo", "Bergen"], {"cf_role": "timeseries_id"}),
        "time": ("obs", [0, 24, 48], {"units": "Hours Since 2000-01-01"}),
        "q": ("obs", [1.0, 2, 3]),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc")
    data = read_observations(tmp_path / "a.nc", 1.0, time_unit="days")
    np.testing.assert_array_equal(data.values, [[1, np.nan], [2, np.nan], [np.nan, 3]])
    assert (data.names, data.times.tolist()) == (("q[Oslo]", "q[Bergen]"), [0, 1, 2])


@pytest.mark.parametrize(
    ("stored", "attrs", "first"),
    [
        (np.float32([5, 1e20]), {"missing_value": 1e20}, 5),
        (np.int16([5, 90]), {"add_offset": 1000.0, "valid_range": [-50.0, 50.0]}, 1005),
    ],
)
def test_attributes_of_another_type_still_mask(tmp_path, stored, attrs, first):
    with warnings.catch_warnings(), netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        warnings.simplefilter("ignore")
        file.createDimension("time", 2)
        file.createVariable("time", "f8", "time")[:] = [0, 1]
        (x := file.createVariable("x", stored.dtype, "time"))[:] = stored
        x.setncatts(attrs)
    np.testing.assert_array_equal(
        read_observations(tmp_path / "a.nc", 1.0).values, [[first], [np.nan]]
    )


def test_a_small_file_that_declares_a_vast_axis_is_refused_before_it_is_loaded(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable("time", "f8", "time", chunksizes=[1000])
    with pytest.raises(ValueError, match="10,000,000,000 rows"):
        read_observations(tmp_path / "a.nc", 1.0)


def test_names_that_look_like_statistics_stay_the_names_below_a_title():
    text = "Station,Blindern,Oslo\nDate,Min,Max\n2024-01-13,1.5,3\n2024-01-14,2.5,4"
    assert read(text).names == ("Min", "Max")


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
def test_each_station_of_a_long_table_repeats_autumns_hour(order):
    cells = [f"2023-10-29 0{hour}:00,{site}" for site in "AB" for hour in (2, 2, 3)]
    text = "t,site,x\n" + "\n".join(f"{cells[i]},{i}" for i in order)
    data = read(text, variable="site", time_zone="Europe/Oslo")
    assert data.times.tolist() == [0, 1, 2]
    assert data.values.T.tolist() == [[0, 1, 2], [3, 4, 5]]


def test_a_workbooks_date_and_clock_are_joined():
    cells = [[datetime.datetime(2024, 1, 13 + i), datetime.time(6 * i), i] for i in (0, 1)]
    pd.DataFrame(cells, columns=["Date", "Time", "x"]).to_excel(
        file := io.BytesIO(), index=False
    )
    assert read(file.getvalue()).times.tolist() == [0, 30]
