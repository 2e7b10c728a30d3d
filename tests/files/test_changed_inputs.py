"""A checkpoint is taken up only by the job that made it: each input is changed in turn."""

import argparse
import dataclasses
import functools
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsrf as srf
from jaxsrf._drivers import batches, journal, resumable
from jaxsrf.files import load_checkpoint, resumable_run, resumable_study, save_checkpoint
from tests.support.processes import run_script
from tests.support.released import MEMBERS, RING, initial, record, stop_at, told

pytestmark = pytest.mark.slow
REFUSED = "was made with other inputs"


def model(rate=0.75):
    return lambda x, t0, t1, key: rate * x


def outside_jax(rate=0.75):
    return lambda x, t0, t1, key: jax.pure_callback(
        lambda x: rate * x, x, x, vmap_method="broadcast_all"
    )


def near(places=RING, half_width=1.5, **options):
    return srf.Localization(RING, places, half_width, **options)


def filt(**changes):
    parts = {"model": model(), "localization": near(), "quality_control": srf.Reject()}
    return srf.EnsembleFilter(**parts | changes)


def twin(**changes):
    arguments = {"model": model(), "initial": initial, "times": np.arange(1.0, 5), "R": 0.5}
    return srf.Twin(**arguments | changes)


FILTERS = [
    filt(model=model(0.8)),
    filt(model=lambda x, t0, t1, key: 0.75 + x),
    filt(transform=srf.DEnKF()),
    filt(transform=srf.LeftMultiplied()),
    filt(inflation=srf.Multiplicative(1.0, prior=True)),
    filt(localization=near(RING[::-1])),
    filt(localization=near(taper=jnp.ones_like)),
    filt(localization=near(domain=srf.Periodic(4.0))),
    filt(quality_control=srf.Reject(patience=2)),
    filt(bounds=srf.Clip(-9.0)),
    filt(iterate=srf.MLEF(1)),
]


def nudged(tree, seed):
    """Copies of the tree, each with one entry of another float leaf moved a little."""
    leaves, structure = jax.tree.flatten(tree)
    rng, derived = np.random.default_rng(seed), jax.tree.leaves_with_path(tree)
    for i, (path, leaf) in enumerate(derived):
        if eqx.is_inexact_array(leaf) and "_tables" not in jax.tree_util.keystr(path):
            moved = np.array(leaf)
            entry = rng.choice(np.flatnonzero(np.isfinite(moved)))
            moved.flat[entry] += 1e-9
            yield jax.tree.unflatten(structure, [*leaves[:i], moved, *leaves[i + 1 :]])


def assert_each_is_refused(path, job, changes):
    before = path.read_bytes()
    for change in changes:
        print(change)  # the last is the one that was taken up, if the test fails
        with pytest.raises(ValueError, match=REFUSED):
            job(**change)
    assert path.read_bytes() == before
    job()  # and the same inputs, made anew, are not


def test_a_run(tmp_path):
    def job(**changes):
        arguments = {"filt": filt(), "ensemble": MEMBERS, "data": record(), "t0": -1.0}
        return resumable_run(tmp_path / "job", **arguments | changes)

    job()
    records = [
        record(2.0),
        record(srf.StudentT(1.0)),
        record(srf.Laplace(1.0)),
        record(observe=RING[::-1]),
        record(observe=jnp.tanh),
        record(use=RING > 0),
        record(origin="2025-01-31"),
        record()[:5],
        *nudged(record(), 0),
    ]
    saves = srf.Save(every=2), srf.Save(quantiles=[0.5]), srf.Save(fn=lambda x: x.mean)
    changes = [{"filt": x} for x in (*FILTERS, *nudged(filt(), 1))]
    changes += [{"data": x} for x in records] + [{"save": x} for x in saves]
    changes += [
        {"ensemble": x} for x in (*nudged(MEMBERS, 2), MEMBERS[:4], np.float32(MEMBERS))
    ]
    changes += [{"t0": -2.0}, {"key": jax.random.key(0)}]
    assert_each_is_refused(tmp_path / "job", job, changes)


TWINS = [
    twin(model=model(0.8)),
    twin(initial=lambda key: 2 * initial(key)),
    twin(ensemble=lambda key, truth, members: truth + jax.random.normal(key, (members, 4))),
    twin(observe=RING[::-1]),
    twin(t0=0.5),
    twin(burn_in=1),
    twin(noise_scale=0.0),
    twin(divergence_threshold=1.0),
    twin(resolved=jnp.negative),
    *nudged(eqx.tree_at(lambda x: x.t0, twin(), 1), 3),
]


