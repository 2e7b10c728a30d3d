"""A small ocean with staggered fields, levels and land, and stations in it."""

import numpy as np
import pandas as pd
import xarray as xr

LAT, LON, DEPTH = np.linspace(-30, 30, 7), np.arange(0.0, 360, 30), np.array([5.0, 20, 60])


def ocean(members=6):
    rng = np.random.default_rng(0)
    temp = 15 + rng.normal(size=(members, 3, 7, 12))
    temp[:, :, 2:4, 3:5] = np.nan
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    return xr.Dataset(
        {
            "ssh": (("member", "lat", "lon"), rng.normal(size=(members, 7, 12))),
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "u": (("member", "depth", "lat", "lon_u"), rng.normal(size=temp.shape)),
            "steps": ("member", np.arange(members)),
        },
        {
            "lat": ("lat", LAT, north),
            "lon": ("lon", LON, east),
            "lon_u": ("lon_u", LON + 15, east),
            "depth": ("depth", DEPTH, {"units": "m", "positive": "down"}),
        },
        {"title": "an ocean"},
    )


def stations(count=18):
    """In the order ssh, temp, u, and all at sea."""
    rng = np.random.default_rng(1)
    variable = np.repeat(["ssh", "temp", "u"], count // 3)
    return pd.DataFrame(
        {
            "variable": variable,
            "lat": rng.uniform(-30, 30, count),
            "lon": rng.uniform(-200, 50, count),
            "depth": np.where(variable == "ssh", np.nan, rng.uniform(5, 60, count)),
            "value": rng.normal(size=count) + 15 * (variable == "temp"),
            "deviation": rng.uniform(0.3, 1, count),
        }
    )


def as_files(dataset, folder, **options):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"m{i}.nc" for i in range(dataset.sizes["member"])]
    for i, path in enumerate(paths):
        dataset.isel(member=i).to_netcdf(path, **options)
    return paths


def from_files(paths):
    return xr.concat([xr.load_dataset(path) for path in paths], "member")
