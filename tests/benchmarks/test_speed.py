"""The speed benchmark's exit status and files. Nothing here is timed."""

import importlib.util
from pathlib import Path

import pytest

from benchmarks.speed.__main__ import main


@pytest.mark.slow
@pytest.mark.skipif(
    bool(importlib.util.find_spec("cuthbert")), reason="cuthbert is installed"
)
def test_a_missing_peer_fails_and_keeps_earlier_results(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    earlier = tmp_path / "speed.json"
    earlier.write_text("an earlier run")
    assert main(["stochastic24", "--output", str(tmp_path)]) == 1
    assert "Left out cuthbert:" in capsys.readouterr().out
    assert earlier.read_text() == "an earlier run"


def test_no_repeats_are_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--repeats", "0"])
    assert "--repeats is 0, but must be at least 1" in capsys.readouterr().err
