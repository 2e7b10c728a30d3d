"""Transforms by name, or from a user's file."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxsrf as srf

from .user_files import MODULE_NAME, run_user_file

TRANSFORMS: dict[str, Callable[[], srf.AbstractTransform]] = {
    "etkf": srf.ETKF,
    "eakf": srf.EAKF,
    "serial": srf.Serial,
    "denkf": srf.DEnKF,
    "stochastic": srf.Stochastic,
    "finite-size": srf.FiniteSize,
    "one-sided": srf.OneSidedETKF,
    "left-multiplied": srf.LeftMultiplied,
    "whitaker-hamill": srf.WhitakerHamill,
    "direct": srf.Direct,
    "netf": srf.NETF,
}
QUALITY_CONTROLS = {"k-factor": srf.KFactor, "reject": srf.Reject}


def find_quality_control(name: str | None) -> srf.AbstractQualityControl | None:
    """The one that a name stands for."""
    return None if name is None else QUALITY_CONTROLS[name]()


def find_transform(name: str) -> srf.AbstractTransform:
    """The transform that a name, FILE.py or FILE.py:CLASS stands for."""
    if name.lower() in TRANSFORMS:
        return TRANSFORMS[name.lower()]()
    path, _, wanted = name.rpartition(":") if ".py:" in name else (name, "", "")
    if not path.endswith(".py"):
        raise ValueError(
            f"There is no filter {name!r}. Use a .py file, or: {', '.join(TRANSFORMS)}."
        )
    defined = {
        key: value
        for key, value in run_user_file(Path(path)).items()
        if isinstance(value, srf.AbstractTransform) or _is_own_transform_class(value)
    }
    if not defined:
        raise ValueError(f"{path} defines no subclass of srf.AbstractTransform.")
    if wanted not in defined and (wanted or len(defined) > 1):
        raise ValueError(
            f"{path} defines {', '.join(defined)}. Pick one, as in {path}:{min(defined)}."
        )
    found: Any = defined[wanted or min(defined)]
    return found if isinstance(found, srf.AbstractTransform) else found()


def _is_own_transform_class(value: object) -> bool:
    return (
        inspect.isclass(value)
        and issubclass(value, srf.AbstractTransform)
        and value.__module__ == MODULE_NAME
    )
