"""From a command's SOURCE and options to an experiment, and a filter for it."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np

import jaxsrf as srf

from .models import find_model
from .records import Choices, as_observed_by, read_record
from .user_files import dynamic_part, find_quality_control, find_transform, run_user_file


@final
@dataclasses.dataclass(frozen=True)
class Setup:
    """An experiment, with what its filter needs and the settings that suit it."""

    choices: Choices
    experiment: srf.Twin | srf.Record
    model: Any
    names: Sequence[str] | None = None
    bounds: Any = None
    model_noise: Any = None
    localization: Any = None
    members: int = 100
    inflation: float = 1.0
    is_ring: bool = False

    def filter(self, transform: str, inflation: float | None) -> srf.EnsembleFilter:
        """The filter that the options ask for."""
        choices, chosen = self.choices, find_transform(transform)
        noise = choices.model_noise
        return srf.EnsembleFilter(
            self.model,
            srf.Rotated(chosen) if choices.rotate else chosen,
            self._with_constants(self.inflation if inflation is None else inflation),
            self.localization if choices.half_width is None else self._on_ring(),
            self.model_noise if noise is None else np.squeeze(noise),
            quality_control=find_quality_control(choices.quality_control),
            bounds=self.bounds,
        )

    def _with_constants(self, inflation: float) -> Any:
        if self.choices.constant_inflation is None:
            return inflation
        member = self.experiment.initial
        member = (
            eqx.filter_eval_shape(member, jax.random.key(0)) if callable(member) else member
        )
        if not isinstance(member, srf.Augmented):
            raise ValueError(
                "--constant-inflation needs a constant that is being estimated."
            )
        return srf.Augmented(inflation, self.choices.constant_inflation)

    def first_realization(self, members: int | None, seed: int) -> srf.Simulation:
        """The truth, record, members and key that a study of this seed starts with."""
        return self.experiment.simulate(jax.random.key(seed), members or self.members)

    def _on_ring(self) -> srf.Localization:
        if not self.is_ring:
            raise ValueError(
                "--half-width needs a built-in model on a ring, such as lorenz96. In your "
                "own file, define localization = srf.Localization(...)."
            )
        experiment = self.experiment
        member = eqx.filter_eval_shape(experiment.initial, jax.random.key(0))
        points = np.arange(dynamic_part(member).size)
        source = experiment.data if isinstance(experiment, srf.Record) else experiment
        is_scaled = isinstance(source.observe, srf.LogScale | srf.Angular)
        seen = source.observe.observe if is_scaled else source.observe
        return srf.Localization(
            points,
            points if seen is None else seen,
            self.choices.half_width,
            srf.Periodic(float(len(points))),
        )


class _Named(NamedTuple):
    make: Callable[..., Any]
    members: int
    inflation: float
    names: Sequence[str] | None = None  # None on a ring


EXPERIMENTS = {
    "lorenz96": _Named(srf.experiments.lorenz96, 24, 1.02),
    "lorenz63": _Named(srf.experiments.lorenz63, 10, 1.05, ["x", "y", "z"]),
    "kuramoto-sivashinsky": _Named(srf.experiments.kuramoto_sivashinsky, 20, 1.03),
    "linear-advection": _Named(srf.experiments.linear_advection, 60, 1.0),
    "swinging-spring": _Named(
        srf.experiments.swinging_spring, 10, 1.0, ["theta", "p_theta", "r", "p_r"]
    ),
    "lynx-hare": _Named(srf.experiments.lynx_hare, 100, 1.0, ["hare", "lynx"]),
}


def load(choices: Choices) -> Setup:
    """The set-up that SOURCE stands for."""
    name, path = choices.source.lower().replace("_", "-"), Path(choices.source)
    named = EXPERIMENTS.get(name)
    if named is None and not path.is_file():
        raise ValueError(
            f"{choices.source} is neither a file nor one of {', '.join(EXPERIMENTS)}."
        )
    has_length = named is not None and "cycles" in inspect.signature(named.make).parameters
    if choices.cycles is not None and not has_length:
        raise ValueError(f"--cycles cannot change the length of {choices.source}.")
    if named is None and path.suffix != ".py":
        return _of_record(choices, path)
    choices.refuse_record_options()
    return _of_script(choices, path) if named is None else _of_name(choices, named)


def _of_name(choices: Choices, named: _Named) -> Setup:
    experiment = named.make() if choices.cycles is None else named.make(choices.cycles)
    if isinstance(experiment, srf.Twin):
        model, bounds = experiment.model, None
    else:
        model, bounds = srf.ODEModel(srf.models.lotka_volterra(), steps=10), srf.Positive()
    return Setup(
        choices, experiment, model, named.names, bounds, members=named.members,
        inflation=named.inflation, is_ring=named.names is None,
    )  # fmt: skip


def _of_script(choices: Choices, path: Path) -> Setup:
    defined = run_user_file(path)
    experiment = defined.get("experiment")
    if not isinstance(experiment, srf.Twin | srf.Record):
        raise ValueError(
            f"{path} must define experiment, a srf.Twin or a srf.Record. To use it as a "
            f"model, name a record first: RECORD.csv --model {path}."
        )
    model = defined.get("model", getattr(experiment, "model", None))
    if model is None:
        raise ValueError(f"{path} must define model too, since a Record has none.")
    wanted = "names", "bounds", "model_noise", "localization"
    parts = {name: defined[name] for name in wanted if name in defined}
    setup = Setup(choices, experiment, model, **parts)
    if callable(experiment.initial):
        return setup
    return dataclasses.replace(setup, members=len(jax.tree.leaves(experiment.initial)[0]))


def _of_record(choices: Choices, path: Path) -> Setup:
    if choices.model is None:
        raise ValueError(f"{path} is a record, so it needs --model: a .py file or a name.")
    absolute = (choices.deviation is not None) + (choices.variance is not None)
    if absolute > 1 or not (absolute or choices.relative_deviation):
        raise ValueError(
            "Give the size of the observations' errors once, as --deviation or --variance."
        )
    describe, named = find_model(choices.model)
    data, inputs = read_record(
        path, choices, dict.fromkeys(choices.inputs or (), 0.0) | named
    )
    model = describe(data).updated(
        dict(choices.initial), dict(choices.constant), choices.max_step
    )
    if model.label == "random-walk" and choices.model_noise is None:
        raise ValueError("random-walk needs --model-noise: its variance per unit of time.")
    experiment = srf.Record(
        as_observed_by(model, data, choices),
        model.build_initial(),
        burn_in=choices.burn_in or 0,
    )
    return Setup(
        choices, experiment, model.build_model(inputs), model.variables,
        model.build_bounds(), model.model_noise, model.localization,
        is_ring=model.label == "lorenz96",
    )  # fmt: skip
