"""Between a record's bursts, cycles skip the padding and give the same results."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._drivers import run
from jaxsrf._filters import source

MODEL = srf.experiments.lorenz96(1, size=8).model
ENSEMBLE = np.random.default_rng(0).normal(size=(6, 8))
TIMES, RING = 0.05 * np.arange(1, 41), np.arange(8)


@pytest.fixture
def widths(monkeypatch):
    """The width of each run's quiet cycles. Even these short records are narrowed."""
    found, quiet = [], run._quiet

    def spy(*arguments):
        result = quiet(*arguments)
        found.append(result and result.source.width)
        return result

    monkeypatch.setattr(source, "_LEAST_SAVING", 1)
    monkeypatch.setattr(run, "_quiet", spy)
    return found


def crowded_row():
    rng = np.random.default_rng(1)
    times = np.repeat(TIMES, np.where(np.arange(40) == 17, 150, rng.integers(1, 5, 40)))
    size = len(times)
    columns = rng.integers(0, 8, size), rng.normal(size=size), rng.uniform(1, 4, size)
    return srf.Observations.from_long_form(times, *columns), {}


def crowded_window():
    rng = np.random.default_rng(2)
    times = np.sort(np.append(TIMES[1:], rng.uniform(0.5, 0.55, 30)))
    data = srf.Observations(times, rng.normal(size=(69, 8)), 2.0, use=RING != 3)
    return data, {"analysis_times": TIMES}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("record", "parts", "width"),
    [
        (crowded_row, {"transform": srf.Stochastic(), "quality_control": srf.KFactor()}, 4),
        (crowded_window, {"localization": srf.Localization(RING, RING, 2.0)}, 8),
    ],
)
def test_a_run_equals_that_of_the_padded_record(record, parts, width, widths, key):
    filt, (data, options) = srf.EnsembleFilter(MODEL, inflation=1.05, **parts), record()
    narrow, wide = (
        srf.run_filter(filt, ENSEMBLE, data, 0.0, key, save=srf.Save(fn=fn), **options)
        for fn in (None, lambda info: None)
    )
    assert widths == [width, None]
    assert narrow.status.ok
    for name in "mean", "log_likelihood", "innovations", "obs_weight", "analysis_residual":
        pair = getattr(narrow, name), getattr(wide, name)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), *pair)


@pytest.mark.long
@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences(widths):
    data, _ = crowded_row()

    def likelihood(inflation):
        filt = srf.EnsembleFilter(MODEL, inflation=inflation)
        return srf.run_filter(filt, ENSEMBLE, data, 0.0).log_likelihood

    difference = (likelihood(1.1 + 1e-6) - likelihood(1.1 - 1e-6)) / 2e-6
    assert_allclose(jax.grad(likelihood)(1.1), difference, rtol=1e-5)
    assert widths == [4, 4, 4]


@pytest.mark.parametrize(
    "parts", [{"quality_control": srf.Reject()}, {"R_scale": np.full(150, 2.0)}]
)
def test_a_filter_with_a_number_for_each_column_gets_them_all(parts, widths):
    filt, (data, _) = srf.EnsembleFilter(MODEL, **parts), crowded_row()
    jax.eval_shape(lambda x: srf.run_filter(filt, x, data, 0.0).mean, ENSEMBLE)
    assert widths == [None]


def test_an_even_or_small_record_compiles_one_cycle():
    assert source.quiet_size(np.full(10**4, 900), 1000) is None
    assert source.quiet_size(np.append(np.full(100, 5), 1000), 1000) is None
    assert source.quiet_size(np.append(np.full(10**4, 5), 1000), 1000) == 8
