"""The settings of the command's own process."""

import contextlib
import io
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import jax

from .._compute.threads import cores
from .mistakes import INTERRUPTED

_WORTH_CACHING = 0.1  # seconds of compiling
_GRACE = 2.0  # seconds in which a command may clean up after Ctrl-C
_RESTORE_SCREEN = "\r\x1b[2K\x1b[?25h"  # erase a progress bar, and show the cursor


def configure_jax() -> None:
    """Choose float64, a device for each core, and a cache. JAX's own variables win."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cores())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_CACHING)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Without a home that can be written, the command only compiles more often.
        with contextlib.suppress(OSError, RuntimeError):
            root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            cache = Path(root) / "jaxsrf"
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(cache))


def tolerate_any_encoding() -> None:
    """Escape what a terminal cannot show, such as a Greek name, and do not fail on it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def watch_for_ctrl_c() -> None:
    """End the process soon after Ctrl-C, even inside a compiled run, which ignores it."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno())

    def watch() -> None:
        with receiver, sender:
            while receiver.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(_GRACE)
            start = _RESTORE_SCREEN if sys.stderr.isatty() else ""
            print(f"{start}jaxsrf: interrupted.", file=sys.stderr, flush=True)
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
