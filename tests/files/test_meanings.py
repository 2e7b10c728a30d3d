"""What a file says of its times and values is heeded, and a doubt is refused."""

import datetime
import io

import numpy as np
import openpyxl
import pytest
import xarray as xr

from jaxsrf.files import read_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(lines, unit="days", **options):
    text = io.StringIO(lines.replace("|", "\n"))
    return read_observations(text, 1.0, time_unit=unit, **{"columns": "x"} | options)


TOA5 = (
    '"TOA5","Mast","CR1000","123","CR1000.Std.32","CPU:mast.CR1","456","Hourly"|'
    '"TIMESTAMP","RECORD","x","RH","WS_ms_Avg","Rain_Tot","BattV_Min","Flag"|'
    '"TS","RN","Deg C","%","meters/second","mm","Volts","unitless"|'
    '"","","Avg","Smp","Avg","Tot","Min","Smp"|'
    '"2024-01-01 00:00:00",0,1,50,2,0,12,0|"2024-01-02 00:00:00",1,2,50,2,0,12,0'
)


@pytest.mark.parametrize(
    ("lines", "options", "days"),
    [
        ("month,x|2022.12,1|2023.01,2", {}, 31),
        ("month,x|202211,1|202212,2", {}, 30),
        ("date,x|2023365,1|2024001,2", {}, 1),
        ("date,x|1890013112,1|1890020100,2", {}, 0.5),
        ("t,x|20240131.5,1|20240201.25,2", {}, 0.75),
        ("t,x|240131,1|240201,2", {"date_format": "%y%m%d"}, 1),
        ("t,x|240131,1|240201,2", {"date_format": "number"}, 70),
        ("date,x|40131,1|40201,2", {"origin": "1899-12-30"}, 70),
        ("year,x|2022.5,1|2022.75,2", {}, 365.25 / 4),
        ("week,x|2024-01,1|2024-02,2", {"date_format": "%G-%V"}, 7),
        ("time (min),x|0,1|360,2", {}, 0.25),
        ("t_msec,x|0,1|43200000,2", {}, 0.5),
        ("t,x|h,m|0,1|6,2", {}, 0.25),
        ("day of year,x|31,1|33,2", {}, 2),
        ("time (mm:ss),x|00:00,1|14:24.0,2", {}, 0.01),
        ("time,date,x|06:00,2024-01-01,1|18:00,2024-01-02,2", {}, 1.5),
        ("date,site,time,x|2024-01-01,a,06:00,1|2024-01-02,a,18:00,2", {}, 1.5),
        ("date,site,sunrise,x|2024-01-01,a,06:00,1|2024-01-02,a,18:00,2", {}, 1),
        ("t,tz_cd,x|2024-03-10 01:00,EST,1|2024-03-10 08:00,EDT,2", {}, 0.25),
        ("x,date|1,2024-01-01|2,2024-01-03", {}, 2),
        ("id,Time,x|1,0.5,1|2,3,2", {}, 2.5),
        ('"#","Date Time",x|1,1/13/24 0:00,1|2,1/13/24 6:00,2', {}, 0.25),
        ("t,x|12/31/68,1|1/2/69,2", {"origin": "1960-01-01"}, 2),
        ("t,x|0,1|1,2|Total,3", {}, 1),
        ("t,x|0,1|1,2|Source: a gauge", {}, 1),
        ("t,x|0,1|1,2||Station,12|Exported,2024-03-01", {}, 1),
        (TOA5, {}, 1),
        ('"TIMESTAMP","RECORD","x"|"TS","RN","furlongs"|"","","Avg"|0,0,1|1,1,2', {}, 1),
        ("t (Europe/Oslo),x|2024-03-31 00:00,1|2024-03-31 07:00,2", {}, 0.25),
        ("hhmm,x|0,1|600,2", {"date_format": "%H%M"}, 0.25),
    ],
)
def test_the_step_between_two_rows_is_what_the_file_means(lines, options, days):
    data = read(lines, **options)
    np.testing.assert_allclose(np.diff(data.times), days, 1e-9)
    assert data.values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("t,x|20230227,1|20230228,2|20230229,3", "line 4.*not a real date"),
        ("t,x|20230227,1|2023028,2|20230301,3", "line 3.*not a real date"),
        ("t,x|2022.12,1|2023.01,2", "could be 2023-01.*date_format='%Y.%m'.*'number'"),
        ("t,x|202412,1|202501,2", "line 3.*could be 2025-01"),
        ("t,x|2023365,1|2024001,2", "line 3.*could be 2024-01-01"),
        ("t,x|240131,1|240201,2", "line 3.*could be 2024-02-01"),
        ("date,x|240130,1|240131,2", "could be 2024-01-30"),
        ("week,x|2024-01,1|2024-02,2", "a week or a month"),
        ("t,x|1/30/55,1|1/31/55,2", "1955 or 2055.*origin"),
        ("t,x|2024-01-01,1|today,2", "line 3.*not a date"),
        ("t,x|2024-01-01 00:00,1|now,2", "line 3.*not a date"),
        ("t,x|2024-01-13 08:00-09:00,1|2024-01-13 09:00-10:00,2", "an interval"),
        ("depth,time,x|0.5,1,1|1.5,2,2", "time='depth' or time='time'"),
        ("t (PST/PDT),x|2024-07-01 00:00,1", "PST or PDT"),
        ("hhmm,x|950,1|1000,2", "a time of day"),
        ("t (10 min),x|0,1|1,2", "unit that is not known"),
        ("t,x|0,1|1,1e20", "code for a missing value"),
        ("t,x|0,1|1,-7999", "fill_value=-7999"),
    ],
)
def test_a_doubt_is_refused_with_what_settles_it(lines, message):
    with pytest.raises(ValueError, match=message):
        read(lines)


