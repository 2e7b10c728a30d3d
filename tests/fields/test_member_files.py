import errno
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from jaxsrf.files._fields import chunks, scratch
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


@pytest.mark.parametrize("scale", [np.float32(0.001), -0.001])
@pytest.mark.parametrize("valid", [{}, {"valid_range": np.int16([-32767, 32767])}])
def test_a_packing_is_widened_to_hold_the_analysis(tmp_path, scale, valid):
    sea = OCEAN.assign(temp=OCEAN.temp.assign_attrs(valid, actual_range=[0.0, 1.0]))
    packing = PACKED | {"scale_factor": scale, "add_offset": type(scale)(15)}
    paths = as_files(sea, tmp_path / "in", encoding={"temp": packing})
    table = TABLE[6:7].assign(value=60.0, deviation=0.05)
    expected = srf.analyse_fields(
        from_files(paths).drop_encoding().drop_attrs(), table, 3000.0
    ).ensemble
    found = from_files(srf.analyse_fields(paths, table, 3000.0, tmp_path / "out").ensemble)
    assert expected.temp.max() > 15 + 32.767
    np.testing.assert_allclose(found.temp, expected.temp, atol=2e-3)
    first = found.temp[0]
    np.testing.assert_allclose(found.temp.actual_range, [first.min(), first.max()], 1e-6)
    held = srf.analyse_fields(from_files(paths), table, 3000.0).ensemble
    held.to_netcdf(tmp_path / "held.nc")
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "held.nc").temp, expected.temp, atol=2e-3
    )


def test_a_valid_range_bounds_the_analysis_if_all_members_have_it_and_else_widens(tmp_path):
    sea, table = (
        OCEAN[["ssh"]],
        TABLE[:1].assign(lat=0.0, lon=30.0, value=9.0, deviation=0.1),
    )
    sea = sea.assign(ssh=sea.ssh.copy().assign_attrs(valid_max=5.0))
    sea.ssh[:, 0, 0] = 99.0  # which that masks
    paths = as_files(sea, tmp_path / "in")
    found = srf.analyse_fields(paths, table, 500.0, tmp_path / "out")
    assert (
        found.observations.analysis[0]
        == from_files(found.ensemble).ssh[:, 3, 1].mean()
        == 5
    )
    with netCDF4.Dataset(paths[0], "r+") as file:
        file["ssh"].valid_max = 4.0
    with netCDF4.Dataset(
        srf.analyse_fields(paths, table, 500.0, tmp_path / "out").ensemble[1]
    ) as file:
        assert file["ssh"][3, 1] > 8
        assert np.argwhere(file["ssh"][:].mask).tolist() == [[0, 0]]


def test_a_checksum_is_renewed_or_else_removed_and_digits_are_not_rounded(tmp_path):
    def checksum(values):
        return f"{sum(map(int, np.ravel(values).view('u8'))) % 2**64:16X}"

    paths = as_files(OCEAN[["ssh", "u"]], tmp_path / "in")
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file["ssh"].checksum = checksum(file["ssh"][:].data[:, :-1])
            file["u"].setncatts(
                {"checksum": "of another kind", "least_significant_digit": 1}
            )
    found = srf.analyse_fields(paths, TABLE[:6], 1500.0, tmp_path / "out").ensemble
    with netCDF4.Dataset(found[0]) as file:
        assert file["ssh"].checksum == checksum(file["ssh"][:].data[:, :-1])
        assert file["u"].ncattrs() == ["_FillValue", "least_significant_digit"]
    expected = srf.analyse_fields(OCEAN[["ssh", "u"]], TABLE[:6], 1500.0).ensemble
    np.testing.assert_array_equal(from_files(found).u, expected.u)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [[], ["depth"]])
def test_a_classic_file_that_lacks_its_last_byte_is_cut_short(tmp_path, form, records):
    sea = OCEAN[["temp", "u"]]
    paths = as_files(
        sea, tmp_path / "in", format=form, engine="netcdf4", unlimited_dims=records
    )
    paths[2].write_bytes(paths[2].read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"^\S*m2.nc is cut short[^/]*skip_damaged"):
        srf.analyse_fields(paths, TABLE[6:], None, tmp_path / "out")


