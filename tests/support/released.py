"""The jobs behind the stored files. Run this file under a release, to store what it writes:

python tests/support/released.py tests/files/stored/COMMIT
"""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxsrf as srf

RING = np.arange(4)
MEMBERS = np.sin(np.arange(20.0) ** 2).reshape(5, 4)


def damp(state, t0, t1, key):
    return jax.tree.map(lambda x: 0.75 * x + 0.125, state)


def initial(key):
    return jax.random.normal(key, (4,))


def record(R=1.0, **options):
    values = np.cos(np.arange(24.0)).reshape(6, 4)
    values[1, 2], values[0, 3] = np.nan, 30.0
    dates = {"origin": "2024-01-31", "time_unit": "days"}
    return srf.Observations(
        np.arange(6.0), values, R, names=list("abcd"), **dates | options
    )


def twin(R=0.5):
    return srf.Twin(damp, initial, np.arange(1.0, 7), R, t0=0.0, burn_in=1)


def adaptive():
    near = srf.Localization(RING, RING, 1.5, srf.Periodic(4.0))
    return srf.EnsembleFilter(
        damp, srf.ETKF(), srf.AdaptiveInflation(), near, quality_control=srf.Reject()
    )


def plain(inflation=1.125):
    return srf.EnsembleFilter(damp, srf.DEnKF(), inflation)


def key():
    return jax.random.key(3)


#: The arguments of `resumable_run`. The first release could run the first two.
RUNS = {
    "adaptive": lambda: {"filt": adaptive(), "data": record()},
    "dense": lambda: {
        "filt": plain(),
        "data": record(np.eye(4) + 0.25),
        "save": srf.Save(every=2, quantiles=[0.5]),
    },
    "kalman": lambda: {
        "filt": srf.KalmanFilter(damp, 0.1),
        "data": record(srf.RelativeError(0.1, 0.5), use=RING > 0),
    },
    "blocks": lambda: {
        "filt": srf.EnsembleFilter(damp, iterate=srf.IEnKF(2, lag=2)),
        "data": record(srf.BlockCovariance(1.0, 0.5, [0, 0, 1, 1])),
    },
    "variational": lambda: {"filt": srf.Var3D(damp, 1.0), "data": record()},
    "particles": lambda: {
        "filt": srf.ParticleFilter(damp, resample_below=0.0, jitter=0.0),
        "data": record(srf.StudentT(4.0)),
        "key": key(),
    },
}
#: Those of `resumable_study`, likewise.
STUDIES = {
    "twin": lambda: {
        "filt": adaptive(),
        "experiment": twin(),
        "statistics": {"crps": srf.diagnostics.crps},
        "series": True,
    },
    "record": lambda: {"filt": plain(), "experiment": srf.Record(record(), initial)},
    "windows": lambda: {
        "filt": plain(),
        "experiment": twin(),
        "lag": 1,
        "analysis_times": [2.0, 4.0, 6.0],
    },
}
COMMANDS = {
    "assimilate": "assimilate lorenz63 --cycles 5",
    "check": "check etkf",
    "study": "study lorenz63 --cycles 5 -n 2",
    "tune": "tune lorenz63 --cycles 5 --steps 1",
    "hindcast": "hindcast lorenz63 --cycles 5",
    "calibrate": "calibrate lynx-hare -m 20 --iterations 1",
}


def stop_at(count):
    def progress(done, total):
        if done >= count:
            raise KeyboardInterrupt

    return progress


def run(path, name, **options):
    arguments = {"ensemble": MEMBERS, **RUNS[name](), **options}
    if path is None:
        return srf.run_filter(**arguments)
    return srf.files.resumable_run(path, **arguments, every=2)


def study(path, name, **options):
    arguments = {
        "members": 5,
        "realizations": 4,
        "key": key(),
        **STUDIES[name](),
        **options,
    }
    if path is None:
        return srf.monte_carlo(**arguments)
    return srf.files.resumable_study(path, **arguments, every=2, batch_size=2)


def benchmark(path, inflation=1.125, **options):
    filters = {"DEnKF": plain(inflation), "Kalman": srf.KalmanFilter(damp, 0.1)}
    return srf.benchmark(
        filters, {"damped": twin()}, 5, 4, key(), checkpoint=path, **options
    )


