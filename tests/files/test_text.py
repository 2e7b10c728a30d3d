"""CSV and TSV files as people save them."""

import datetime
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsrf as srf
from jaxsrf.files import _columns, _text, read_observations

CLEAN = "time,temp,flow\n0,1.5,1234.5\n0.5,,-3.25\n1,2.75,0.001\n2,3,4\n"
TIMES = [0, 0.5, 1, 2]
VALUES = [[1.5, 1234.5], [np.nan, -3.25], [2.75, 0.001], [3, 4]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,", ",NA,").replace(",", " ")


@pytest.fixture
def read(tmp_path):
    def read(text, R=1.0, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_observations(path, R, **options)

    return read


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


RESPELLINGS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas between tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas between spaces": SPACED.replace(".", ","),
    "decimal commas in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": SPACED,
    "aligned": each_line(lambda line: "".join(f"{c:>9}" for c in line.split()), SPACED),
    "uneven tabs": SPACED.replace(" ", "\t").replace("\t1234", "\t\t1234"),
    "spaces after separators": CLEAN.replace(",", ", "),
    "spaces around separators": EUROPEAN.replace(";", " ; "),
    "all in quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Latin-1": ("Température à Orléans\n" + EUROPEAN).encode("latin-1"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file character": CLEAN + "\x1a",
    "comments": '# a "lake, 1, 2\n% more\n' + CLEAN.replace("1,2.75", "# 7,7,7\n1,2.75"),
    "many comments": "# 1,2,3\n" * 3000 + CLEAN,
    "commented header": "# Lake\n# " + SPACED,
    "title": "Lake survey, 2024\n\n" + CLEAN,
    "title with spaces": "Lake survey 2024\n" + SPACED,
    "padded title": "2024-03-01,,\n,,\n" + CLEAN,
    "details": "Station,Oslo\nPosition,59.9,10.7\nExported,2024-03-01\n\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "group names": ",Lake,Lake\n" + CLEAN,
    "units": f"{HEADER}\nd,°C,m3/s\n{BODY}",
    "units in brackets": f"{HEADER}\n,[K],1\n{BODY}",
    "ruled header": f"{HEADER}\n---|---|---\n{BODY}".replace(",", "|"),
    "numbered rows": "#,time,temp,flow\n"
    + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines(), 1)),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n \n,,\n"),
    "separator at the end": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "row numbers": ",time,temp,flow\n"
    + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines())),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u202f234,5"),
    "minus sign": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.001", "1E-03").replace("1234.5", "+1.2345D+03"),
    **{
        word: CLEAN.replace(",,", f",{word},") for word in ("NA", "NaN", "n/a", "#N/A", " ")
    },
}


@pytest.mark.parametrize("text", RESPELLINGS.values(), ids=RESPELLINGS)
def test_a_respelled_file_gives_the_clean_numbers(read, text):
    data = read(text)
    np.testing.assert_array_equal(data.times, TIMES)
    np.testing.assert_array_equal(data.values, VALUES)
    assert data.names == ("temp", "flow")


