"""A record's model: a built-in one, or the names that a user's file defines."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jaxsrf as srf

from .user_files import UserField, UserMap, UserObserve, run_user_file, takes_args

_RANGE = srf.Real | srf.Positive | srf.Interval
_VAGUE = 10  # a random walk's prior deviation, in those of its column
_HANGING = math.pi, 0.5


@final
class Normal(eqx.Module):
    """Independent draws, normal in the space where the filter analyses them.

    Under `Positive()` they are log-normal, with the centre as their median.
    """

    centre: Float[np.ndarray, "..."]
    deviation: Float[np.ndarray, "..."]
    bound: srf.Real | srf.Positive | srf.Interval = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Array:
        start = jnp.asarray(self.centre), jnp.asarray(self.deviation)
        centre, deviation = jax.jvp(self.bound.unconstrain, start[:1], start[1:])
        return self.bound.constrain(
            centre + deviation * jax.random.normal(key, centre.shape)
        )


@final
class WithConstants(eqx.Module):
    """A draw of the state, and of each constant that is to be estimated."""

    state: Callable[[PRNGKeyArray], Any]
    constants: dict[str, Normal]

    def __call__(self, key: PRNGKeyArray) -> srf.Augmented:
        first, *keys = jax.random.split(key, 1 + len(self.constants))
        pairs = zip(sorted(self.constants), keys, strict=True)
        return srf.Augmented(self.state(first), {n: self.constants[n](k) for n, k in pairs})


@final
class Stacked(eqx.Module):
    """A vector whose entries have different bounds."""

    entries: list[Normal]

    def __call__(self, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(self.entries))
        return jnp.stack([draw(k) for draw, k in zip(self.entries, keys, strict=True)])


def state_prior(priors: Mapping[str, Any], bounds: Any) -> Normal | Stacked:
    """The draw of a vector, with an entry for each name, under one bound or a list."""
    own = bounds if isinstance(bounds, list) else [bounds] * len(priors)
    each = list(map(scalar_prior, priors, priors.values(), own))
    if len({draw.bound for draw in each}) > 1:
        return Stacked(each)
    return jax.tree.map(lambda *entries: np.stack(entries), *each)


def scalar_prior(name: str, prior: Any, bound: Any) -> Normal:
    """The draw of one number, from a pair (centre, deviation) or a known value."""
    try:
        centre, deviation = map(float, (prior, 0) if np.ndim(prior) == 0 else prior)
    except (TypeError, ValueError):
        centre = deviation = np.nan
    if not (np.isfinite(centre) and 0 <= deviation < np.inf):
        raise ValueError(
            f"{name} starts as {prior!r}, but needs a finite centre and a deviation "
            "that is not negative, as in (1.5, 0.2)."
        )
    bound = bound if isinstance(bound, _RANGE) else srf.Real()  # the filter clips
    if not np.all(bound.contains(np.array(centre))):
        raise ValueError(f"{name} starts at {centre:g}, but by its bounds must be {bound}.")
    return Normal(np.array(centre), np.array(deviation), bound)


@final
@dataclasses.dataclass(frozen=True)
class Description:
    """What a model file may define. docs/command-line.md explains each name."""

    label: str
    initial: Any = None
    vector_field: Any = None
    model: Any = None
    constants: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    observe: Any = None
    names: Sequence[str] | None = None
    bounds: Any = None
    max_step: float | None = None
    model_noise: Any = None
    localization: Any = None
    inputs: Any = ()

    @classmethod
    def of_file(cls, path: Path) -> Self:
        """Run a model file, and check that it says enough."""
        defined = run_user_file(path)
        wanted = [field.name for field in dataclasses.fields(cls)[1:]]
        self = cls(str(path), **{name: defined[name] for name in wanted if name in defined})
        if callable(self.vector_field) == callable(self.model):
            raise ValueError(
                f"{path} must define one of two functions: vector_field(t, y, args), or "
                "model(state, t0, t1, key, args)."
            )
        if not (
            callable(self.initial) or (isinstance(self.initial, Mapping) and self.initial)
        ):
            raise ValueError(
                f"{path} must define initial: each variable's centre and deviation, as in "
                'initial = {"x": (1.5, 0.2)}, or a function of a key.'
            )
        if not isinstance(self.constants, Mapping):
            raise ValueError(
                f"In {path}, constants must be a dictionary, as in "
                'constants = {"known": 9.81, "estimated": (1.5, 0.2)}.'
            )
        if not isinstance(self.inputs, Mapping | list | tuple):
            raise ValueError(
                f"In {path}, inputs must list columns of the record, or give each its "
                'relative deviation, as in inputs = {"rain": 0.3, "evaporation": 0}.'
            )
        if not (self.observe is None or callable(self.observe)):
            raise ValueError(f"In {path}, observe must be a function observe(y, args).")
        return self

    def updated(
        self,
        initial: Mapping[str, Any],
        constants: Mapping[str, Any],
        max_step: float | None,
    ) -> Self:
        """The description with what the command line says in place of its own."""
        own = self.initial if isinstance(self.initial, Mapping) else {}
        for option, given, known in (
            ("--initial", initial, own),
            ("--constant", constants, self.constants),
        ):
            for name in set(given) - set(known):
                raise ValueError(
                    f"{option} names {name!r}, but {self.label} has {listed(known)}."
                )
        if max_step is not None and self.vector_field is None:
            raise ValueError(f"--max-step needs a vector_field, but {self.label} has none.")
        return dataclasses.replace(
            self,
            initial={**own, **initial} if own else self.initial,
            constants={**self.constants, **constants},
            max_step=max_step or self.max_step,
        )

    @property
    def variables(self) -> list[str] | None:
        """The names of the state's variables, if it has any."""
        names = self.initial if isinstance(self.initial, Mapping) else self.names
        return None if names is None else list(map(str, names))

    @property
    def _estimated(self) -> list[str]:
        return [name for name, value in self.constants.items() if isinstance(value, tuple)]

    @property
    def _known(self) -> dict[str, Any]:
        known = {k: v for k, v in self.constants.items() if k not in self._estimated}
        return {k: float(v) if isinstance(v, int) else v for k, v in known.items()}

    def _bound(self, part: str) -> Any:
        parts = ["state", *(self.variables or ()), *self.constants]
        bounds = self.bounds if isinstance(self.bounds, Mapping) else {part: self.bounds}
        is_range = all(
            isinstance(b, _RANGE | srf.Clip | srf.Angle | None) for b in bounds.values()
        )
        if not is_range or set(bounds) - set(parts):
            raise ValueError(
                f"In {self.label}, bounds must be a range such as srf.Positive(), or a "
                f"dictionary of ranges for any of {listed(parts)}."
            )
        return bounds.get(part, None if part in self.constants else bounds.get("state"))

    def _state_bounds(self) -> Any:
        """One bound, or a list with one for each variable."""
        if isinstance(self.bounds, Mapping) and set(self.bounds) & set(
            self.variables or ()
        ):
            return [self._bound(name) for name in self.variables or ()]
        return self._bound("state")

    def build_bounds(self) -> Any:
        """The `bounds` of the filter."""
        if not self._estimated or self.bounds is None:
            return self._state_bounds()
        return srf.Augmented(
            self._state_bounds(), {n: self._bound(n) for n in self._estimated}
        )

    def build_initial(self) -> Callable[[Any], Any]:
        """The draw of one member."""
        state = self.initial
        if isinstance(state, Mapping):
            state = state_prior(state, self._state_bounds())
        priors = {
            n: scalar_prior(n, self.constants[n], self._bound(n)) for n in self._estimated
        }
        return WithConstants(state, priors) if priors else state

    def build_model(self, inputs: Mapping[str, srf.Input]) -> Any:
        """The forecast of one member."""
        if clash := set(inputs) & set(self.constants):
            raise ValueError(
                f"{listed(clash)} is both an input and a constant of {self.label}."
            )
        if self.model is not None and takes_args(self.model):
            return UserMap(self.model, self._known | dict(inputs))
        if self.model is not None and (self.constants or inputs):
            raise ValueError(
                f"{self.label} has constants or inputs, so its model must take them: "
                "model(state, t0, t1, key, args)."
            )
        if self.model is not None:
            return self.model
        field: Callable[..., Any]
        if self.label in BUILT_IN:
            if inputs:
                raise ValueError(
                    f"--inputs needs a model file, since {self.label} has none."
                )
            field, args = dataclasses.replace(self.vector_field, **self._known), None
        else:
            field, args = UserField(self.vector_field), self._known | dict(inputs)
        term = diffrax.ODETerm(field)
        if self.max_step is not None:
            return srf.ODEModel(term, max_step=self.max_step, args=args)
        controller = diffrax.PIDController(rtol=1e-6, atol=1e-9 * self._least_size())
        return srf.ODEModel(
            term, diffrax.Tsit5(), args=args, stepsize_controller=controller
        )

    def _least_size(self) -> float:
        """That of the smallest variable at the start, which sets the solver's unit."""
        keys = jax.random.split(jax.random.key(0), 8)
        drawn = jax.vmap(self.build_initial())(keys)
        states = jax.tree.leaves(drawn.state if isinstance(drawn, srf.Augmented) else drawn)
        sizes = np.concatenate([np.abs(np.asarray(x)).mean(axis=0).ravel() for x in states])
        return float(sizes[sizes > 0].min()) if (sizes > 0).any() else 1.0

    def build_observe(self) -> Any:
        """The file's own operator, as a function of one member."""
        return UserObserve(self.observe, self._known)


