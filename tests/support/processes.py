"""What JAX fixes at start-up: set it for the suite, or run a script with other settings."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
#: Reruns, workers and scripts share what they compile.
CACHE = ROOT / ".jax_cache"

_USERS_FLAGS = "JAXSRF_USERS_XLA_FLAGS"


def configure_environment():
    """Set up this process, before JAX starts a backend, and all that it starts."""
    if _USERS_FLAGS in os.environ:  # a worker has inherited it
        return
    os.environ[_USERS_FLAGS] = os.environ.get("XLA_FLAGS", "")
    os.environ["MPLBACKEND"] = "agg"
    # Tests count CPU devices, and each worker would claim most of a GPU.
    os.environ["JAX_PLATFORMS"] = "cpu"
    if not os.environ.get("JAXSRF_OPTIMIZED"):
        # Compiling is most of the suite's time. An unknown flag would end the process, so
        # another one finds out which there are. The user's come last, and so they win.
        quick = run_script(
            """
            from jaxsrf._base.compiling import quick_options
            print(*(f"--{k}={v}".lower() for k, v in quick_options().items()))
            """
        )
        os.environ["XLA_FLAGS"] = f"{quick.strip()} {os.environ[_USERS_FLAGS]}".strip()


def users_flags():
    """XLA's flags as the user set them, which leave its optimizer on."""
    return os.environ[_USERS_FLAGS]


def run_script(script, *, devices=1, x64=True, optimized=False, timeout=600):
    """The script's output. It starts with jax, jnp, np and srf imported."""
    preamble = f"""
        import jax, jax.numpy as jnp, numpy as np
        jax.config.update("jax_num_cpu_devices", {devices})
        jax.config.update("jax_enable_x64", {x64})
        jax.config.update("jax_compilation_cache_dir", {str(CACHE)!r})
        import jaxsrf as srf
    """
    command = [sys.executable, "-c", textwrap.dedent(preamble) + textwrap.dedent(script)]
    environment = os.environ | ({"XLA_FLAGS": users_flags()} if optimized else {})
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=ROOT, env=environment
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
