"""Time and peak memory of `read_observations`, from 10⁵ to 10⁶ rows.

Run as `python -m benchmarks.reading`. Each file has a time and four columns, with 5% of
the values missing, and is read in a fresh process. Peak memory is what reading adds to
that process's resident size, which needs Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsrf.files import read_observations

FORMS = "numbers.csv", "dates.csv", "european.csv", "spaces.txt", "dates.nc"
CLEAN, MOST_RATIO = FORMS[:2], 3  # to the time of pandas.read_csv, for 10⁶ rows
MOST_GROWTH = 1.5  # of the cost of one row, from the smaller file to the larger


def write(path: Path, rows: int) -> np.ndarray:
    """Write a record in the form that the file's name says, and return its values."""
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, 4)).round(6)
    values[random.random(values.shape) < 0.05] = np.nan
    frame = pd.DataFrame(values, columns=list("abcd")).rename_axis("time")
    dates = pd.date_range("2020-01-01", periods=rows, freq="min", name="time")
    if path.name == "numbers.csv":
        frame.to_csv(path)
    elif path.name == "spaces.txt":
        frame.to_csv(path, sep=" ", na_rep="NA")
    elif path.name == "dates.csv":
        frame.set_axis(dates).to_csv(path)
    elif path.name == "european.csv":
        frame.set_axis(dates).to_csv(
            path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"
        )
    else:
        frame.set_axis(dates).to_xarray().to_netcdf(path)
    return values


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) / 1000


def measure(path: Path) -> dict[str, float]:
    """The cost of one reading in this process, and a sum by which to check it."""
    if path.suffix == ".nc":
        import netCDF4  # noqa: F401
        import xarray  # noqa: F401
    before, wall, cpu = _megabytes("VmRSS"), time.perf_counter(), time.process_time()
    data = read_observations(path, 1.0, time_unit="minutes")
    cost = {
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "megabytes": _megabytes("VmHWM") - before,
    }
    if path.name in CLEAN:
        cpu = time.process_time()
        pd.read_csv(path, parse_dates=[0] if path.name == "dates.csv" else False)
        cost["ratio"] = cost["cpu_seconds"] / (time.process_time() - cpu)
    return cost | {
        "sum": float(np.nansum(data.values)),
        "last": float(data.times[-1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument(
        "--cpu", action="store_true", help="judge by CPU time, on a busy machine"
    )
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return

    clock, results, missed = "cpu_seconds" if options.cpu else "seconds", {}, []
    print(f"{'file':14}{'rows':>10}{'seconds':>9}{'CPU':>7}{'peak MB':>9}{'× pandas':>10}")
    for form in options.forms:
        for rows in 10**5, 10**6:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / form
                values = write(path, rows)
                command = [
                    sys.executable,
                    "-m",
                    "benchmarks.reading",
                    "--measure",
                    str(path),
                ]
                cost = results[f"{form} {rows}"] = json.loads(
                    subprocess.check_output(command)
                )
            if cost["last"] != rows - 1 or abs(cost["sum"] - np.nansum(values)) > 1e-7:
                raise SystemExit(f"{form} was misread.")
            print(
                f"{form:14}{rows:10,}{cost['seconds']:9.2f}{cost['cpu_seconds']:7.2f}"
                f"{cost['megabytes']:9.0f}{cost.get('ratio', np.nan):10.1f}",
                flush=True,
            )
        small = results[f"{form} {10**5}"]
        growth = max(cost[name] / small[name] / 10 for name in (clock, "megabytes"))
        if cost.get("ratio", 0) > MOST_RATIO or growth > MOST_GROWTH:
            missed.append(form)
    Path("output").mkdir(exist_ok=True)
    Path("output/reading.json").write_text(json.dumps(results, indent=2))
    if missed:
        raise SystemExit(
            f"Over {MOST_RATIO} times pandas, or worse than linear: {', '.join(missed)}"
        )


if __name__ == "__main__":
    main()
