"""Members made from files that real models wrote, against a local ETKF in NumPy."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.ocean import gaspari_cohn, kilometres, local_etkf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
MEMBERS = 5


def read(paths, name):
    """`(members, ...)`, with NaN for a mask."""
    found = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            found.append(np.ma.filled(file[name][:].astype(float), np.nan))
    return np.array(found)


def perturbed(source, names):
    """Members whose sea or air is scaled by noise, and whose checksums are MOM6's."""
    rng, paths = (
        np.random.default_rng(0),
        [Path(f"m{i}", source.name) for i in range(MEMBERS)],
    )
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        with netCDF4.Dataset(shutil.copyfile(source, path), "r+") as file:
            file.set_auto_maskandscale(False)
            for x in (
                file[name] for name in file.variables if file[name].dtype == np.int16
            ):
                x.delncattr("_FillValue")  # NaN, which the library will not write beside
            for x in (file[name] for name in names):
                noise = rng.uniform(0, 0.02) + rng.uniform(0, 0.002, x.shape)
                x[:] = x[:] * np.where(x[:] == 1e15, 1, 1 - noise)  # the fill of GEOS
                if "checksum" in x.ncattrs():
                    x.checksum = f"{x[:].astype('f8').view('u8').sum():16X}"
    return paths


def axes(lat, lon):
    return lambda file: (file[lat][:][:, None], file[lon][:])


def listed(lat, lon, unit=1):
    return lambda file: (file[lat][:] * unit, file[lon][:] * unit)


def unrotated(file):
    """By two rotations in space."""
    from scipy.spatial.transform import Rotation

    y, x = np.radians(np.meshgrid(file["rlat"][:], file["rlon"][:], indexing="ij"))
    points = np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], -1)
    x, y, z = (points @ Rotation.from_euler("yz", [-50.75, 18], True).as_matrix().T).T
    return np.degrees(np.arcsin(z)).T, np.degrees(np.arctan2(y, x)).T


SEA, RADIAN, NEMO = 10_000, 180 / np.pi, listed("nav_lat", "nav_lon")
#: For each: its files, each with the places of some variables; the nodes at which the first
#: is observed, and their other columns; the half-width; and the options.
CASES = {
    "wrf": (
        {
            "wrf.nc": {
                "T": lambda f: (f["XLAT"][1], f["XLONG"][1]),
                "U": lambda f: (f["XLAT_U"][1], f["XLONG_U"][1]),
            }
        },
        [(1, 3, 20, 21), (1, 5, 23, 19)],
        {"bottom_top": [3, 5]},
        40,
        "--time 2005-08-28T15",
    ),
    "mom6": (
        {
            "mom6-restart.nc": {
                "h": axes("lath", "lonh"),
                "u": axes("lath", "lonq"),
                "v": axes("latq", "lonh"),
            }
        },
        [(0, 0, 40, 40), (0, 0, 42, 43)],
        {"depth": [10, 10]},
        100,
        "",
    ),
    "nemo": (
        {
            "nemo-grid-T.nc": {"toce": NEMO, "soce": NEMO},
            "nemo-grid-U.nc": {"uoce": NEMO},
            "nemo-grid-V.nc": {"voce": NEMO},
        },
        [(0, 0, 10, 10), (0, 0, 1, 12)],
        {"depth": [0.2, 3]},
        300,
        "",
    ),
    "roms": (
        {
            "roms-two-times.nc": {
                "temp": listed("lat_rho", "lon_rho"),
                "u": listed("lat_u", "lon_u"),
            }
        },
        [(1, 1, 4, 5), (1, 2, 5, 7)],
        {"s_rho": [-0.5, None], "depth": [None, 0.5]},
        20,
        "--time 2013-12-17T01:00",
    ),
    "mpas": (
        {"mpas.nc": {"surface_pressure": listed("latCell", "lonCell", RADIAN)}},
        [(0, 1000), (0, 99_000)],
        {},
        500,
        "",
    ),
    "icon": (
        {"icon.nc": {"S": listed("clat", "clon", RADIAN)}},
        [(0, 0, SEA), (0, 1, SEA + 3)],
        {"depth": [10, 30]},
        500,
        "",
    ),
    "cordex": (
        {"cordex-rotated.nc": {"tas": unrotated}},
        [(0, 0, 200, 210), (0, 0, 400, 9)],
        {},
        100,
        "",
    ),
    "geos": (
        {"geos-cubed-sphere.nc": {"T": listed("lats", "lons")}},
        [(0, 47, 2, 0, 0), (0, 47, 4, 5, 11)],
        {"pressure": [0.02, 0.02]},
        1000,
        "",
    ),
    "era": (
        {"era-interim-packed.nc": {x: axes("latitude", "longitude") for x in "uvz"}},
        [(1, 0, 100, 0), (1, 1, 102, 478)],
        {"pressure": [200, 500]},
        300,
        "--time 7",
    ),
}