def column_names(data: srf.Observations) -> Sequence[str]:
    """The record's names, or numbers for a file without a header."""
    return data.names or [f"column {j + 1}" for j in range(data.values.shape[1])]


def _persist(state: Any, t0: Any, t1: Any, key: Any) -> Any:
    return state


def _random_walk(data: srf.Observations) -> Description:
    priors = {}
    for name, column in zip(column_names(data), np.asarray(data.values).T, strict=True):
        present = column[~np.isnan(column)] if not np.isnan(column).all() else np.zeros(1)
        priors[name] = present[0], _VAGUE * (present.std() or abs(present[0]) or 1.0)
    return Description("random-walk", priors, model=_persist)


def _built_in(
    name: str, max_step: float, initial: Mapping[str, Any], bounds: Any = None
) -> Callable[[srf.Observations], Description]:
    def describe(data: srf.Observations) -> Description:
        field = getattr(srf.models, name.replace("-", "_"))().vector_field
        names = (entry.name for entry in dataclasses.fields(field))
        constants = dict(zip(names, map(float, jax.tree.leaves(field)), strict=True))
        return Description(
            name, initial, field, constants=constants, bounds=bounds, max_step=max_step
        )

    return describe


#: The priors are each model's climate, or a state of typical size.
BUILT_IN: dict[str, Callable[[srf.Observations], Description]] = {
    "random-walk": _random_walk,
    "lotka-volterra": _built_in(
        "lotka-volterra", 0.1, {"prey": (30, 15), "predator": (4, 2)}, srf.Positive()
    ),
    "double-pendulum": _built_in(
        "double-pendulum",
        0.01,
        {"theta1": _HANGING, "theta2": _HANGING, "omega1": (0, 5), "omega2": (0, 5)},
    ),
    "swinging-spring": _built_in(
        "swinging-spring",
        0.01,
        {"theta": (0, 0.7), "p_theta": (0, 3), "r": (1, 0.06), "p_r": (0, 1.5)},
    ),
    "lorenz63": _built_in("lorenz63", 0.01, {"x": (0, 8), "y": (0, 9), "z": (23.5, 8.6)}),
    "lorenz96": _built_in("lorenz96", 0.05, {f"x{i}": (2.3, 3.6) for i in range(40)}),
}


def find_model(
    name: str,
) -> tuple[Callable[[srf.Observations], Description], dict[str, float]]:
    """The model that --model names, given its record; and its inputs' deviations."""
    if (spelled := name.lower().replace("_", "-")) in BUILT_IN:
        return BUILT_IN[spelled], {}
    if not name.endswith(".py"):
        raise ValueError(
            f"There is no model {name!r}. Use a .py file, or one of {', '.join(BUILT_IN)}."
        )
    description = Description.of_file(Path(name))
    inputs = description.inputs
    return lambda data: description, dict(
        inputs if isinstance(inputs, Mapping) else dict.fromkeys(inputs, 0)
    )


def listed(names: Any, most: int = 12) -> str:
    """Some names, for a message."""
    names = list(names)
    return ", ".join(names[:most] + ["..."] * (len(names) > most)) or "none"
