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


def kilometres(lat, lon, place):
    """The haversine distance to one place."""
    a, b, c, d = map(np.radians, (lat, lon, *place))
    half = np.sin((a - c) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((b - d) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def gaspari_cohn(z):
    z = np.maximum(z, 1e-9)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def local_etkf(members, weights, predicted, values, variance):
    """Hunt et al. (2007), with each observation's `weights` at each node."""
    m, flat = len(members), members.reshape(len(members), -1).astype(float)
    weights = np.stack([np.broadcast_to(x, members.shape[1:]).ravel() for x in weights], 1)
    near = np.flatnonzero((weights > 0).any(axis=1))
    Y, X = predicted - predicted.mean(0), flat[:, near] - flat[:, near].mean(0)
    distinct, which = np.unique(weights[near], axis=0, return_inverse=True)
    C = Y * distinct[:, None] / variance
    roots, V = np.linalg.eigh((m - 1) * np.eye(m) + C @ Y.T)
    w = (V / roots[:, None]) @ V.mT @ C @ (values - predicted.mean(0))
    W = (V * np.sqrt((m - 1) / roots)[:, None]) @ V.mT + w[:, None]
    flat[:, near] += np.einsum("nij,jn->in", W[which.ravel()], X) - X
    return flat.reshape(members.shape)
