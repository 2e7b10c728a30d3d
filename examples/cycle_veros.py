"""Cycle Veros, an ocean model, through its own restart files with `jaxsrf analyse`.

A twin experiment in the channel and basin of its `acc_basic` set-up. One run is the truth,
and floats measure its temperature down to 1,000 m. One ensemble assimilates them, and
another runs free. The currents are left to adjust by themselves, since a local analysis of
them would not conserve the volume under the rigid lid. Run it as

    pip install ".[cli,hdf5]" veros
    python examples/cycle_veros.py
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.update(VEROS_LOGLEVEL="error", VEROS_HDF5_GZIP_COMPRESSION="0")

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from veros import veros_routine
from veros.restart import read_restart, write_restart
from veros.setups.acc_basic import ACCBasicSetup

STEPS, FLOATS, DEVIATION = 4, 60, 0.2  # steps of half a day in a cycle; degrees
INSIDE = np.s_[2:-2, 2:-2]  # a restart has two more cells at each edge


class Quiet(ACCBasicSetup):
    """With no output but its restart files."""

    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()


class Ocean:
    """One Veros, which takes each member in turn from its restart file."""

    def __init__(self):
        self.model = Quiet()
        self.model.setup()
        self.state, self.fields = self.model.state, self.model.state.variables

    def run(self, start, end, steps, change=0.0):
        """From one restart file, or the set-up's own start, to another."""
        with self.state.settings.unlock():
            self.state.settings.restart_input_filename = start and str(start)
            self.state.settings.restart_output_filename = str(end)
        read_restart(self.state)
        with self.fields.unlock():
            self.fields.temp = self.fields.temp + (change * self.fields.maskT)[..., None]
        for _ in range(steps):
            self.model.step(self.state)
        end.parent.mkdir(exist_ok=True)
        write_restart(self.state, force=True)

    def grid(self):
        """The axes that a restart lacks. Its last dimension holds three time steps."""
        return xr.Dataset(
            coords={
                "lon": ("lon", self.fields.xt),
                "lat": ("lat", self.fields.yt),
                "z": ("z", self.fields.zt, {"units": "m", "positive": "up"}),
                "step": [0, 1, 2],
            }
        )


def temperature(path):
    """That of the current time step, and which of the three that is."""
    with h5py.File(path) as file:
        step = int(file["core/tau"][()])
        return file["core/temp"][..., step], step


def anomaly(rng, shape):
    """A smooth random field of 1 degree, which wraps round the channel."""
    inner = shape[0] - 4, *shape[1:]
    noise = gaussian_filter(
        rng.normal(size=inner), (3, 3, 5), mode=("wrap", "reflect", "reflect")
    )
    return np.pad(noise / noise.std(), [(2, 2), (0, 0), (0, 0)], "wrap")


def measure(rng, truth, grid, sea, table):
    """Write the floats' table, and return which cells they measured."""
    (values, step), seen = temperature(truth), np.zeros(sea.shape, bool)
    x, y = rng.permutation(np.argwhere(sea[..., -1]))[:FLOATS].T
    seen[x, y] = grid.z.values > -1000
    i, j, k = np.nonzero(seen & sea)
    rows = {"lon": grid.lon[i], "lat": grid.lat[j], "depth": -grid.z[k], "step": step}
    rows |= {"value": values[i, j, k] + DEVIATION * rng.normal(size=len(i))}
    pd.DataFrame(rows).assign(variable="temp", deviation=DEVIATION).to_csv(
        table, index=False
    )
    return seen


def main(folder, members, cycles):
    rng, ocean = np.random.default_rng(0), Ocean()
    names = [f"{i}.h5" for i in range(members)]
    grid, sea = ocean.grid(), np.zeros(ocean.fields.maskT.shape, bool)
    sea[INSIDE] = ocean.fields.maskT[INSIDE]
    grid.to_netcdf(folder / "grid.nc")
    ocean.run(None, folder / "start.h5", 30)
    truth, free, last = folder / "truth.h5", folder / "free", folder / "free"
    for path in truth, *(free / name for name in names):
        ocean.run(folder / "start.h5", path, STEPS, anomaly(rng, sea.shape))

    unseen = sea.copy()
    print("RMSE of the temperature in the cells that no float has measured (K)")
    print("cycle   free  cycled")
    for cycle in range(1, cycles + 1):
        ocean.run(truth, truth, STEPS)
        for name in names:
            ocean.run(last / name, folder / "forecast" / name, STEPS)
            ocean.run(free / name, free / name, STEPS)
        unseen &= ~measure(rng, truth, grid, sea, folder / "floats.csv")
        command = (
            "analyse --grid grid.nc --observations floats.csv --half-width 700 "
            "--vertical-half-width 1000m --rtps 0.9 "
            "--variables temp,rho,Nsqr --output analysed"
        )
        forecasts = [f"forecast/{name}" for name in names]
        subprocess.run(
            [sys.executable, "-m", "jaxsrf", *command.split(), *forecasts],
            cwd=folder, check=True, stdout=subprocess.DEVNULL,
        )  # fmt: skip
        last, errors = folder / "analysed", []
        for own in free, last:
            mean = np.mean([temperature(own / name)[0] for name in names], axis=0)
            errors.append(np.sqrt(np.mean((mean - temperature(truth)[0])[unseen] ** 2)))
        print(f"{cycle:5}  {errors[0]:.3f}   {errors[1]:.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--members", type=int, default=12)
    parser.add_argument("--cycles", type=int, default=10)
    parser.add_argument("--folder", help="one that exists, in which to keep the files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(options.folder or folder), options.members, options.cycles)
