import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from jaxsrf._cli import demo
from jaxsrf._cli.records import Choices
from jaxsrf._cli.setups import load

STUDY = "study unstable.py -m 5"


def settled_spread(inflation):
    return np.sqrt(1 - 1 / (1.2 * inflation) ** 2)


def test_a_study_reaches_the_kalman_filters_steady_state(shell):
    summary = shell.json(f"{STUDY} --plot study.png")
    assert (summary["realizations"], summary["diverged"]) == (64, 0)
    assert summary["scores"]["spread"]["mean"] == pytest.approx(settled_spread(1), rel=1e-4)
    # The mean absolute value of a normal error.
    error = summary["scores"]["rmse"]
    expected = settled_spread(1) * np.sqrt(2 / np.pi)
    assert error["mean"] == pytest.approx(expected, abs=3 * error["standard_error"])
    assert Path("study.png").exists()


@pytest.mark.slow
def test_several_inflations_make_a_sweep(shell):
    points = shell.json(f"{STUDY} -i 1,1.5 --plot sweep.pdf")["cells"]
    assert [point["setting"]["inflation.factor"] for point in points] == [1, 1.5]
    spreads = [point["scores"]["spread"]["mean"] for point in points]
    assert spreads == pytest.approx(settled_spread(np.array([1, 1.5])), rel=1e-4)
    assert Path("sweep.pdf").read_bytes().startswith(b"%PDF")


def test_several_filters_make_a_paired_comparison_each_with_its_inflation(shell):
    shell.write("mine.py", "import jaxsrf as srf\nsame = srf.ETKF()\n")
    summary = shell.json(f"{STUDY} -f etkf,mine.py -i 1,1.5 --plot pairs.png")
    mine = summary["cells"][1]["scores"]
    assert mine["spread"]["mean"] == pytest.approx(settled_spread(1.5), rel=1e-4)
    assert summary["differences"]["mine.py"]["low"] > 0
    assert summary["differences"]["mine.py"]["pairs"] == 64
    assert Path("pairs.png").exists()


@pytest.mark.slow
def test_other_methods_make_a_benchmark(shell):
    cells = shell.json(f"{STUDY} -f kalman,ienkf --lag 2 --plot table.png")["cells"]
    assert [(c["filter"], c["members"]) for c in cells] == [("kalman", None), ("ienkf", 5)]
    for cell in cells:
        assert cell["scores"]["spread"]["mean"] == pytest.approx(
            settled_spread(1), rel=1e-4
        )
    assert Path("table.png").exists()


@pytest.mark.slow
def test_tuning_takes_needless_inflation_away(shell):
    summary = shell.json("tune unstable.py -m 5 -i 1.5 --plot tuning.png")
    assert summary["improved"]
    assert summary["values"]["inflation.factor"] < 1.15
    assert summary["after"]["rmse"] < summary["before"]["rmse"]
    assert Path("tuning.png").exists()


@pytest.mark.slow
@pytest.mark.long
def test_the_demo_recovers_the_published_constants_within_a_fifth(shell, monkeypatch):
    # The record is the real one. A model of one variable stands in for Lorenz-96.
    small = dataclasses.replace(load(Choices("unstable.py")), members=5)
    monkeypatch.setattr(
        demo, "load", lambda c: small if c.source == "lorenz96" else load(c)
    )
    result = shell("demo")
    assert result.exit_code == 0
    assert Path("output/demo.png").exists()
    rows = dict(line.split()[:2] for line in result.stdout.splitlines() if " " in line)
    published = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.800, "delta": 0.0241}
    for name, value in published.items():
        assert float(rows[name]) == pytest.approx(value, rel=0.2)
    assert {"rmse", "inflation.factor"} <= set(rows)


def test_check_fails_a_users_transform_only_on_what_is_required(shell):
    shell.write(
        "mine.py",
        """
        import jax.numpy as jnp
        from jaxsrf import AbstractTransform, ETKF

        class Idle(AbstractTransform):
            def solve(self, problem, key):
                return jnp.zeros(len(problem.S)), jnp.eye(len(problem.S))
        """,
    )
    result = shell("check mine.py --require differentiable,unbiased --json")
    assert (result.exit_code, result.stderr) == (1, "jaxsrf: mine.py is not unbiased.\n")
    verdicts = json.loads(result.stdout)["filters"]["mine.py"]
    assert [verdict["holds"] for verdict in verdicts.values()] == [False, False, True]


@pytest.mark.slow
def test_a_checkpoint_gives_the_same_study_again_and_refuses_another(shell):
    plain = shell.json(f"{STUDY} -n 8")
    for _ in range(2):
        assert shell.json(f"{STUDY} -n 8 --checkpoint study.ckpt") == plain
    other = shell(f"{STUDY} -n 8 --checkpoint study.ckpt --seed 1")
    assert other.exit_code == 2
    assert "study.ckpt was made with other inputs" in other.stderr
