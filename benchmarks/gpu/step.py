"""One step in a process of its own, which a crash or a deadline ends alone."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxsrf._base import platforms

from ..speed import report
from .checks import CHECKS
from .timings import TIMINGS


class Step(NamedTuple):
    name: str
    small: bool
    precision: str = "float64"
    #: Whether this is the CPU's answer, which the device's is held against.
    reference: bool = False

    def launch(self, deadline):
        """The step's results, or the text of why it has none."""
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        if self.reference:
            environment["JAX_PLATFORMS"] = "cpu"
        if (seconds := deadline - time.monotonic()) <= 0:
            return "out of time"
        try:
            done = subprocess.run(
                [sys.executable, "-m", __name__, json.dumps(self)],
                capture_output=True,
                cwd=Path(__file__).parents[2],
                env=environment,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            return "out of time"
        if done.returncode:
            tail = done.stderr[-2000:].decode(errors="replace")
            return f"exit status {done.returncode}: {tail}"
        return json.loads(done.stdout.splitlines()[-1])

    def run(self):
        jax.config.update("jax_enable_x64", self.precision == "float64")
        if self.name == "machine":
            return report.machine() | {"platform": jax.default_backend()}
        if self.name in TIMINGS:
            jax.config.update("jax_enable_compilation_cache", False)
            return list(TIMINGS[self.name](self.small))
        if jax.default_backend() == "cpu" and not self.reference:
            # With no device to check, the CPU runs the code that is meant for one.
            os.environ["JAXSRF_CORE"] = "off"
            platforms.has_accelerator = lambda: True
            platforms.platform_dependent = lambda *arrays, cpu, default: default(*arrays)
        return list(CHECKS[self.name](self.small))


if __name__ == "__main__":
    results = Step(*json.loads(sys.argv[1])).run()
    print("\n" + json.dumps(results, default=lambda array: np.asarray(array).tolist()))
