"""The command's own process: its settings, and how a failure ends it."""

import contextlib
import importlib.util
import os
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from .user_files import MODULE_NAME

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
_WORTH_CACHING = 0.1  # seconds of compiling
_GRACE = 2.0  # seconds in which a command may clean up after Ctrl-C
_RESTORE_SCREEN = "\r\x1b[2K\x1b[?25h"  # erase a progress bar, and show the cursor


# What the library raises on bad input, and the system for a file or a missing extra.
_REFUSALS = ValueError, TypeError, OSError, ModuleNotFoundError


_UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def describe(error: Exception) -> tuple[str, int]:
    """What went wrong, and the exit status that says whose fault it was."""
    kind, text = type(error).__name__, one_line(str(error))
    if any(isinstance(each, _UNTRACEABLE) for each in (error, error.__cause__)):
        kind, text = (
            "JAX cannot trace this",
            "use jax.numpy in place of math or numpy, and jnp.where in place of if.",
        )
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}", MISTAKE
    if (place := _place_in_user_file(error)) is not None:
        return f"{place}: {kind}: {text}", MISTAKE
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}.", MISTAKE
    if isinstance(error, _REFUSALS):
        return text, MISTAKE
    return f"{kind}: {text} Set JAXSRF_TRACEBACK=1 to see where.", FAILED


@contextlib.contextmanager
def warnings_in_one_line() -> Iterator[None]:
    """Print each warning once, without a place in the code."""
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        text = one_line(str(message))
        text = text.replace("inflation=Augmented(1.02, 1.02)", "--constant-inflation 1.02")
        text = text.replace("window=120", "--window 120")
        if text not in shown:
            shown.add(text)
            print(f"jaxsrf: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The filter failed"
        )  # each command says so itself
        warnings.showwarning = show
        yield


def one_line(text: str) -> str:
    """The first paragraph, on one line."""
    return " ".join(text.strip().partition("\n\n")[0].split())


def _place_in_user_file(error: BaseException) -> str | None:
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == MODULE_NAME
    ]
    if not places and error.__cause__ is not None:
        return _place_in_user_file(error.__cause__)
    return places[-1] if places else None


def configure_jax() -> None:
    """Choose float64 and a cache. JAX's own variables win."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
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


def require(extra: str, *packages: str) -> None:
    """Raise, before any computing, if one of these packages of an extra is missing."""
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(
                f"This needs the package {package}, which is not installed. In your clone "
                f'of jaxsrf, run: pip install ".[{extra}]"'
            )


def guard_output() -> None:
    """Keep compiled code and child processes off standard output, which holds results.

    It escapes what a terminal cannot show, such as a Greek name, and does not fail on it.
    """
    own = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")
    os.dup2(2, 1)
    sys.stdout = own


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
