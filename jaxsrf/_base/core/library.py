"""Find the build of the core that suits this processor, and register it with XLA."""

import ctypes
import functools
import os
from pathlib import Path
from typing import NamedTuple

import jax

from . import __path__ as _FOLDERS

TARGET = "jaxsrf_core"
_INTERFACE = 1  # as in core/kernels.cc
_VARIABLE = "JAXSRF_CORE"
_BUILDS = "baseline", "avx2", "avx512"  # from the narrowest instruction set


class Core(NamedTuple):
    """The build in use, or None and the reason."""

    build: str | None
    reason: str = ""

    def __str__(self) -> str:
        return f"the compiled core ({self.build})" if self.build else f"XLA ({self.reason})"


@functools.cache
def loaded_core() -> Core:
    """Load the core at its first use. Without it XLA does the same work."""
    widest = os.environ.get(_VARIABLE) or _BUILDS[-1]
    if widest == "off":
        return Core(None, f"{_VARIABLE} is off")
    if widest not in _BUILDS:
        raise ValueError(
            f"{_VARIABLE} is {widest!r}, but must be unset, off, or the widest "
            f"instruction set to use: {', '.join(_BUILDS)}."
        )
    # An editable install keeps the sources and the builds in two folders.
    paths = {x.stem: x for folder in _FOLDERS for x in Path(folder).glob("*.so")}
    if "baseline" not in paths:
        return Core(None, "the core was not built when jaxsrf was installed")
    try:
        baseline = ctypes.CDLL(str(paths["baseline"]))
        if baseline.jaxsrf_interface() != _INTERFACE:
            return Core(None, "the core was not built from these sources")
        runnable = baseline.jaxsrf_runnable_builds()
        allowed = _BUILDS[: min(runnable, _BUILDS.index(widest) + 1)]
        build = next(name for name in reversed(allowed) if name in paths)
        handler = jax.ffi.pycapsule(ctypes.CDLL(str(paths[build])).jaxsrf_run)
        # Until the back end has started, a refusal would not be raised here, and would
        # break every later call of JAX.
        jax.devices("cpu")
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")
    except (OSError, RuntimeError) as error:
        return Core(None, f"the core was refused: {error}")
    return Core(build)