def calibration(**options):
    arguments = {"iterations": 3, "bounds": srf.Interval(-2.0, 2.0), **options}
    return srf.Calibration(MEMBERS, [0.5, 0.25], 0.25, **arguments)


def told(loop):
    return loop.tell([np.array([x[0] + x[1] ** 2, x[2]]) for x in loop.ask().values()])


def analysis(folder, output):
    """One cycle of `analyse_fields`, whose state is in the folder."""
    grid = {"lat": np.linspace(-4, 4, 3), "lon": np.linspace(0, 9, 4)}
    paths = [folder / f"m{i}.nc" for i in range(4)]
    for i, path in enumerate(paths):
        field = np.sin(np.arange(12.0) * (i + 1)).reshape(3, 4)
        xr.Dataset({"sst": (("lat", "lon"), field)}, grid).to_netcdf(path)
    rows = {
        "lat": [1.0, -1.0],
        "lon": [3.0, 5.0],
        "value": [2.0, 40.0],
        "remark": ["=1", "ok"],
    }
    table = pd.DataFrame(rows).assign(variable="sst", deviation=0.5)
    return srf.analyse_fields(
        paths, table, 500.0, folder / output,
        inflation=srf.AdaptiveInflation(), quality_control=srf.Reject(),
        state=folder / "state.nc",
    )  # fmt: skip


@functools.cache
def results(is_first):
    """Each kind of result by name, with the record that it is saved with."""
    data, done = (
        record(),
        run(None, "dense", save=srf.Save(ensembles=True, quantiles=[0.5])),
    )
    pair = srf.Augmented(MEMBERS, {"rate": MEMBERS[:, :2]})
    found = {
        "run": (done, data),
        "constants": (srf.run_filter(plain(), pair, data), None),
        "forecast": (srf.forecast(plain(), done.state, [7.0, 8.0], R=1.0), data),
        "study": (study(None, "twin"), None),
    }
    if is_first:
        return found
    ahead, loop = srf.hindcast(plain(), MEMBERS, data, [1, 2], series=True), calibration()
    while not loop.done:
        loop = told(loop)
    grid = srf.sweep(plain(), twin(), values=[1, 1.5], members=5, realizations=4, key=key())
    return found | {
        "hindcast": (ahead, data),
        "forecasts": (ahead.series, data),
        "fit": (loop.fit(), None),
        "sweep": (grid, None),
        "benchmark": (benchmark(None), None),
    }


def store(folder):
    is_first, killed = not hasattr(srf, "benchmark"), contextlib.suppress(KeyboardInterrupt)
    for name in list(RUNS)[: 2 if is_first else None]:
        with killed:
            run(folder / f"run-{name}.ckpt", name, progress=stop_at(2))
    for name in list(STUDIES)[: 2 if is_first else None]:
        with killed:
            study(folder / f"study-{name}.ckpt", name, progress=stop_at(2))
    for name, (result, data) in results(is_first).items():
        for suffix in ["nc"] + ["csv"] * (name not in ("sweep", "benchmark")):
            srf.files.save_results(folder / f"{name}.{suffix}", result, data)
    for name in list(COMMANDS)[: 4 if is_first else None]:
        with (folder / f"{name}.json").open("w") as file:
            words = [
                *sys.orig_argv[: -len(sys.argv)],
                "-m",
                "jaxsrf",
                *COMMANDS[name].split(),
            ]
            subprocess.run([*words, "--json"], stdout=file, check=True, cwd=os.sep)
    if not is_first:
        with killed:
            benchmark(folder / "benchmark.ckpt", progress=stop_at(1))
        with killed:
            tune = {"steps": 1, "realizations": 2}
            benchmark(folder / "tuned.ckpt", tune=tune, progress=stop_at(1))
        srf.files.save_checkpoint(folder / "calibration.ckpt", told(calibration()))
        with tempfile.TemporaryDirectory() as work:
            analysis(Path(work), "out")
            for name in "state.nc", "out/observations.csv":
                shutil.copy(Path(work, name), folder)
    for lock in folder.glob(".*.lock"):
        lock.unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(sys.argv[1]).mkdir()
    store(Path(sys.argv[1]))
