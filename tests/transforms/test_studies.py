"""The transforms inside whole studies."""

import numpy as np
import pytest

import jaxsrf as srf
from tests.support.processes import run_script
from tests.support.transforms import TRANSFORMS

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_every_transform_runs_a_study_on_two_devices_without_hanging():
    # Batched LAPACK calls can deadlock only across threads, so this needs its own process.
    output = run_script(
        """
        from tests.support.transforms import TRANSFORMS

        assert jax.device_count() == 2
        experiment = srf.experiments.lorenz96(30, size=8, observe=[0, 2, 4, 6], R=np.eye(4))
        for entry in TRANSFORMS:
            filt = srf.EnsembleFilter(experiment.model, entry.transform)
            study = srf.monte_carlo(filt, experiment, 24, 32, jax.random.key(0))
            print(entry.name, np.max(study.rmse))
        """,
        devices=2,
    )
    errors = dict(line.split() for line in output.splitlines())
    assert list(errors) == [entry.name for entry in TRANSFORMS]
    assert all(float(error) < 1 for error in errors.values()), errors


def test_finite_size_tracks_lorenz96_without_inflation(key):
    experiment = srf.experiments.lorenz96(1400, burn_in=400)
    filt = srf.EnsembleFilter(experiment.model, srf.Rotated(srf.FiniteSize()))
    study = srf.monte_carlo(filt, experiment, 24, 4, key)
    assert not np.any(study.diverged)
    assert np.median(study.rmse) < 0.21 + 0.02
