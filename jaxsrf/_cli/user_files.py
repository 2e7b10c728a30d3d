"""A user's Python file: what it defines, in the forms that a filter calls."""

import inspect
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

MODULE_NAME = "jaxsrf_user_file"


def run_user_file(path: Path) -> dict[str, Any]:
    """The file's global names. As under `python`, it can import its neighbours."""
    code = compile(path.read_bytes(), str(path), "exec")
    module = types.ModuleType(MODULE_NAME)
    module.__file__ = str(path)
    # Dataclasses, and so equinox modules, look their module up by name.
    sys.modules[MODULE_NAME] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    exec(code, vars(module))
    return vars(module)


@final
class UserField(eqx.Module):
    """A user's vector field, which may return a list."""

    function: Any

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        rates = self.function(t, y, args)
        if not eqx.is_array(y):
            return rates
        if rates is None or np.size(rates := jnp.asarray(rates)) != y.size:
            found = "nothing" if rates is None else f"{np.size(rates)} rates"
            raise ValueError(
                f"vector_field returns {found}, but the state has {y.size} variables."
            )
        return rates.reshape(y.shape).astype(jnp.result_type(y, rates))


@final
class UserObserve(eqx.Module):
    """A user's operator, which takes the constants."""

    function: Any
    known: dict[str, Any]

    def __call__(self, member: Any) -> Any:
        estimated = member.constants if isinstance(member, srf.Augmented) else {}
        return self.function(dynamic_part(member), self.known | estimated)


@final
class UserMap(eqx.Module):
    """A user's forecast, which takes the constants and inputs, and may return a list."""

    function: Any
    args: dict[str, Any]

    def __call__(self, member: Any, t0: Any, t1: Any, key: Any) -> Any:
        estimated = member.constants if isinstance(member, srf.Augmented) else {}
        state = self.function(dynamic_part(member), t0, t1, key, self.args | estimated)
        if eqx.is_array(dynamic_part(member)) and isinstance(state, list | tuple):
            state = jnp.asarray(state)
        return member._replace(state=state) if isinstance(member, srf.Augmented) else state


def takes_args(model: Any) -> bool:
    """Whether a model needs a fifth argument."""
    parameters = inspect.signature(model).parameters.values()
    return sum(x.default is x.empty for x in parameters) == 5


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
    "cross-validated": srf.CrossValidated,
    "rank-histogram": srf.RankHistogram,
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


def dynamic_part(member: Any) -> Any:
    """The state without its estimated constants."""
    return member.state if isinstance(member, srf.Augmented) else member