def test_a_study(tmp_path, key):
    def job(**changes):
        arguments = {"filt": filt(), "experiment": twin(), "members": 3, "key": key}
        options = {"statistics": {"own": srf.diagnostics.crps}, "batch_size": 2}
        return resumable_study(
            tmp_path / "job", realizations=2, **arguments | options | changes
        )

    job()
    changes = [{"filt": x} for x in FILTERS[::3]] + [{"experiment": x} for x in TWINS]
    changes += [{"statistics": x} for x in ({}, {"own": srf.diagnostics.error})]
    changes += [{"members": 4}, {"key": jax.random.key(1)}, {"first": 1}, {"series": True}]
    changes += [{"lag": 1}, {"analysis_times": [2.0, 4.0]}]
    assert_each_is_refused(tmp_path / "job", job, changes)


def test_a_tuned_benchmark(tmp_path, key, monkeypatch):
    plain = srf.EnsembleFilter(model())
    values = {"inflation.factor": np.array(1.1)}
    found = dataclasses.make_dataclass("Found", ["values", "improved", "ended"])(
        values, True, ""
    )
    monkeypatch.setattr("jaxsrf._drivers.runner.tune", lambda *_, **__: found)

    def job(filt=plain, experiment=None, realizations=2, key=key, **changes):
        tune = {
            "loss": srf.losses.forecast_error(1),
            "optimizer": optax.adam(0.1),
        } | changes
        named = {"a": filt}, {"b": experiment or twin()}
        return srf.benchmark(
            *named, 3, realizations, key, tune, checkpoint=tmp_path / "job", batch_size=2
        )

    alone = srf.monte_carlo(srf.EnsembleFilter(model(), inflation=1.1), twin(), 3, 2, key)
    np.testing.assert_allclose(job().study().rmse, alone.rmse)
    changes = [
        {"loss": srf.losses.forecast_error(2)},
        {"loss": srf.losses.rmse},
        {"optimizer": optax.adam(0.2)},
        {"optimizer": optax.adam(0.1, b1=0.5)},
        {"optimizer": optax.sgd(0.1)},
        {"where": lambda f: f.R_scale},
        {"policy": srf.TuningPolicy(patience=3)},
        {"steps": 3},
        {"realizations": 3},
        {"key": jax.random.key(1)},
        {"filt": srf.EnsembleFilter(model(0.8))},
        {"experiment": TWINS[0]},
    ]
    assert_each_is_refused(tmp_path / "job", job, changes)


def test_a_sweep_may_gain_values_but_not_change(tmp_path, key):
    def job(values=(1.0, 1.5), **changes):
        arguments = {"filt": srf.EnsembleFilter(model()), "experiment": twin(), "key": key}
        options = {"members": 3, "realizations": 2, "batch_size": 2}
        return srf.sweep(
            values=list(values),
            checkpoint=tmp_path / "job",
            **arguments | options | changes,
        )

    first, reports = job(), []
    changes = [
        {"filt": srf.EnsembleFilter(model(0.8))},
        {"experiment": TWINS[0]},
        {"lag": 1},
    ]
    assert_each_is_refused(tmp_path / "job", job, changes)
    more = job((1.0, 1.25, 1.5), progress=lambda done, _: reports.append(done))
    np.testing.assert_array_equal(more.rmse[:, ::2], first.rmse)
    assert reports == [4, 6]


def test_a_calibration(tmp_path):
    def loop(**changes):
        arguments = {"ensemble": 2 + MEMBERS, "obs": [3.0, 2.0], "R": 0.25, "iterations": 3}
        parts = {"bounds": [srf.Positive(), None, None, None], "localization": near([0, 2])}
        return srf.Calibration(**arguments | parts | changes)

    def job(**changes):
        return load_checkpoint(tmp_path / "job", like=loop(**changes))

    save_checkpoint(tmp_path / "job", told(loop()))
    options = {
        "ensemble": nudged(2 + MEMBERS, 4),
        "obs": [[3.0, 2.1], [3.0, np.nan]],
        "R": [0.5, srf.Laplace(0.25), srf.BlockCovariance(0.25, 0.5, [0, 0])],
        "key": [jax.random.key(0)],
        "iterations": [2, None],
        "transform": [srf.DEnKF(), srf.Serial()],
        "bounds": [None, srf.Positive(), [None, srf.Positive(), None, None], srf.Clip(0.0)],
        "localization": [
            None,
            near([0, 1]),
            near([0, 2], 2.0),
            near([0, 2], taper=jnp.ones_like),
        ],
        "scheme": [srf.ESMDA([4.0, 2.0, 4.0]), srf.ESMDA(regress=False)],
        "log_scale": [True],
        "most_failed": [0.2],
        "names": [list("abcd")],
    }
    changes = [{name: value} for name, values in options.items() for value in values]
    assert_each_is_refused(tmp_path / "job", job, changes)


