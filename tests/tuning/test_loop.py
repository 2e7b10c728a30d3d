"""The budget, Ctrl-C, checkpoints and the public step."""

import io
import itertools
import sys
import types

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._drivers.tuning import descent
from tests.support.compilations import count_compilations
from tests.support.walks import exact_filter, walk

pytestmark = pytest.mark.slow
START = exact_filter(variance=5.0)


def noise(filt):
    return filt.model_noise


def tune(key, **options):
    return srf.tune(options.pop("filt", START), walk(), 4, key, noise, **options)


def stop_at(step):
    def progress(done, total):
        if done == step < total:
            raise KeyboardInterrupt

    return progress


def test_the_default_loss_of_a_twin_is_its_error(key):
    tuned = tune(key)
    assert (tuned.after.loss, tuned.ended) == (pytest.approx(tuned.after.rmse), "settled")
    assert 0.15 < tuned.filter.model_noise.variance < 0.4
    study = srf.monte_carlo(tuned.filter, walk(), 4, 256, jax.random.key(1))
    assert tuned.after.rmse == pytest.approx(study.estimate().mean, rel=0.1)
    with count_compilations() as compiled:
        tune(jax.random.key(1), filt=exact_filter(variance=0.01))
    assert compiled == []


def test_ctrl_c_returns_the_best_so_far_and_a_checkpoint_goes_on_exactly(key, tmp_path):
    whole, path = tune(key), tmp_path / "tuning.ckpt"
    early = tune(key, progress=stop_at(17), checkpoint=path)
    assert (early.ended, len(early.history.loss), early.improved) == (
        "interrupted",
        17,
        True,
    )
    assert early.filter.model_noise.variance < 1
    assert "interrupted" in str(early)
    steps = []
    later = tune(key, checkpoint=path, progress=lambda done, _: steps.append(done))
    assert (steps[0], later.values, later.after) == (18, whole.values, whole.after)
    np.testing.assert_array_equal(later.history.loss, whole.history.loss)
    changes = {"filt": exact_filter(variance=4.0), "margin": 0.05, "loss": srf.losses.crps}
    for name, value in [*changes.items(), ("optimizer", optax.sgd(0.1))]:
        with pytest.raises(ValueError, match="was made with other inputs"):
            tune(key, checkpoint=path, **{name: value})


def test_ctrl_c_stops_a_whole_benchmark(key):
    options = {"where": noise, "progress": stop_at(1)}
    with pytest.raises(KeyboardInterrupt):
        srf.benchmark({"a": START}, {"b": walk()}, 4, 2, key, options)


def test_seconds_are_a_budget(key, monkeypatch):
    ticks = itertools.count()  # a clock on which each look takes a second
    monkeypatch.setattr(
        descent, "time", types.SimpleNamespace(monotonic=lambda: next(ticks))
    )
    tuned = tune(key, seconds=100)
    assert (tuned.ended, 90 < next(ticks) < 110) == ("seconds", True)
    assert tuned.filter.model_noise.variance < 2
    assert tune(key, seconds=1).filter is START


def test_a_terminal_shows_the_progress_and_a_file_does_not(key, monkeypatch):
    for is_terminal in True, False:
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        tune(key, steps=3)
        assert ("step 2 of" in stream.getvalue()) == is_terminal


def test_a_steps_gradient_is_that_of_its_loss_and_the_batch_carries_on(key):
    _, data, ensemble, _ = walk().simulate(key, 3)
    record = srf.Record(data, ensemble)
    training = srf.Training(START, record, 3, key, noise, realizations=1)
    params, start = training.params, training.start()
    loss, gradient, batch = training.step(params, start, 10)
    above, below = (training.step(params + x, start, 10)[0] for x in (1e-5, -1e-5))
    assert_allclose(gradient, (above - below) / 2e-5, rtol=1e-6)
    second = training.step(params, batch, 10)[0]
    whole = srf.run_filter(training.rebuild(params), record.initial, data[:20])
    assert_allclose(10 * (loss + second), -whole.log_likelihood)
