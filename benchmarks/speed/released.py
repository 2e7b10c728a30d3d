"""The rows against the last release, which runs from a second checkout.

Each measurement is a process, which is this file run beside one version or the other.
"""

import contextlib
import io
import json
import os
import shutil
import site
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxsrf as srf

from .studies import local_error
from .timing import agreement, speedup, summary, timed

COMMIT = "85542ca"
_RELEASE = "the last release"
_ROOT = Path(__file__).parents[2]


def _study(filt, twin, members, realizations):
    def run():
        study = srf.monte_carlo(filt, twin, members, realizations, jax.random.key(0))
        return np.median(study.rmse)

    return run, realizations * len(twin.times)


def _lorenz63():
    twin = srf.experiments.lorenz63(500)
    return _study(srf.EnsembleFilter(twin.model, inflation=1.05), twin, 10, 512)


def _local(transform=None):
    return lambda: local_error(1.04, 64, 300, transform), 64 * 300


def _local_gradient():
    gradient = jax.jit(jax.grad(local_error))
    return lambda: gradient(1.04), 32 * 200


def _first_gradient():
    twin = srf.experiments.lorenz96(200)

    def error(inflation):
        filt = srf.EnsembleFilter(twin.model, inflation=inflation)
        return srf.monte_carlo(filt, twin, 24, 16, jax.random.key(0)).rmse.mean()

    return lambda: jax.jit(jax.grad(error))(1.02), 1


def _first_study():
    twin = srf.experiments.lorenz96(2000)
    return _study(srf.EnsembleFilter(twin.model, inflation=1.02), twin, 24, 16)[0], 1


def _first_tuning():
    twin = srf.experiments.lorenz96(1000)
    filt = srf.EnsembleFilter(twin.model, inflation=1.1)
    return lambda: srf.tune(filt, twin, 24, jax.random.key(0)).filter.inflation.factor, 1


#: Each work, whether its first call is what counts, and its targets.
_WORKS = {
    "Lorenz-63 study, 10 members": (_lorenz63, False, 1, None),
    "local ETKF study, 10 members": (_local, False, 2, 5),
    "reverse gradient of a local ETKF study": (_local_gradient, False, 6, 20),
    "local Serial study, 10 members": (lambda: _local(srf.Serial()), False, 1, None),
    "first call of a study": (_first_study, True, 1.5, 3),
    "first call of a gradient": (_first_gradient, True, 2, 5),
    "first call of tune": (_first_tuning, True, 1, None),
}


def _measure(work, repeats):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    make, is_first, *_ = _WORKS[work]
    run, units = make()
    first, answer = timed(run)
    seconds = [first] if is_first else [timed(run)[0] for _ in range(repeats)]
    print(json.dumps([float(answer), units, first, seconds]))


@contextlib.contextmanager
def _pythons():
    """For this version and the release, the command and environment that run a module."""
    archive = subprocess.check_output(["git", "archive", COMMIT, "jaxsrf"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        # Without -S, an editable install's finder would come before the path.
        path = os.pathsep.join([folder, str(_ROOT), *site.getsitepackages()])
        yield {
            "ours": ([sys.executable, "-m"], None),
            _RELEASE: ([sys.executable, "-PSm"], os.environ | {"PYTHONPATH": path}),
        }


def against_the_release(repeats):
    """Studies are timed per realization and cycle. Each first call is a new process."""
    with _pythons() as pythons:
        for work, (_, is_first, must, aim) in _WORKS.items():
            answers, found = {}, {name: [] for name in pythons}
            for _ in range(min(repeats, 3) if is_first else 1):
                for name, (python, environment) in pythons.items():
                    command = [*python, __spec__.name, work, str(repeats)]
                    printed = subprocess.check_output(command, env=environment)
                    answers[name], units, first, seconds = json.loads(printed)
                    found[name].append((first, seconds))
            times = {
                name: summary(runs[0][0], [x for _, own in runs for x in own], units)
                for name, runs in found.items()
            }
            gap = agreement(*answers.values(), 0.03)
            yield speedup(work, times, "ours", _RELEASE, must, aim, gap)


def files(_repeats):
    """`jaxsrf analyse` on 4 GB of members, once each. It needs 16 GB of temporary files."""
    import xarray as xr

    from ..gridded import write_large_case

    answers, times = {}, {}
    with _pythons() as pythons, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = write_large_case(folder, 791, 1581, 50_000)
        options = "--observations", folder / "stations.csv", "--half-width", "150"
        for version, (python, environment) in pythons.items():
            command = [
                *python,
                "jaxsrf",
                "analyse",
                *paths,
                *options,
                "--output",
                folder / "out",
            ]
            os.sync()
            before = os.times()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            _, _, user, system, wall = np.subtract(os.times(), before).tolist()
            times[version] = summary((wall, 0), [(wall, user + system)], 1)
            answers[version] = xr.load_dataset(folder / "out" / paths[0].name).temp.values
            shutil.rmtree(folder / "out")
    gap = agreement(*answers.values(), 1e-5)
    yield speedup("jaxsrf analyse, 4 GB", times, "ours", _RELEASE, 1.5, 4, gap)


if __name__ == "__main__":
    _measure(sys.argv[1], int(sys.argv[2]))
