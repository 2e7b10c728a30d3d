"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings

_LIBRARIES = "jaxsrf", "jax", "equinox", "diffrax", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this library and those that it calls through."""
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)