def test_a_folder_is_one_member_and_comes_out_whole(tmp_path):
    folders = [tmp_path / f"member{i}" for i in range(6)]
    for i, folder in enumerate(folders):
        (folder / "ocean").mkdir(parents=True)
        (folder / "coupler.res").write_text(f"{i}")
        OCEAN[["ssh", "temp"]].isel(member=i).to_netcdf(folder / "ocean" / f"T{i}.nc")
        OCEAN[["u"]].isel(member=i).rename(lon_u="lon").to_netcdf(folder / "U.nc")
    found = srf.analyse_fields(folders, TABLE, 2500.0, tmp_path / "out").ensemble
    expected = srf.analyse_fields(OCEAN, TABLE, 2500.0).ensemble
    np.testing.assert_allclose(
        from_files([x / "U.nc" for x in found]).u, expected.u, atol=1e-12
    )
    np.testing.assert_allclose(
        xr.load_dataset(found[3] / "ocean/T3.nc").temp, expected.temp[3]
    )
    assert (found[3] / "coupler.res").read_text() == "3"
    alike = [x / "U.nc" for x in folders]
    found = srf.analyse_fields(alike, TABLE[12:], 2500.0, tmp_path / "alike").ensemble
    assert found == [tmp_path / "alike" / x.name / "U.nc" for x in folders]


def test_variables_in_groups_take_their_parents_coordinates(tmp_path):
    paths = as_files(OCEAN[["ssh", "depth"]], tmp_path / "in")
    for i, path in enumerate(paths):
        OCEAN[["temp"]].isel(member=i).drop_vars(["lat", "lon", "depth"]).to_netcdf(
            path, "a", group="sea"
        )
    found = srf.analyse_fields(paths, TABLE[:12], 2500.0, tmp_path / "out")
    expected = srf.analyse_fields(OCEAN, TABLE[:12], 2500.0).ensemble
    assert found.variables == ("ssh", "sea/temp")
    np.testing.assert_allclose(
        xr.load_dataset(found.ensemble[1], group="sea").temp, expected.temp[1]
    )


def test_plain_hdf5_is_placed_by_the_lengths_of_a_grids_axes(tmp_path):
    h5py = pytest.importorskip("h5py")
    paths = [tmp_path / f"{i}.h5" for i in range(6)]
    for path, temp in zip(paths, OCEAN.temp.values, strict=True):
        with h5py.File(path, "w") as file:
            file["core/temp"] = np.stack([temp.T, temp.T + 1], axis=-1)
    grid = xr.Dataset(
        coords={k: OCEAN[k] for k in ("lon", "lat", "depth")} | {"step": [0, 1]}
    )
    table = TABLE[6:12].assign(step=1, value=TABLE.value + 1)
    found = srf.analyse_fields(paths, table, 2500.0, tmp_path / "out", grid=grid).ensemble
    expected = srf.analyse_fields(OCEAN, TABLE[6:12], 2500.0).ensemble
    with h5py.File(found[2]) as file:
        np.testing.assert_allclose(file["core/temp"][..., 0].T, expected.temp[2])


def test_only_what_an_analysis_wrote_is_replaced(tmp_path):
    paths, out = as_files(OCEAN, tmp_path / "in"), tmp_path / "out"
    srf.analyse_fields(paths, TABLE, None, out)
    with pytest.warns(UserWarning, match="also holds m5.nc, from an earlier analysis"):
        srf.analyse_fields(paths[:5], TABLE, None, out)
    for name in "m5.nc", "observations.csv":
        shutil.move(out / name, tmp_path / "kept")
        (out / name).write_text("mine")
        with pytest.raises(FileExistsError, match=name):
            srf.analyse_fields(paths, TABLE, None, out)
        assert (out / name).read_text() == "mine"
        shutil.move(tmp_path / "kept", out / name)


@pytest.mark.parametrize(
    "step",
    [(scratch.Scratch, "write"), (shutil, "copyfile"), (Path, "replace")],
    ids=lambda x: x[1],
)
def test_a_full_disk_is_no_fault_of_a_member_and_loses_nothing(tmp_path, monkeypatch, step):
    paths, out = as_files(OCEAN, tmp_path / "in"), tmp_path / "out"
    srf.analyse_fields(paths, TABLE, None, out)
    before, calls, sound = (
        {x: x.read_bytes() for x in out.glob("[!.]*")},
        [],
        getattr(*step),
    )

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        return sound(*arguments)

    monkeypatch.setattr(*step, failing)
    with pytest.raises(OSError, match=r"No space left.*No member is at fault"):
        srf.analyse_fields(paths, TABLE.assign(deviation=2.0), None, out, skip_damaged=True)
    assert {x: x.read_bytes() for x in out.glob("[!.]*")} == before


def test_calls_from_several_threads_give_the_result_of_one(tmp_path):
    paths = as_files(OCEAN, tmp_path / "in")

    def fit(name):
        return srf.analyse_fields(paths, TABLE, None, tmp_path / name).fit.to_dict()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, "abcd")) == [fit("e")] * 4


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
    srf.analyse_fields(as_files(OCEAN, tmp_path / "earlier"), TABLE, None, out)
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
