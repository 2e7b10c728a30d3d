"""`jaxsrf analyse` on files: its error on sea temperatures, its memory, and its scaling.

Run as `python -m benchmarks.gridded`. The large case writes 4 GB three times over, in
`--folder`. Peak memory is read as Linux reports it. It exits with 1 if a target is missed.
"""

import argparse
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

MEMBERS, LEVELS, NAMES = 40, 10, ("temp", "salt")
MOST_GIGABYTES, MOST_GROWTH, LEAST_GAIN = 1.5, 12, 0.3


def write_sst_case(folder, months):
    """36 months of OSTIA as members, and for each later month a table of stations.

    They lie at random between sea nodes: 200 with errors of 0.2 K, and 500 withheld, exact.
    """
    source = Path(iris_sample_data.path) / "ostia_monthly.nc"
    dataset, rng = xr.load_dataset(source), np.random.default_rng(0)
    paths = [folder / f"month-{i:02}.nc" for i in range(36)]
    for i, path in enumerate(paths):
        dataset.isel(time=[i]).to_netcdf(path)
    ends = {"latitude": (-5, 4.4), "longitude": (0, 359)}
    places = {name: ("row", rng.uniform(*x, 1500)) for name, x in ends.items()}
    truth = dataset.surface_temperature.interp(places).dropna("row").isel(row=slice(700))
    use = np.arange(700) < 200
    for month in months:
        table = {name: truth[name].values for name in ends}
        table["value"] = truth.values[month] + 0.2 * use * rng.normal(size=700)
        table |= {"variable": "surface_temperature", "deviation": 0.2, "use": use * 1}
        pd.DataFrame(table).to_csv(folder / f"stations-{month}.csv", index=False)
    return paths


def write_large_case(folder, rows, columns, count):
    """Two fields with levels on a global grid, and so many observations all over it."""
    rng, paths = np.random.default_rng(0), [folder / f"m{i}.nc" for i in range(MEMBERS)]
    axes = {
        "depth": 10.0 * np.arange(LEVELS),
        "lat": np.linspace(-80, 80, rows),
        "lon": np.arange(columns) * 360 / columns,
    }
    for path in paths:
        shape = LEVELS, rows, columns
        fields = {x: (list(axes), rng.standard_normal(shape, np.float32)) for x in NAMES}
        xr.Dataset(fields, axes).to_netcdf(path)
    table = {name: rng.uniform(x[0], x[-1], count) for name, x in axes.items()}
    table |= {"variable": "temp", "value": rng.normal(size=count), "deviation": 1.0}
    pd.DataFrame(table).to_csv(folder / "stations.csv", index=False)
    return paths


