"""The rows against the first release, which runs from a second checkout.

Each measurement is a process, which is this file run beside one version or the other.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxsrf as srf

from .timing import agreement, speedup, summary, timed

COMMIT = "10735b7"
_ROOT = Path(__file__).parents[2]


def _study(filt, twin, members, realizations):
    def run():
        study = srf.monte_carlo(filt, twin, members, realizations, jax.random.key(0))
        return np.median(study.rmse)

    return run, realizations * len(twin.times)


def _lorenz63():
    twin = srf.experiments.lorenz63(500)
    return _study(srf.EnsembleFilter(twin.model, inflation=1.05), twin, 10, 512)


def _local():
    twin, points = srf.experiments.lorenz96(300), np.arange(40)
    near = srf.Localization(points, points, 7.28, srf.Periodic(40))
    return _study(srf.EnsembleFilter(twin.model, None, 1.04, near), twin, 7, 64)


def _first_study():
    twin = srf.experiments.lorenz96(2000)
    return _study(srf.EnsembleFilter(twin.model, inflation=1.02), twin, 24, 16)[0], 1


def _first_tuning():
    twin = srf.experiments.lorenz96(1000)
    filt = srf.EnsembleFilter(twin.model, inflation=1.1)
    return lambda: srf.tune(filt, twin, 24, jax.random.key(0)).filter.inflation.factor, 1


#: Each work, whether its first call is what counts, and its targets.
_WORKS = {
    "Lorenz-63 study, 10 members": (_lorenz63, False, 2, 4),
    "local ETKF study, 7 members": (_local, False, 2.5, 5),
    "first call of a study": (_first_study, True, 1.6, 3),
    "first call of tune": (_first_tuning, True, 1.6, 3),
}


def _measure(work, repeats):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    make, is_first, *_ = _WORKS[work]
    run, units = make()
    first, answer = timed(run)
    seconds = [first] if is_first else [timed(run)[0] for _ in range(repeats)]
    print(json.dumps([float(answer), summary(first, seconds, units)]))


def against_the_release(repeats):
    """Studies are timed per realization and cycle. A first call is timed once."""
    archive = subprocess.check_output(["git", "archive", COMMIT, "jaxsrf"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")

        def measure(work, first_on_path):
            environment = os.environ | {
                "PYTHONPATH": os.pathsep.join([first_on_path, str(_ROOT)])
            }
            command = [sys.executable, "-P", "-m", __spec__.name, work, str(repeats)]
            return json.loads(subprocess.check_output(command, env=environment))

        for work, (*_, must, aim) in _WORKS.items():
            (ours, own), (theirs, other) = measure(work, str(_ROOT)), measure(work, folder)
            times, gap = (
                {"ours": own, "the first release": other},
                agreement(ours, theirs, 0.03),
            )
            yield speedup(work, times, "ours", "the first release", must, aim, gap)


if __name__ == "__main__":
    _measure(sys.argv[1], int(sys.argv[2]))
