"""`python -m benchmarks.gpu` on a CPU, where it runs the accelerator's code, small."""

import json

import numpy as np
import pytest

from benchmarks.gpu import checks
from benchmarks.gpu.__main__ import STEPS, describe, judge, main
from benchmarks.gpu.step import Step
from tests.support.processes import CACHE, users_flags
from tests.support.transforms import TRANSFORMS


@pytest.mark.slow
@pytest.mark.long
def test_every_step_passes_optimized_and_in_both_precisions(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", users_flags())
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(CACHE))
    status = main(["--output", str(tmp_path / "gpu.json"), "--seconds", "3000"])
    record = json.loads((tmp_path / "gpu.json").read_text())
    assert [row for row in record["checks"] if not row["ok"]] == []
    assert (status, record["ok"], record["format_version"]) == (0, True, 1)
    assert {(row["step"], row["precision"]) for row in record["checks"]} == {
        (name, precision) for name in checks.CHECKS for precision in ("float32", "float64")
    }
    assert len(record["rows"]) == len(STEPS) - len(checks.CHECKS)


def test_a_step_past_the_deadline_is_ended_and_fails_the_command(tmp_path, monkeypatch):
    launch = Step.launch

    def hurried(step, deadline):
        if step.name == "machine":
            return {"platform": "cpu"}
        assert json.loads((tmp_path / "gpu.json").read_text())["ok"] is None
        return launch(step, deadline)

    monkeypatch.setattr(Step, "launch", hurried)
    assert main(["--output", str(tmp_path / "gpu.json"), "--seconds", "0.5"]) == 1
    record = json.loads((tmp_path / "gpu.json").read_text())
    assert record["ok"] is False
    assert {(row["step"], row["error"]) for row in record["checks"]} == {
        (name, "out of time") for name in STEPS
    }


@pytest.mark.parametrize(
    ("found", "ok"), [(2 + 1e-12, True), (2 + 1e-8, False), (np.nan, False)]
)
def test_a_finding_is_held_against_the_cpu_or_its_own_expected_value(found, ok):
    findings = [("a", [1, found], checks.EXACT), ("b", found, checks.EXACT, 2, "theory")]
    references = [("a", [1, 2], checks.EXACT), ("b", found, checks.EXACT)]
    rows = list(judge(Step("kalman", True), findings, references))
    assert [row["ok"] for row in rows] == [ok, ok]
    assert ("from theory, over 1e-10" in describe(rows)) != ok


def test_it_checks_every_transform_that_the_suite_does():
    assert list(checks.TRANSFORMS.values()) == [entry.transform for entry in TRANSFORMS]


def test_a_gpu_that_jax_did_not_find_is_no_pass(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Step, "launch", lambda step, deadline: {"platform": "cpu"})
    monkeypatch.setattr("shutil.which", lambda program: program)
    monkeypatch.delenv("JAX_PLATFORMS")
    assert main(["--output", str(tmp_path / "gpu.json")]) == 1
    assert "JAX found no GPU" in capsys.readouterr().err