@settings(max_examples=150)
@given(
    values=st.integers(1, 4).flatmap(
        lambda p: st.lists(
            st.lists(st.floats(-900, 1e12) | st.just(np.nan), min_size=p, max_size=p),
            min_size=1,
            max_size=5,
        )
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Résumé of 2024\n", "# a, b; c\n"]),
)
def test_any_table_is_read_exactly_in_any_dialect(values, dialect, encoding, end, title):
    separator, mark = dialect
    names = [f"é{i}" for i in range(len(values[0]))]
    rows = [["Time", *names]] + [[i / 2, *row] for i, row in enumerate(values)]
    lines = [separator.join(map(str, row)).replace(".", mark) + end for row in rows]
    data = read_observations(io.BytesIO((title + "".join(lines)).encode(encoding)), 1.0)
    np.testing.assert_array_equal(data.values, values)
    np.testing.assert_array_equal(data.times, np.arange(len(values)) / 2)
    assert data.names == tuple(names)


def test_columns_are_picked_in_order_and_in_any_letter_case(read):
    text = 'Note,FLOW,Time ,Temp\nfine; dry,10,0,1\n"a, b\nc",20,1,2\n'
    data = read(text, R=[1.0, 4.0], time="time", columns=["temp", "Flow"], observe=[2, 0])
    np.testing.assert_array_equal(data.values, [[1, 10], [2, 20]])
    np.testing.assert_array_equal(data.R, [1, 4])
    np.testing.assert_array_equal(data.observe, [2, 0])
    assert data.names == ("Temp", "FLOW")
    assert read(text, time=2, columns=-1).names == ("Temp",)


@pytest.mark.parametrize("separator", [",", ";", "\t", ", "])
def test_numbers_in_a_column_of_words_do_not_hide_the_separator(read, separator):
    text = "t,Site,x\n0,Buoy 46042 N,1\n1,Buoy 46026 N,2\n".replace(",", separator)
    np.testing.assert_array_equal(read(text, columns="x").values, [[1], [2]])


@pytest.mark.parametrize("title", ["", "Lake survey\n", "# Lake\n"])
def test_a_table_without_a_header_keeps_its_first_row(read, title):
    data = read(title + BODY)
    np.testing.assert_array_equal(data.values, VALUES)
    assert data.names is None


@pytest.mark.parametrize("corner", ["time", "depth", ""])
def test_names_may_be_numbers(read, corner):
    data = read(f"{corner},10,20\n{BODY}", columns=[20, "10"])
    np.testing.assert_array_equal(data.values, np.fliplr(VALUES))


def test_a_first_row_with_nothing_observed_is_kept(read):
    data = read("t,a,b\n0,,\n1\n2,3,4\n")
    np.testing.assert_array_equal(data.values, [[np.nan] * 2, [np.nan] * 2, [3, 4]])


def test_names_keep_their_units_and_letters(read):
    assert read("t T (°C) Q [l/s]\n0 1 2\n".encode("cp1252")).names == ("T (°C)", "Q [l/s]")
    assert read('t,"T\n(€)"\n0,1\n'.encode("cp1252")).names == ("T (€)",)


STAMPS = [datetime.datetime(2023, 12, 5, 6, 30), datetime.datetime(2024, 2, 29, 18, 0)]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d-%b-%Y %H:%M:%S",
        "%d-%b-%y %H:%M", "%d %B %Y %H:%M", "%b %d, %Y %I:%M%p", "%a %b %d %H:%M:%S %Y",
        "%A, %d %B %Y at %H:%M", "%Y%m%dT%H%M%S", "%Y%m%d%H%M", "%Y%m%d %H%M",
        "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+00:00", "%Y-%m-%d %H:%M UTC",
        "%G-W%V-%uT%H:%M", "%Y年%m月%d日 %H:%M", "%d%b%Y %H:%M",
    ],
)  # fmt: skip
def test_dates_in_any_plain_spelling_give_the_same_times(read, form):
    text = "date;x\n" + "".join(f"{stamp.strftime(form)};1\n" for stamp in STAMPS)
    data = read(text, time_unit="Hour")
    np.testing.assert_array_equal(data.times, [0, 86 * 24 + 11.5])
    assert (data.origin, data.time_unit) == ("2023-12-05T06:30:00", "hours")


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["20240131", "20240201"], 1),
        (["2024-01", "2024-03"], 60),
        (["Jan 2024", "March 2024"], 60),
        (["1st May 1650", "2nd May 1650"], 1),
        (["2024-01-31", "2024-01-31 24:00"], 1),
        (["2024-01-31 12 AM", "2024-01-31 12 pm"], 0.5),
        (["2024-03-30T12:00+01:00", "2024-03-31T13:00+0200"], 1),
        (["2024-03-30T00:00-05:30", "2024-03-31T05:30Z"], 1),
        (["01/01/2024", "02/02/2024"], 32),
        (["0:00", "36:00:00"], 1.5),
    ],
)
def test_the_interval_between_two_dates_is_right(read, cells, days):
    data = read("t,x\n{},1\n{},2\n".format(*cells), time_unit="days")
    np.testing.assert_array_equal(data.times, [0, days])


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("date,time,x\n2024-01-31,06:00,1\n2024-02-01,18:00,2\n", None),
        ("date time x\n2024-01-31 06:00 1\n2024-02-01 18:00 2\n", None),
        ("when x\n31 Jan 2024 6:00 AM 1\n1 Feb 2024 6:00 PM 2\n", None),
        ("x,clock,day\n1,6:00,31.1.2024\n2,18:00,1.2.2024\n", ["day", "clock"]),
        ("y,m,d,h,x\n2024,1,31,6,1\n2024,2,1,18,2\n", ["y", "m", "d", "h"]),
    ],
)
def test_a_date_may_span_several_columns(read, text, time):
    data = read(text, time=time, time_unit="days", origin="2024-01-30")
    np.testing.assert_array_equal(data.times, [1.25, 2.75])
    np.testing.assert_array_equal(data.values, [[1], [2]])
    assert data.origin == "2024-01-30T00:00:00"


