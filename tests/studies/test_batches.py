"""Batches follow the platform and its memory."""

import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._drivers import batches
from jaxsrf._drivers.monte_carlo import Job
from tests.support.processes import run_script

CARD = 16 * 10**9


def batch_size(platform, twin, series=False, realizations=10**6):
    each = Job.of(
        srf.EnsembleFilter(twin.model), twin, 10, jax.random.key(0), {}, series
    ).footprint()
    mesh = SimpleNamespace(size=1, devices=np.array([SimpleNamespace(platform=platform)]))
    return batches.choose_batch_size(None, realizations, each, mesh)


@pytest.fixture(autouse=True)
def _card(monkeypatch):
    monkeypatch.setattr(batches, "accelerator_bytes", lambda: CARD)


def test_a_gpu_takes_far_more_than_a_cpu_and_twice_as_many_with_twice_the_memory(
    monkeypatch,
):
    twin = srf.experiments.lorenz96(10)
    size = batch_size("gpu", twin)
    assert size > 100 * batch_size("cpu", twin)
    assert batch_size("gpu", twin, realizations=100) == 128
    monkeypatch.setattr(batches, "accelerator_bytes", lambda: 2 * CARD)
    assert batch_size("gpu", twin) == 2 * size


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_batch_leaves_room_for_its_series(platform):
    twin = srf.experiments.lorenz63(10**6)
    size = batch_size(platform, twin, series=True)
    assert 2 < size < batch_size(platform, twin)
    assert size * 2 * 8 * 10**6 < CARD / 2  # the error and the spread, in float64


def test_a_batch_leaves_room_for_each_realizations_factor_of_a_dense_R():
    twin = srf.experiments.lorenz96(10, size=1000, R=np.eye(1000))
    assert 4 * batch_size("gpu", twin) * 8 * 1000**2 < CARD


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is in Linux's units")
@pytest.mark.long
def test_memory_does_not_grow_with_the_cycles_while_every_core_has_a_batch():
    growth = run_script(
        """
        import os, resource
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

        def peak(cycles):
            twin = srf.experiments.lorenz96(cycles, size=400)
            filt = srf.EnsembleFilter(twin.model, inflation=1.03)
            srf.monte_carlo(filt, twin, 200, 4, jax.random.key(0))
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

        short = peak(10)
        print(peak(500) - short)
        """,
        optimized=True,
    )
    assert float(growth) < 200  # MiB


def test_a_program_is_searched_for_deadlocks_once(monkeypatch, key):
    searched = []
    monkeypatch.setattr(batches, "has_batched_lapack", searched.append)
    twin = srf.experiments.lorenz63(3, burn_in=0)
    for inflation in 1.0, 1.1:
        srf.monte_carlo(
            srf.EnsembleFilter(twin.model, inflation=inflation), twin, 5, 2, key
        )
    assert len(searched) == 1
