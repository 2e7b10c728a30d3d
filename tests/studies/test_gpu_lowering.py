"""No GPU is needed to lower for one. These tests show that it lowers, not that it runs."""

import re

import jax
import jax.export
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._base import platforms

TWIN = srf.experiments.lorenz96(20, size=8)
RING = np.arange(8)


def study(x):
    filt = srf.EnsembleFilter(TWIN.model, srf.Rotated(srf.ETKF()), inflation=x)
    nll = {"nll": srf.losses.innovation_nll}
    return (
        srf.monte_carlo(filt, TWIN, 6, 4, jax.random.key(0), statistics=nll)
        .statistics["nll"]
        .sum()
    )


def localized(x):
    loc = srf.Localization(RING, RING, x, srf.Periodic(8), max_half_width=2)
    ensemble = np.random.default_rng(0).normal(size=(6, 8))
    return srf.analysis(ensemble, np.zeros(8), 1.0, localization=loc).std()


@pytest.mark.parametrize(
    "derivative", [lambda f: f, jax.jacfwd, jax.grad], ids=["value", "forward", "reverse"]
)
@pytest.mark.parametrize("function", [study, localized])
def test_lowers_for_cuda_at_full_precision_without_callbacks(function, derivative):
    program = jax.export.export(jax.jit(derivative(function)), platforms=["cuda"])(
        1.1
    ).mlir_module()
    calls = re.findall(r"custom_call @(\w+)", program)
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def lowered(platform, function, *shapes):
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    export = jax.export.export(jax.jit(function), platforms=[platform])
    return export(*arguments).mlir_module()


def test_one_trace_is_chunked_for_a_cpus_cache_or_for_a_gpus_memory(monkeypatch):
    monkeypatch.setattr(platforms, "accelerator_bytes", lambda: 64 * 10**9)
    points = np.arange(20_000)
    loc = srf.Localization(points, points, 2.0)

    def analyse(ensemble):
        return srf.analysis(ensemble, np.zeros(len(points)), 1.0, localization=loc)

    def sites_at_once(platform):
        program = lowered(platform, analyse, (10, len(points)))
        products = re.findall(r"dot_general.*-> tensor<(\d+)x\d+x\d+xf64>", program)
        return max(map(int, products))

    assert sites_at_once("cpu") < 1000
    assert sites_at_once("cuda") == len(points)


def test_a_gpu_gets_none_of_the_barriers_that_a_cpu_needs():
    def forecast(state):
        return TWIN.model(state, 0.0, 0.05)

    assert "optimization_barrier" in lowered("cpu", forecast, (8,))
    assert "optimization_barrier" not in lowered("cuda", forecast, (8,))