@pytest.mark.parametrize("model", CASES)
def test_one_command_gives_the_local_etkf_and_leaves_the_rest(shell, models, model):
    files, nodes, columns, width, options = CASES[model]
    members = {name: perturbed(models / name, own) for name, own in files.items()}
    (first, (observed, *_)), *_ = files.items()
    with netCDF4.Dataset(models / first) as file:
        shape, both = file[observed].shape, files[first][observed](file)
    lat, lon = (
        np.broadcast_to(np.asarray(x, float), shape)[*np.transpose(nodes)] for x in both
    )
    predicted = read(members[first], observed)[:, *np.transpose(nodes)]
    values, deviation = predicted.mean(0) + 2 * predicted.std(0), predicted.std(0).mean()
    table = {
        "variable": observed,
        "lat": lat,
        "lon": lon,
        "value": values,
        "deviation": deviation,
    }
    pd.DataFrame(table | columns).to_csv("stations.csv", index=False)

    given = " ".join(str(x.parent if len(files) > 1 else x) for x in members[first])
    line = (
        f"analyse {given} --observations stations.csv --half-width {width} -o out {options}"
    )
    assert shell.json(line)["fates"] == {"assimilated": 2}
    for source, name in ((x, name) for x, own in files.items() for name in own):
        with netCDF4.Dataset(models / source) as file:
            places = [np.asarray(x, float) for x in files[source][name](file)]
            step = abs(getattr(file[name], "scale_factor", 0)) * (file[name].dtype != "f4")
        weights = [
            gaspari_cohn(kilometres(*places, x) / width) for x in zip(lat, lon, strict=True)
        ]
        before, after = (
            read(members[source], name),
            read(["out" / x for x in members[source]], name),
        )
        expected, now = before.copy(), nodes[0][0]
        expected[:, now] = local_etkf(
            before[:, now], weights, predicted, values, deviation**2
        )
        size = np.nanmax(abs(expected - before))
        assert size > 20 * step
        np.testing.assert_allclose(
            after, expected, rtol=0, atol=1e-4 * size + step + 1e-7 * np.nanmax(abs(before))
        )
        is_far = expected == before
        assert is_far.any()
        np.testing.assert_array_equal(after[is_far], before[is_far])
    if model == "mom6":
        with netCDF4.Dataset("out" / members[first][0]) as file:
            for x in (file[name] for name in "huv"):
                assert int(x.checksum, 16) == x[:].data.astype("f8").view("u8").sum()


def test_a_file_with_a_fill_of_nan_on_integers_is_written(shell, models):
    paths = [
        shutil.copyfile(models / "era-interim-packed.nc", f"m{i}.nc") for i in range(3)
    ]
    for i, path in enumerate(
        paths
    ):  # the library cannot edit it, so this shifts its offset
        old, new = (np.array(26.96875 + x, ">f8").tobytes() for x in (0, i))
        Path(path).write_bytes(Path(path).read_bytes().replace(old, new, 1))
    Path("t.csv").write_text("variable,lat,lon,level,value,deviation\nu,30,141,200,99,0.01")
    report = shell.json(f"analyse {' '.join(paths)} --observations t.csv --time 1 -o out")
    assert (report["variables"], list(report["skipped"])) == (["u"], ["z", "v"])
    written = xr.load_dataset("out/m0.nc")
    assert written.u.sel(month=1, level=200, latitude=30, longitude=141) == pytest.approx(
        99, abs=0.02
    )
    assert written.v.notnull().all()


def test_an_argo_profile_is_assimilated_at_its_depths(shell, models):
    depth = np.arange(5.0, 1200, 10)
    temp = (
        (20 - depth / 80)[:, None, None]
        + np.arange(4.0)[:, None, None, None]
        + np.zeros((3, 3))
    )
    coords = {"z": ("z", -depth, {"units": "m"}), "lat": [-1, 0, 1], "lon": [343, 344, 345]}
    sea = xr.Dataset(
        {"thetao": (("member", *coords), temp + 273.15, {"units": "K"})}, coords
    )
    sea.assign_coords(time=np.datetime64("1997-07-29T20")).to_netcdf("sea.nc")
    argo = models / "argo-profile.nc"
    assert shell.json(f"analyse sea.nc --observations {argo} {argo} -o out")["fates"] == {
        "assimilated": 224
    }
    rows, raw = pd.read_csv("out/observations.csv")[:112], xr.load_dataset(argo)
    np.testing.assert_allclose(rows["depth (m)"], raw.PRES[0] * 0.993, 2e-3)
    np.testing.assert_allclose(rows.background - 273.15, 21.5 - rows["depth (m)"] / 80)
    cooling = raw.TEMP[0].values - (rows.value - 273.15)
    assert 0 < cooling.min() < 0.003 < 0.08 < cooling.max() < 0.09


def test_darts_surface_pressures_are_assimilated_on_the_mesh_of_mpas(shell, models):
    members = " ".join(map(str, perturbed(models / "mpas.nc", ["surface_pressure"])))
    sequence = models / "dart-obs_seq.out"
    line = f"analyse {members} --observations {sequence} --half-width 500 -o out"
    (fit,) = shell.json(line)["fit"]
    assert (fit["count"], fit["analysis_rmse"] < fit["background_rmse"] / 2) == (3, True)
    first = pd.read_csv("out/observations.csv").iloc[0]
    assert first.time == "2020-07-04T06:00:00"
    found = first.lat, first.lon, first.value, first.deviation**2
    np.testing.assert_allclose(found, [20.96, 105.76, 100_680, 11_151.9], 1e-5)