def test_a_zone_in_the_name_is_heeded_unless_another_is_given():
    lines = '"Date Time, GMT-05:00",x|2024-01-01 00:00,1'
    assert read(lines, "hours", origin="2024-01-01T00:00Z").times.tolist() == [5]
    assert read(lines, time_zone="+01:00").origin == "2023-12-31T23:00:00"
    with pytest.raises(ValueError, match="zone is 'IST'"):
        read("time (IST),x|2024-01-01 00:00,1")


def test_a_spreadsheets_days_are_not_taken_for_hours():
    with pytest.raises(ValueError, match="count of days"):
        read("date,x|45304.25,1", "hours")


def test_a_count_since_a_date_in_the_name_is_moved_to_the_origin():
    assert read("days since 2024-01-01,x|0,1", origin="2023-12-01").times.tolist() == [31]


def test_a_usual_fill_is_a_value_only_among_its_like_or_on_request():
    assert read("t,x|0,-950|1,-999").values[1, 0] == -999
    assert read("t,x|0,1|1,-999", fill_value="none").values[1, 0] == -999


@pytest.mark.parametrize("rows", ["T,0,1|%RH,0,2|# T,1,9|# a note", "%RH,0,2|T,0,1"])
def test_a_label_may_start_like_a_comment(rows):
    data = read(f"sensor,t,x|{rows}", variable="sensor")
    assert dict(zip(data.names, data.values.T.tolist(), strict=True)) == {
        "T": [1],
        "%RH": [2],
    }


def test_a_workbooks_durations_may_pass_a_day_and_its_other_sheets_be_empty():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["t", "x"],
        [datetime.timedelta(hours=6), 1],
        [datetime.timedelta(hours=36), 2],
    ):
        book.active.append(row)
    book.create_sheet()
    book.save(file)
    file.seek(0)
    assert read_observations(file, 1.0, time_unit="days").times.tolist() == [0.25, 1.5]


def series(times=(0, 1), units="days", values=(1.0, 2.0), **attrs):
    coords = {"time": ("time", np.array(times), {"units": units})}
    source = xr.Dataset({"x": ("time", np.array(values), attrs)}, coords)
    return read_observations(source, 1.0, time_unit="days")


@pytest.mark.parametrize(
    ("reference", "hour"),
    [
        ("6", 6),
        ("06:00:00 00:00", 6),
        (" 6:00", 6),
        ("0:0:0 -6", 6),
        ("07:00:00.0+0100", 6),
    ],
)
def test_the_clock_of_a_cf_reference_time_is_read(reference, hour):
    assert (
        series(units=f"days since 2000-1-1 {reference}").origin
        == f"2000-01-01T{hour:02}:00:00"
    )


def test_other_cf_times_are_read_or_refused():
    assert series([20240131.5, 20240201.5], "day as %Y%m%d.%f").times.tolist() == [0, 1]
    assert series([0, 43_200_000], "msec since 2000-01-01").times.tolist() == [0, 0.5]
    for units in (
        "days since 01-02-2000",
        "days since 2000-01-01 06:00 EST",
        "month as %Y%m.%f",
    ):
        with pytest.raises(ValueError, match=f"is in '{units}'"):
            series(units=units)


def test_a_valid_range_of_another_precision_or_packing_takes_no_value():
    assert series(values=np.float32([0, 0.1]), valid_max=0.1).values[1, 0] == np.float32(
        0.1
    )
    assert series(values=[0, 0.7], valid_max=np.float32(0.7)).values[1, 0] == 0.7
    with pytest.raises(ValueError, match="another packing"):
        series(values=[300.0, 301], valid_range=np.uint16([7500, 65535]))