def test_numbers_for_times_stay_as_they_are(read):
    data = read("t,x\n1701010100,1\n1701010101,2\n", time_unit="s", origin="1970-01-01")
    np.testing.assert_array_equal(data.times, [1701010100, 1701010101])
    assert (data.origin, data.time_unit) == ("1970-01-01T00:00:00", "seconds")


def test_doubtful_day_and_month_order_is_refused_until_it_is_given(read):
    text = "date,x\n01/01/2024,1\n01/02/2024,2\n"
    with pytest.raises(
        ValueError, match=r"line 3, column 'date'.*2024-02-01 or 2024-01-02"
    ):
        read(text, time_unit="days")
    assert read(text, time_unit="days", day_first=True).times[1] == 31
    assert read(text, time_unit="days", day_first=False).times[1] == 1


@pytest.mark.parametrize("text", ["t;x\n0;1.234\n1;987\n", 't,x\n0,"1,234"\n1,987\n'])
def test_a_doubtful_decimal_mark_is_refused_until_it_is_given(read, text):
    with pytest.raises(ValueError, match=r"line 2, column 'x'.*decimal="):
        read(text)
    assert {read(text, decimal=mark).values[0, 0] for mark in ".,"} == {1.234, 1234}


def test_another_column_settles_the_decimal_mark(read):
    assert read("t;x;y\n0;1.234;0,5\n", columns="x").values[0, 0] == 1234
    assert read("t;x;y\n0;1.234;0.5\n", columns="x").values[0, 0] == 1.234


