import importlib.metadata
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from jaxsrf._cli import main
from jaxsrf._cli.output import figure_at


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a terminal")
def test_on_a_terminal_it_shows_progress_and_stops_cleanly_at_ctrl_c(shell, tmp_path):
    shell.write(
        "endless.py",
        """
        import signal, jax, jaxsrf as srf
        # A suite that runs in the background hands down an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print(jax.numpy.ones(()).dtype, flush=True)

        def model(x, t0, t1, key):
            jax.debug.callback(lambda: print("running", flush=True))
            return jax.lax.fori_loop(0, 10**11, lambda i, x: jax.numpy.cos(x), x)

        experiment = srf.Twin(model, lambda key: jax.random.normal(key, (1,)), [1], 1, t0=0)
        """,
    )
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX")}
    settings |= {"JAX_PLATFORMS": "cpu"}
    settings |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TERM": "xterm"}
    screen, terminal = os.openpty()
    line = "-m jaxsrf assimilate endless.py -m 2 -o results.csv"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        stdout=subprocess.PIPE,
        stderr=terminal,
        text=True,
        env=settings,
    ) as process:
        try:
            shown = b""
            while b"running" not in shown and select.select([screen], [], [], 60)[0]:
                shown += os.read(screen, 65536)
            assert b"float64" in shown
            assert b"running" in shown
            time.sleep(1)  # to leave the callback, and be deep in compiled code
            process.send_signal(signal.SIGINT)
            while b"interrupted" not in shown and select.select([screen], [], [], 20)[0]:
                shown += os.read(screen, 65536)
            assert process.wait(20) == 130, shown[-1000:]
            assert process.stdout.read() == ""  # the model's prints are no results
        finally:
            process.kill()
            os.close(screen), os.close(terminal)
    assert b"Filtering" in shown
    assert b"Traceback" not in shown
    assert not list(Path().glob("*results*"))
    assert (tmp_path / "cache" / "jaxsrf").is_dir()


def test_ctrl_c_while_saving_a_figure_keeps_the_old_one(tmp_path, monkeypatch):
    def interrupted(figure, path, **options):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", interrupted)
    (path := tmp_path / "plot.png").write_text("old")
    with pytest.raises(KeyboardInterrupt), figure_at(path, 1, 1):
        pass
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_version_says_which_path_is_in_use():
    command = [sys.executable, "-m", "jaxsrf", "--version"]
    printed = subprocess.check_output(
        command, env=os.environ | {"JAXSRF_CORE": "off"}, text=True
    )
    version, path = printed.splitlines()
    assert version == f"jaxsrf, version {importlib.metadata.version('jaxsrf')}"
    assert path == "On a CPU, analyses use XLA (JAXSRF_CORE is off)."


@pytest.mark.parametrize("package", ["click", "rich"])
def test_without_the_extra_it_gives_the_install_command(package, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 2
    assert capsys.readouterr().err.endswith('pip install ".[cli]"\n')
