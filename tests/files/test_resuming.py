"""Runs and studies that go on after a kill."""

import signal
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._drivers import journal
from jaxsrf.files import (
    load_checkpoint,
    resumable_run,
    resumable_study,
)
from tests.support.drift import (
    MODEL,
    ROWS,
    assert_identical,
    drifting,
    problem,
    study_problem,
)
from tests.support.processes import CACHE
from tests.support.released import stop_at

# An adaptive solver brings callbacks and closures, whose addresses differ by process.
CHAOS = """
import diffrax, jax, numpy as np
import jaxsrf as srf

controller = diffrax.PIDController(rtol=1e-4, atol=1e-4)
model = srf.ODEModel(srf.models.lorenz63(), diffrax.Bosh3(), stepsize_controller=controller)
random = np.random.default_rng(0)
data = srf.Observations(np.arange(600) / 10, random.normal(size=(600, 1)), 50.0, [0])
filt = srf.EnsembleFilter(model, srf.Stochastic(), 1.02, model_noise=0.1)
arguments = filt, random.normal(size=(5, 3)), data, None, jax.random.key(0)
"""
KILLED = f"""
import os, signal, sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", {str(CACHE)!r})
{CHAOS}
from jaxsrf.files import resumable_run

def progress(done, total):
    if done == 400:
        os.kill(os.getpid(), signal.SIGKILL)

resumable_run(sys.argv[1], *arguments, every=200, progress=progress)
"""


