"""Turn an exception into one line and an exit status."""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

from .._inputs.foreign import TRACING_ERRORS
from .user_files import MODULE_NAME

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130

# What the library raises at its doors, and the system for a file or a missing extra.
_REFUSALS = ValueError, TypeError, OSError, ModuleNotFoundError


def describe(error: Exception) -> tuple[str, int]:
    """What went wrong, and the exit status that says whose fault it was."""
    kind, text = type(error).__name__, one_line(str(error))
    if any(isinstance(each, TRACING_ERRORS) for each in (error, error.__cause__)):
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