@pytest.mark.parametrize("line", [2, 4, 5])
@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize("cell", ["about 5", "#DIV/0!", "1_0", "<0.1", "1.2.3", "inf"])
def test_a_cell_that_is_no_number_is_refused_with_its_line_and_column(
    read, cell, column, line
):
    rows = [row.split(",") for row in CLEAN.splitlines()]
    rows[line - 1][column] = cell
    text = "".join(",".join(row) + "\n" for row in rows)
    if (cell, column, line) == ("1.2.3", 0, 2):
        line = 3  # this is a date, so the next row is the odd one
    with pytest.raises(
        ValueError, match=f"record.csv, line {line}, column '{rows[0][column]}'"
    ):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        (HEADER, {}, "no rows"),
        ("x\n1\n2\n", {}, "no rows of a time and at least one value"),
        (b"PK\x03\x04....", {}, "workbook"),
        (bytes(range(256)), {}, "not text"),
        (CLEAN + "later,7,8\n", {}, "line 6, column 'time': 'later'"),
        (CLEAN.encode("utf-16-be"), {}, "no byte-order mark, pass encoding"),
        (CLEAN + "########,7,8\n", {}, "line 6, column 'time': '####"),
        ("t,x\n2024-01-31 06,1\n2024-02-01 06,2\n", {}, "line 2, column 't'"),
        (CLEAN + CLEAN, {}, "line 6, column 'time'"),
        (CLEAN + ",7,8\n", {}, "line 6.*every row needs one"),
        (CLEAN + "2,7,8\n", {}, "line 6.*repeats"),
        (CLEAN + "1.5,7,8\n", {}, "line 6.*comes before.*sort=True"),
        (CLEAN + "3,7,5,8\n", {}, "line 6 has 4 cells"),
        (CLEAN + '3,"7,8\n4,7,8\n', {}, "line 6: a quotation mark"),
        (SPACED + "3 7\n", {}, "line 6 has 2 cells"),
        ("t,x\n0,1,5\n1,2,5\n", {}, "line 2 has 3 cells"),
        ("t;x\n0;1,5\n1;2.5\n", {}, "line 3.*decimal mark ','"),
        ("site,t,x\nOslo,0,1\n", {}, "line 2, column 'site'.*as time"),
        ("t,x\n2024-01-31,1\n", {}, "time_unit"),
        ("t,x\n2024-01-31,1\n", {"time_unit": "moons"}, "time_unit is 'moons'"),
        ("t,x\n2024-01-31,1\n", {"time_unit": "d", "origin": "1/2/2024"}, "origin is"),
        ("t,x\n2023-02-28,1\n2023-02-29,1\n", {}, "line 3.*not a real date"),
        ("t,x\n31/01/2024,1\n02/13/2024,1\n", {}, "line 3.*order of day and month"),
        ("t,x\n24-01-13,1\n24-01-14,1\n", {}, "2013-01-24 or 2024-01-13"),
        ("t,x\n2024-01-31 6:00Z,1\n2024-01-31 7:00,1\n", {}, "line 3.*no time zone"),
        ("t,x\n2024-01-31 6:00,1\n2024-01-31 7:00 CET,1\n", {}, "line 3.*not a date"),
        (CLEAN, {"columns": ["flw"]}, "columns names 'flw'.*Did you mean 'flow'"),
        (CLEAN, {"columns": []}, "columns is empty"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        ("t,x,x\n0,1,2\n", {"columns": "x"}, r"positions \[1, 2\]"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_rows_are_sorted_on_request(read):
    text = "\n".join([HEADER, *reversed(BODY.splitlines())])
    data = read(text, R=srf.PerTime([1.0, 2.0, 3.0, 4.0]), sort=True)
    np.testing.assert_array_equal(data.times, TIMES)
    np.testing.assert_array_equal(data.values, VALUES)


def test_fill_values_are_an_option_and_a_usual_one_is_refused(read):
    text = "t,x\n0,1\n1,-999.0\n2,M\n"
    values = read(text, fill_value=[-999, "m"]).values
    np.testing.assert_array_equal(values[:, 0], [1, np.nan, np.nan])
    with pytest.raises(ValueError, match=r"line 3, column 'x'.*fill_value=-999"):
        read(text.replace("M", ""))


def test_lines_are_counted_across_blocks(read):
    rows = [f"{i},{i}.5\n" for i in range(40_000)]
    np.testing.assert_array_equal(read("".join(rows)).values[:, 0], np.arange(40_000) + 0.5)
    with pytest.raises(ValueError, match="line 40003, column 'x'"):
        read("".join(["# note\nt,x\n", *rows, "40000,oops\n"]))


def test_a_file_past_the_limits_is_refused_before_it_is_read(read, tmp_path, monkeypatch):
    with (tmp_path / "vast.csv").open("wb") as file:
        file.truncate(_columns.MOST_BYTES + 1)  # sparse, so it takes no space
    with pytest.raises(ValueError, match="limit for text is 2,147,483,648"):
        read_observations(tmp_path / "vast.csv", 1.0)
    monkeypatch.setattr(_text, "LONGEST_LINE", 20)
    with pytest.raises(ValueError, match="line 6 has 31 characters, but the limit"):
        read(CLEAN + "3," * 15 + "\n")
    monkeypatch.setattr(_columns, "MOST_VALUES", 10)
    with pytest.raises(ValueError, match="5 rows of 3 columns, but the limits"):
        read(CLEAN)


def test_the_pendulum_record_is_read_as_numpy_reads_it(pendulum_path):
    data = read_observations(pendulum_path, 1e-4, columns=["theta1", "theta2"])
    table = np.loadtxt(pendulum_path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([data.times, data.values]), table[:, :3])


def test_years_and_months_run_together_are_dates_when_the_unit_is_months(read):
    data = read("month,x\n202411,1\n202412,2\n202501,3\n", time_unit="months")
    np.testing.assert_allclose(data.times, np.array([0, 30, 61]) / (365.25 / 12))
    assert data.origin == "2024-11-01T00:00:00"


@pytest.mark.filterwarnings("error")
def test_a_steady_count_is_not_taken_for_dates(read):
    assert read("t,x\n200101,1\n200102,2\n").times.tolist() == [200101, 200102]


def test_a_month_with_a_short_number_is_refused_with_the_reason(read):
    with pytest.raises(ValueError, match="could be a day or a year"):
        read("month,x\nNov-23,1\nDec-23,2\nJan-24,3\n", time_unit="months")


@pytest.mark.parametrize("details", ["Site: Wend,By: AB,Probe: YSI", "Wend,AB,YSI"])
@pytest.mark.parametrize("names", [("BOD (mg/L)", "DO [%]"), ("BOD mg/L", "Temp °C")])
def test_names_with_units_are_not_taken_for_a_row_of_units(read, details, names):
    text = f"{details}\nDate,{','.join(names)}\n2024-01-01,1.5,2\n2024-01-02,2.5,3\n"
    assert read(text, time_unit="days").names == names


def test_another_column_cannot_make_thousands_against_the_custom(read):
    text = "t;a;b\n0.5;1,234;5,678\n1.5;2,345;6,789\n"
    with pytest.raises(ValueError, match=r"line 2, column 'a'.*decimal="):
        read(text)
    assert read(text, decimal=".").values[0, 0] == 1234