@pytest.mark.slow
@pytest.mark.long
def test_a_killed_chaotic_run_resumes_to_exactly_the_uninterrupted_run(tmp_path):
    path, reports, names = tmp_path / "run.ckpt", [], {}
    killed = subprocess.run([sys.executable, "-c", KILLED, path], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    assert load_checkpoint(path).cycle == 400

    exec(CHAOS, names)
    resumed = resumable_run(
        path, *names["arguments"], every=200, progress=lambda *both: reports.append(both)
    )
    assert reports == [(400, 600), (600, 600)]
    assert resumed.status.ok
    assert_identical(resumed, srf.run_filter(*names["arguments"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("save", "every", "dtype"),
    [(None, 1, np.float64), (srf.Save(every=5, quantiles=[0.5]), 3, np.float32)],
)
def test_an_interrupted_run_resumes_exactly(tmp_path, save, every, dtype):
    path, arguments = tmp_path / "run.ckpt", problem() | {"save": save}
    arguments["ensemble"] = arguments["ensemble"].astype(dtype)
    if save is not None:  # three lengths of piece compile here, so the filter is plain
        arguments["filt"] = srf.EnsembleFilter(MODEL, srf.DEnKF(), 1.05)
    for count in 4, 9:
        with pytest.raises(KeyboardInterrupt):
            resumable_run(path, **arguments, every=every, progress=stop_at(count))
    assert load_checkpoint(path).cycle < ROWS
    expected = srf.run_filter(**arguments)
    assert_identical(resumable_run(path, **arguments, every=every), expected)
    # A finished run is only read.
    written = path.stat().st_ino
    assert_identical(resumable_run(path, **arguments), expected)
    assert path.stat().st_ino == written


@pytest.mark.slow
def test_a_run_refuses_a_checkpoint_made_with_other_inputs(tmp_path):
    path, arguments = tmp_path / "run.ckpt", problem()
    with pytest.raises(KeyboardInterrupt):
        resumable_run(path, **arguments, every=1, progress=stop_at(2))
    before, filt, data = path.read_bytes(), arguments["filt"], arguments["data"]
    edited = eqx.tree_at(lambda d: d.values, data, data.values + (data.times == 2)[:, None])
    for change, what in [
        ({"filt": eqx.tree_at(lambda f: f.R_scale, filt, 2.0)}, "the filter"),
        ({"ensemble": arguments["ensemble"] + 1e-12}, "the ensemble"),
        ({"key": jax.random.key(9)}, "t0 or key"),
        ({"data": edited}, "data"),
        ({"filt": problem(drifting(0.31))["filt"]}, "the code"),
        ({"save": srf.Save(innovations=False)}, "save"),
    ]:
        with pytest.raises(
            ValueError, match=f"run.ckpt was made with other inputs: {what}"
        ):
            resumable_run(path, **arguments | change, every=1)
    with pytest.raises(ValueError, match="not from a resumable study"):
        resumable_study(path, **study_problem())
    assert path.read_bytes() == before


def test_a_large_checkpoint_is_written_only_as_time_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_SMALL_BYTES", 1)
    path, cycles = tmp_path / "run.ckpt", set()
    run = resumable_run(
        path,
        **problem(),
        every=1,
        progress=lambda *_: cycles.add(int(load_checkpoint(path).cycle)),
    )
    assert cycles == {1}
    assert load_checkpoint(path).cycle == ROWS
    assert_identical(run, srf.run_filter(**problem()))


@pytest.mark.slow
def test_an_interrupted_study_resumes_exactly_and_can_be_extended(tmp_path):
    path, arguments, reports = tmp_path / "study.ckpt", study_problem(), []
    expected = srf.monte_carlo(**arguments | {"realizations": 10})

    def first(count):
        return jax.tree.map(lambda scores: scores[:count], expected)

    with pytest.raises(KeyboardInterrupt):
        resumable_study(path, **arguments, every=4, progress=stop_at(3))
    assert_identical(load_checkpoint(path), first(4))
    for count in 6, 10, 3:
        arguments["realizations"] = count
        study = resumable_study(path, **arguments, progress=lambda n, _: reports.append(n))
        assert_identical(study, first(count))
    assert reports == [4, 6, 6, 8, 10, 3]

    for change, what in [
        ({"key": jax.random.key(9)}, "key"),
        ({"first": 1}, "key or first"),
        ({"members": 6}, "members"),
        ({"filt": study_problem(drifting(0.31))["filt"]}, "the code"),
    ]:
        with pytest.raises(ValueError, match=f"other inputs: {what}"):
            resumable_study(path, **arguments | change)


def test_mistakes_are_refused_before_any_computing(tmp_path):
    path = tmp_path / "run.ckpt"
    with pytest.raises(FileNotFoundError, match="no folder"):
        resumable_run(tmp_path / "absent" / "run.ckpt", **problem())
    with pytest.raises(ValueError, match="every must be at least 1"):
        resumable_run(path, **problem(), every=0)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda x: resumable_run(path, **problem() | {"ensemble": x}))(np.eye(2))
    with pytest.raises(TypeError, match="batchsize"):
        resumable_study(path, **study_problem(), batchsize=2)
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a jaxsrf checkpoint"):
        resumable_run(path, **problem())
    assert path.read_text() == "my thesis"


def _rain(args, x, t0, t1, key):
    return 0.8 * x + args(t1)


@pytest.mark.slow
def test_a_record_and_its_input_that_have_grown_go_on_with_the_new_rows(tmp_path):
    rng, path, reports = np.random.default_rng(0), tmp_path / "run.ckpt", []
    rain, values, members = rng.random(9), rng.random((9, 1)), rng.random((3, 1))

    def arguments(rows):
        model = jax.tree_util.Partial(_rain, srf.Input(range(rows), rain[:rows]))
        return (
            srf.EnsembleFilter(model),
            members,
            srf.Observations(range(rows), values[:rows], 1),
        )

    save = srf.Save(every=2)
    resumable_run(path, *arguments(5), save=save)
    run = resumable_run(
        path, *arguments(9), save=save, progress=lambda n, _: reports.append(n)
    )
    assert reports == [5, 9]
    assert_identical(run, resumable_run(tmp_path / "unbroken", *arguments(9), save=save))
    plain = srf.run_filter(*arguments(9), save=save)
    assert_identical(*((x.state, x.mean, x.spread, x.log_likelihood) for x in (run, plain)))
    # Another program may round a by-product otherwise.
    np.testing.assert_allclose(
        run.innovations.chi_square, plain.innovations.chi_square, 1e-15
    )
    values[2] += 1
    with pytest.raises(ValueError, match="data has changed"):
        resumable_run(path, *arguments(9), save=save)


def test_a_second_job_on_one_checkpoint_is_refused(tmp_path):
    def start_another(done, total):
        resumable_run(tmp_path / "run.ckpt", **problem())

    with pytest.raises(BlockingIOError, match=r"Another job is using .*run\.ckpt"):
        resumable_run(tmp_path / "run.ckpt", **problem(), every=1, progress=start_another)


@pytest.mark.slow
def test_a_small_study_is_saved_as_time_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SECONDS_AT_RISK", 0)
    with pytest.raises(KeyboardInterrupt):
        resumable_study(tmp_path / "study.ckpt", **study_problem(), progress=stop_at(1))
    assert (
        0
        < len(load_checkpoint(tmp_path / "study.ckpt").rmse)
        < study_problem()["realizations"]
    )