def test_an_edit_inside_a_callback_is_noticed(tmp_path):
    def job(rate=0.75):
        return resumable_run(
            tmp_path / "job", srf.EnsembleFilter(outside_jax(rate)), MEMBERS, record()
        )

    job()
    assert_each_is_refused(tmp_path / "job", job, [{"rate": 0.8}])


def test_after_an_upgrade_the_same_code_goes_on_and_an_edit_is_refused(
    tmp_path, monkeypatch
):
    def job(model=model):
        return resumable_run(
            tmp_path / "job", srf.EnsembleFilter(model()), MEMBERS, record()
        )

    job()
    monkeypatch.setattr(journal, "_libraries", lambda: "newer")
    edits = functools.partial(model, 0.8), lambda: lambda x, t0, t1, key: 0.75 + x
    assert_each_is_refused(tmp_path / "job", job, [{"model": edit} for edit in edits])


@pytest.mark.long
def test_another_process_takes_up_a_job_with_callbacks_and_classes(tmp_path):
    script = f"""
        import warnings, diffrax, equinox as eqx, optax
        from jaxsrf._drivers import journal
        warnings.simplefilter("error", UserWarning)
        journal._libraries = lambda: LIBRARIES

        class Decay(eqx.Module):
            rate: float
            def __call__(self, t, y, args):
                return -self.rate * y

        controller = diffrax.PIDController(1e-3, 1e-3)
        term, path = diffrax.ODETerm(Decay(0.5)), {str(tmp_path / "job")!r}
        model = srf.ODEModel(term, diffrax.Bosh3(), stepsize_controller=controller)
        twin = srf.Twin(model, lambda key: jax.random.normal(key, (2,)), [1.0, 2.0], 1.0)
        arguments = srf.EnsembleFilter(model), twin, 3, 2, jax.random.key(0)
        srf.files.resumable_study(path, *arguments, progress=print, batch_size=2)
    """
    for libraries in "0", "0", "1":
        assert run_script(script.replace("LIBRARIES", libraries)).split() == ["2", "2"]


def slow(x, t0, t1, key):
    def wait(x):
        time.sleep(0.005 * x.size)
        return x

    return jax.pure_callback(wait, x, x, vmap_method="broadcast_all")


def test_slow_jobs_are_saved_long_before_their_usual_pieces_end(tmp_path, key, monkeypatch):
    for module in batches, journal, resumable:
        monkeypatch.setattr(module, "SECONDS_AT_RISK", 0.05)
    own = srf.EnsembleFilter(slow)
    with pytest.raises(KeyboardInterrupt):
        resumable_study(tmp_path / "study", own, twin(), 3, 64, key, progress=stop_at(1))
    assert len(load_checkpoint(tmp_path / "study").rmse) == 1
    with pytest.raises(KeyboardInterrupt):
        resumable_run(tmp_path / "run", own, MEMBERS, record(), progress=stop_at(1))
    assert load_checkpoint(tmp_path / "run").cycle == 1


def test_a_new_prior_beside_new_rows_starts_the_run_again(tmp_path):
    own = srf.EnsembleFilter(model())
    resumable_run(tmp_path / "job", own, MEMBERS, record()[:4])
    with pytest.warns(UserWarning, match="starts again"):
        run = resumable_run(tmp_path / "job", own, MEMBERS + 50, record())
    np.testing.assert_array_equal(
        run.mean, srf.run_filter(own, MEMBERS + 50, record()).mean
    )


def test_a_checkpoint_that_a_job_is_using_cannot_be_saved_over(tmp_path):
    own, path = srf.EnsembleFilter(model()), tmp_path / "job"
    with pytest.raises(BlockingIOError, match="Another job"):
        resumable_run(
            path,
            own,
            MEMBERS,
            record(),
            progress=lambda *_: save_checkpoint(path, own.init(MEMBERS, 0)),
        )


SETTINGS = argparse.Namespace(decay=0.9)


def decays(x, t0, t1, key):
    return SETTINGS.decay * x


def decays_outside(x, t0, t1, key):
    return jax.pure_callback(lambda x: SETTINGS.decay * x, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize("model", [decays, decays_outside])
def test_a_global_that_changes_within_a_process_gives_no_stale_result(
    model, tmp_path, monkeypatch
):
    data = srf.Observations([0.0, 1.0], np.full((2, 1), np.nan), 1.0)
    arguments = srf.EnsembleFilter(model), np.array([[0.0], [2.0]]), data
    assert srf.files.resumable_run(tmp_path / "a", *arguments).mean[-1] == 0.9
    monkeypatch.setattr(SETTINGS, "decay", 0.5)
    with pytest.raises(ValueError, match="other inputs"):
        srf.files.resumable_run(tmp_path / "a", *arguments)
    assert srf.files.resumable_run(tmp_path / "b", *arguments).mean[-1] == 0.5
