import subprocess
import sys

import netCDF4
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from jaxsrf.files._fields import chunks
from tests.support.ocean import as_files, from_files, ocean, stations

OCEAN, TABLE = ocean(), stations()
PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32768}


def described(path):
    with netCDF4.Dataset(path) as file:
        return file.data_model, vars(file), {
            name: (x.dtype, x.dimensions, str(vars(x)), x.filters())
            for name, x in file.variables.items()
        }  # fmt: skip


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_only_the_analysed_values_change_and_the_inputs_never_do(tmp_path, form):
    encoding = {"temp": PACKED, "u": {"dtype": "f4"}}
    if form == "NETCDF4":
        encoding["u"] |= {"zlib": True, "chunksizes": (2, 3, 5)}
    paths = as_files(OCEAN, tmp_path / "in", format=form, encoding=encoding)
    before = [path.read_bytes() for path in paths]
    found = srf.analyse_fields(paths, TABLE, 900.0, tmp_path / "out", chunk_size=70)
    assert [path.read_bytes() for path in paths] == before
    assert found.ensemble == [tmp_path / "out" / path.name for path in paths]
    assert list(map(described, found.ensemble)) == list(map(described, paths))
    prior, written = from_files(paths), from_files(found.ensemble)
    expected = srf.analyse_fields(prior, TABLE, 900.0).ensemble
    xr.testing.assert_allclose(written, expected, atol=5.1e-4, rtol=0)
    untouched = (expected == prior).temp
    assert untouched.any()
    assert (written.temp == prior.temp).where(untouched, True).all()
    table = pd.read_csv(tmp_path / "out" / "observations.csv")
    pd.testing.assert_frame_equal(
        table, found.observations.assign(jaxsrf_format=1), check_dtype=False
    )


def test_one_file_may_hold_all_the_members(tmp_path):
    OCEAN.to_netcdf(tmp_path / "all.nc")
    (path,) = srf.analyse_fields(
        tmp_path / "all.nc", TABLE, None, tmp_path / "out"
    ).ensemble
    expected = srf.analyse_fields(OCEAN, TABLE).ensemble
    xr.testing.assert_identical(xr.load_dataset(path), expected)


def test_a_value_that_the_packing_cannot_hold_is_cut_and_never_wraps_or_is_masked(tmp_path):
    paths = as_files(OCEAN, tmp_path / "in", encoding={"temp": PACKED})
    with (
        pytest.warns(UserWarning, match="values of 'temp' lie outside"),
        pytest.warns(UserWarning, match="over 100 standard deviations"),
    ):
        found = srf.analyse_fields(
            paths, TABLE.assign(value=-900.0), None, tmp_path / "out"
        )
    temp = from_files(found.ensemble).temp
    assert (temp.isnull() == OCEAN.temp.isnull()).all()
    assert temp.min() == pytest.approx(15 - 32.767)


def rewritten(change):
    return lambda path: change(xr.load_dataset(path)).to_netcdf(path)


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "is cut short"),
        (rewritten(lambda x: x.drop_vars("u")), "lacks 'u'"),
        (rewritten(lambda x: x.isel(lat=slice(5))), "has 'ssh' in the shape"),
        (rewritten(lambda x: x.assign(u=x.u.where(x.u < 2))), "where 'u' is masked or NaN"),
        (rewritten(lambda x: x.assign(u=x.u.assign_attrs(units="cm/s"))), "units of 'u'"),
        (rewritten(lambda x: x.assign(u=x.u / 0)), "infinite"),
        (rewritten(lambda x: x.sortby("lat", ascending=False)), "differs from the others"),
    ],
)
def test_a_damaged_member_is_named_and_left_out_on_request(tmp_path, damage, reason):
    paths, out = as_files(OCEAN, tmp_path / "in"), tmp_path / "out"
    damage(paths[0])
    with pytest.raises(ValueError, match=f"m0.nc.*{reason}.*skip_damaged"):
        srf.analyse_fields(paths, TABLE, None, out)
    assert not list(out.glob("[!.]*"))
    (out / "m0.nc").write_text("of an earlier cycle")
    with pytest.warns(UserWarning, match=f"m0.nc.*{reason}"):
        found = srf.analyse_fields(paths, TABLE, None, out, skip_damaged=True)
    assert list(found.left_out) == [str(paths[0])]
    expected = srf.analyse_fields(OCEAN.isel(member=slice(1, None)), TABLE).ensemble
    xr.testing.assert_allclose(from_files(sorted(out.glob("*.nc"))), expected, atol=1e-12)


def test_no_output_may_replace_an_input_or_another(tmp_path):
    paths = as_files(OCEAN, tmp_path / "in")
    TABLE.to_csv(table := tmp_path / "observations.csv")
    for folder in (tmp_path / "in", tmp_path):
        with pytest.raises(ValueError, match="which is an input"):
            srf.analyse_fields(paths, table, None, folder)
    with pytest.raises(ValueError, match="2 outputs would be named"):
        srf.analyse_fields(paths + paths[:1], table, None, tmp_path / "out")
    with pytest.raises(ValueError, match="also an input"):
        srf.analyse_fields(paths, table, None, tmp_path / "out", state=paths[0])


def test_a_users_text_stays_text(tmp_path):
    table = TABLE[:4].assign(**{"=name": ["=1+1", "007", "-5", "@x"]})
    table.to_csv(tmp_path / "t.csv", index=False)
    srf.analyse_fields(as_files(OCEAN, tmp_path / "in"), tmp_path / "t.csv", None, tmp_path)
    written = pd.read_csv(tmp_path / "observations.csv", dtype=str)
    assert written["'=name"].tolist() == ["'=1+1", "007", "-5", "'@x"]


@pytest.mark.slow
def test_threads_give_the_result_of_one(key, monkeypatch):
    def on(cores):
        monkeypatch.setattr(chunks, "cores", lambda: cores)
        options = {"transform": srf.Stochastic(), "key": key, "chunk_size": 600}
        return srf.analyse_fields(OCEAN[["ssh"]], TABLE[:6], 2000.0, **options)

    one, two = on(1), on(3)
    xr.testing.assert_allclose(one.ensemble, two.ensemble, atol=1e-13, rtol=0)
    pd.testing.assert_frame_equal(one.observations, two.observations)


KILLED = """
import glob, os, jaxsrf as srf
def progress(done, total):
    if done == total - 2:  # while the members are being written
        os._exit(9)
srf.analyse_fields(sorted(glob.glob("in/*")), "t.csv", None, "out", progress=progress)
"""


@pytest.mark.slow
def test_a_killed_analysis_leaves_the_earlier_outputs_and_the_next_clears_up(tmp_path):
    paths, out = as_files(OCEAN, tmp_path / "in"), tmp_path / "out"
    TABLE.assign(value=3.0).to_csv(tmp_path / "t.csv")
    srf.analyse_fields(paths, TABLE, None, out)
    before = {path: path.read_bytes() for path in out.glob("[!.]*")}
    assert subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path).returncode == 9
    assert {path: path.read_bytes() for path in out.glob("[!.]*")} == before
    assert list(out.glob(".*/*.partial"))
    srf.analyse_fields(paths, TABLE, None, out)
    assert not list(out.glob(".*/*"))