def start(paths, table, *options):
    command = [sys.executable, "-m", "jaxsrf", "analyse", *paths, "--observations", table]
    command += ["--output", table.parent / "out", "--json", *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def run(*arguments):
    """The command's report, with its seconds and its largest process's gigabytes."""
    began, process = time.perf_counter(), start(*arguments)
    report = json.loads(process.stdout.read())
    peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9
    return report | {"seconds": time.perf_counter() - began, "gigabytes": peak}


def sea_surface(folder):
    paths, errors = write_sst_case(folder, range(36, 54)), {}
    for name, options in {"global": [], "local": ["--half-width", "1000"]}.items():
        fits = [run(paths, x, *options)["fit"][1] for x in folder.glob("stations-*.csv")]
        errors["background"] = np.mean([fit["background_rmse"] for fit in fits])
        errors[name] = np.mean([fit["analysis_rmse"] for fit in fits])
    gain = 1 - errors["local"] / errors["global"]
    print(
        ", ".join(f"{name} {x:.3f} K" for name, x in errors.items()), f"({gain:.0%} less)"
    )
    return gain >= LEAST_GAIN


def survives_a_kill(paths, table, *options):
    """Whether the outputs are as they were, after a kill while it writes the members."""
    out = table.parent / "out"
    before = {path: path.stat().st_mtime_ns for path in out.glob("[!.]*")}
    process = start(paths, table, *options)
    while process.poll() is None and len(list(out.glob(".*/*.partial"))) < MEMBERS // 2:
        time.sleep(0.01)
    process.kill()
    for path in out.glob("*.nc"):
        netCDF4.Dataset(path).close()
    after = {path: path.stat().st_mtime_ns for path in out.glob("[!.]*")}
    return process.wait() == -signal.SIGKILL and before == after


def large(folder):
    """Ten times the nodes, with as many observations near each."""
    found = []
    for rows, columns, count, width in (250, 500, 5_000, 474), (791, 1581, 50_000, 150):
        (own := folder / str(rows)).mkdir()
        paths = write_large_case(own, rows, columns, count)
        size = sum(path.stat().st_size for path in paths) / 1e9
        case = paths, own / "stations.csv", "--half-width", str(width)
        found.append(run(*case))
        line = "{:.1f} GB, {:,} observations: {seconds:.0f} s, {gigabytes:.2f} GB of memory"
        print(line.format(size, count, **found[-1]), flush=True)
        if len(found) == 1:
            print(f"  whole after a kill: {(is_whole := survives_a_kill(*case))}")
    growth = found[1]["seconds"] / found[0]["seconds"]
    print(f"ten times the grid takes {growth:.1f} times as long")
    return is_whole and growth <= MOST_GROWTH and found[1]["gigabytes"] <= MOST_GIGABYTES


def write_mesh_case(folder, cells):
    """Ten members on an even global mesh, with a station for every 160 cells."""
    rng, i = np.random.default_rng(0), np.arange(cells) + 0.5
    places = {
        "latCell": np.arcsin(1 - 2 * i / cells),
        "lonCell": i * 2.39996323 % (2 * np.pi),
    }
    paths = [folder / f"m{k}.nc" for k in range(10)]
    for path in paths:
        fields = places | {"ps": rng.normal(size=cells)}
        xr.Dataset({k: ("nCells", x) for k, x in fields.items()}).to_netcdf(path)
    z, lon = rng.uniform([-1, 0], [1, 360], (cells // 160, 2)).T
    table = {"variable": "ps", "lat": np.degrees(np.arcsin(z)), "lon": lon}
    pd.DataFrame(table).assign(value=0.5, deviation=1.0).to_csv(
        folder / "s.csv", index=False
    )
    return paths, folder / "s.csv", "--half-width", str(2000 * (16_000 / cells) ** 0.5)


def write_compressed_case(folder, members):
    """All the members in one compressed file, in the library's own chunks."""
    axes = {"lat": np.linspace(-20, 20, 200), "lon": np.linspace(0, 40, 200)}
    values = np.random.default_rng(0).normal(size=(members, 200, 200)).astype(np.float32)
    ensemble = xr.Dataset({"sst": (("member", *axes), values)}, axes)
    ensemble.to_netcdf(folder / "all.nc", encoding={"sst": {"zlib": True}})
    (folder / "s.csv").write_text("variable,lat,lon,value,deviation\nsst,1,3,1,0.3")
    return [folder / "all.nc"], folder / "s.csv"


def is_linear(folder, write, sizes, unit):
    """Whether each tenfold size takes at most twelve times the time and the memory."""
    found = []
    for size in sizes:
        (own := folder / str(size)).mkdir()
        found.append(run(*write(own, size)))
        print(
            "{:,} {}: {seconds:.1f} s, {gigabytes:.2f} GB".format(size, unit, **found[-1])
        )
    pairs = itertools.product(itertools.pairwise(found), ("seconds", "gigabytes"))
    return all(b[key] <= MOST_GROWTH * a[key] for (a, b), key in pairs)


def main():
    cases = {
        "sea-surface": sea_surface,
        "large": large,
        "mesh": lambda x: is_linear(
            x, write_mesh_case, (16_000, 160_000, 1_600_000), "cells"
        ),
        "compressed": lambda x: is_linear(x, write_compressed_case, (40, 400), "members"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--folder", help="where to write; by default a temporary folder")
    options, met = parser.parse_args(), []
    for name in options.cases:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            met.append(cases[name](Path(folder)))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
