"""A twin experiment: a simulated truth, and noisy observations of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.loops import select
from .._compute.promotion import standard_promotion
from .._filters.static import SampleCovariance
from .._inputs.arrays import MOST_MEMBERS, as_count, as_floats, concrete
from .._observations.covariance import ErrorLaw, R_ndim, as_covariance
from .._observations.errors import covariance_of, factorized
from .._observations.observation import Observation
from .._observations.operators import (
    add_error,
    as_operator,
    check_operator,
    operator_at,
    predict,
    without_scale,
)
from .._observations.per_time import PerTime, at_row
from .._observations.record import Observations
from .._observations.times import as_time, as_times, times_from
from .._parameters.leaves import cast_leaves, check_leaves
from .._random.keys import LAST_LABEL, Stream, as_key, fold
from .._states.ensembles import Ensemble, Layout, State, blanked, ensemble_mean, repeated
from .._states.view import View, check_is_view, check_view_is_real, in_view
from ..models._base import Model, advance_member
from ._base import AbstractExperiment, AbstractSource, as_burn_in, as_state, draw_members

_CLIMATE = 3  # tuning has the labels below it


class Simulation(NamedTuple):
    """One realization of a twin: what a filter is given, and the truth that it seeks."""

    #: The true state at each observation time.
    truth: State
    data: Observations
    #: The members at the twin's `t0`.
    ensemble: Ensemble
    #: The key that a study gives its filter in this realization.
    key: PRNGKeyArray


@final
class Twin(AbstractExperiment):
    """A truth that follows `model`, and is observed with noise of covariance `R`.

    Args:
        model: the truth's model, which need not be the filter's.
        initial: `initial(key)` draws one state at `t0`: the truth, and each member.
        times: the observation times.
        R: as in `Observations`.
        observe: as in `Observations`.
        t0: the starting time; by default the first observation time.
        burn_in: the number of cycles that scores leave out.
        ensemble: `ensemble(key, truth, members)` replaces the draw of the members.
        divergence_threshold: a realization has diverged if its error exceeds this. With
            None, it has if its error exceeds both the truth's standard deviation in time
            and three times the filter's spread, at the first analysis or on average.
        noise_scale: multiplies the observations' noise. With 0 they are exact, while the
            filter still assumes `R`.
        resolved: takes the truth to the part of it that the filter's state holds, if its
            model has more variables. That part is what is observed and scored, and what
            the members start from.
    """

    model: Model
    initial: Callable[[PRNGKeyArray], State]
    times: Any
    R: Any
    observe: Any
    t0: Any
    burn_in: int
    ensemble: Callable[[PRNGKeyArray, State, int], Ensemble] | None
    divergence_threshold: float | None
    noise_scale: float
    resolved: Callable[[State], State] | None

    def __init__(
        self,
        model: Model,
        initial: Callable[[PRNGKeyArray], State],
        times: Any,
        R: Any,
        observe: Any = None,
        t0: Any = None,
        burn_in: int = 0,
        ensemble: Callable[[PRNGKeyArray, State, int], Ensemble] | None = None,
        divergence_threshold: float | None = None,
        *,
        noise_scale: float = 1.0,
        resolved: Callable[[State], State] | None = None,
    ) -> None:
        functions = {
            "model": (model, "(state, t0, t1, key) -> state"),
            "initial": (initial, "key -> state"),
        }
        if ensemble is not None:
            functions["ensemble"] = ensemble, "(key, truth, members) -> ensemble"
        for name, (value, form) in functions.items():
            if not callable(value):
                raise TypeError(
                    f"{name} must be a function {form}, but is a {type(value).__name__}."
                )
        if divergence_threshold is not None and not divergence_threshold > 0:
            raise ValueError(
                f"divergence_threshold must be positive, but is {divergence_threshold}."
            )
        self.model, self.initial, self.ensemble, self.resolved = (
            model,
            initial,
            ensemble,
            resolved,
        )
        self.times = as_times(times)
        self.t0 = self.times[0] if t0 is None else t0
        self.R = R if isinstance(R, PerTime | ErrorLaw) else as_floats(R, "R")
        self.observe = as_operator(observe)
        self.burn_in = as_burn_in(burn_in, len(self.times))
        self.divergence_threshold, self.noise_scale = divergence_threshold, noise_scale
        if isinstance(operator := without_scale(self.observe), PerTime):
            operator._check_length("observe", len(self.times))

    @standard_promotion
    def simulate(
        self,
        key: PRNGKeyArray,
        members: int,
        realization: int = 0,
        *,
        view: View | None = None,
    ) -> Simulation:
        """The truth, observations and members that a study meets in one realization.

        `view` is the filter's, if it has one. The truth and the members are whole.
        """
        check_is_view(view)
        source = self._source(as_count(members, "members", 2, MOST_MEMBERS), view)[0]
        if concrete(realization) is not None:
            as_count(np.asarray(realization).item(), "realization", 0, LAST_LABEL)
        key = fold(as_key(key), realization)
        truth, values, sound, ensemble = _simulate(source, key, view)
        _check_is_sound(sound)
        data = Observations(self.times, values, self.R, self.observe)
        return Simulation(truth, data, ensemble, fold(key, Stream.FILTER))

    @standard_promotion
    def climatology(
        self, key: PRNGKeyArray, states: int = 10_000, *, view: View | None = None
    ) -> tuple[State, SampleCovariance]:
        """The mean and covariance `B` of the truth, for the filters that need them.

        They come from so many true states after the burn-in, in as many free runs as that
        takes. No study meets those runs. `view` is the filter's, if it has one.
        """
        check_is_view(view)
        states, source = as_count(states, "states", 2), self._source(2, view)[0]
        scored = len(self.times) - self.burn_in
        runs = -(-states // scored)
        key, parts = fold(as_key(key), LAST_LABEL, _CLIMATE), []
        for run in range(runs):
            truth, _, sound, _ = _simulate(source, fold(key, run), view)
            _check_is_sound(sound)
            parts.append(jax.tree.map(lambda x: x[self.burn_in :], in_view(view, truth)))
        rows = np.linspace(0, runs * scored - 1, states).astype(int)
        sample = jax.tree.map(lambda *x: jnp.concatenate(x)[rows], *parts)
        return ensemble_mean(sample), SampleCovariance(sample)

    def _makers(self) -> Any:
        observing = self.times, self.R, self.observe, self.noise_scale, self.burn_in
        draw = getattr(type(self.R), "draw", None)  # of errors that are not Gaussian
        return self.model, self.initial, self.t0, self.resolved, observing, draw

    def _exact_times(self, analysis_times: Any) -> Any:
        ends = () if analysis_times is None else as_times(analysis_times, "analysis_times")
        for end in ends:
            if not np.isclose(self.times, end, rtol=1e-12, atol=0).any():
                raise ValueError(
                    f"analysis_times holds {end}, but must be among the twin's times, "
                    "where its truth is known. Take some, as in twin.times[3::4]."
                )
        return self.times

    def _source(self, members: int, view: View | None) -> tuple[AbstractSource, Ensemble]:
        key = jax.eval_shape(jax.random.key, 0)
        parts = self.initial, self.ensemble, self.resolved
        truth, ensemble = eqx.filter_eval_shape(_shapes, *parts, members, key, view)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(ensemble)} != {(members,)}:
            raise ValueError(
                f"ensemble(key, truth, {members}) returned shapes "
                f"{jax.tree.map(np.shape, ensemble)}, but each needs {members} rows."
            )
        check_view_is_real(view, ensemble)
        p, dtype = (
            check_operator(self.observe, truth, None, view),
            Layout.of(in_view(view, ensemble)).dtype,
        )
        check_operator(self.observe, ensemble, p, view)
        rows = len(self.times) if isinstance(self.R, PerTime) else 1
        R = as_covariance(
            self.R,
            np.broadcast_to(1.0, (rows, p)),
            dtype,
            "the twin's observe",
            self.observe,
        )
        model, observe, scale = cast_leaves(
            (self.model, self.observe, 1.0 * self.noise_scale), dtype
        )
        check_leaves(model)
        times, t0 = times_from(self.t0, self.times), as_time(self.t0, "t0")
        first, start = concrete(times[0]), concrete(t0)
        threshold = as_floats(self.divergence_threshold or np.inf, "threshold", dtype)
        source = _TwinSource(
            times, t0, np.int32(self.burn_in), threshold,
            members, p, R_ndim(R),
            first is None or start is None or bool(first == start),
            model, *parts, R, observe, scale,
            by_climate=self.divergence_threshold is None,
        )  # fmt: skip
        return source, ensemble


def _check_is_sound(sound: Array) -> None:
    if (known := concrete(sound)) is not None and not known.all():
        raise ValueError(
            f"The truth is not finite from row {np.argmin(known)} of times. Check the "
            "twin's model, and take shorter steps."
        )


def _draw(
    initial: Any,
    ensemble: Any,
    resolved: Any,
    members: int,
    key: PRNGKeyArray,
    view: View | None,
) -> tuple[State, Ensemble]:
    truth, key = (
        as_state(initial(fold(key, Stream.TRUTH)), view),
        fold(key, Stream.ENSEMBLE),
    )
    if ensemble is None:
        draw = initial if resolved is None else lambda key: resolved(initial(key))
        return truth, draw_members(draw, key, members, view)
    return truth, as_state(ensemble(key, truth, members), view)


def _shapes(initial: Any, ensemble: Any, resolved: Any, *rest: Any) -> Any:
    truth, drawn = _draw(initial, ensemble, resolved, *rest)
    return repeated(truth if resolved is None else resolved(truth), 1), drawn


@final
class _TwinSource(AbstractSource):
    model: Model
    initial: Any
    ensemble: Any
    resolved: Any
    R: Any
    operator: Any
    noise_scale: Any

    def draw(self, key: PRNGKeyArray, view: View | None) -> tuple[State, Ensemble]:
        return _draw(self.initial, self.ensemble, self.resolved, self.members, key, view)

    def observed(self) -> tuple[Any, Any]:
        return self.operator, np.broadcast_to(0.0, (len(self.times), self.width))

    def factorized(self) -> Self:
        return dataclasses.replace(self, R=factorized(self.R, jnp.ones(self.width, bool)))

    def comparable(self, truth: State) -> State:
        return truth if self.resolved is None else self.resolved(truth)

    def advance(self, truth: State, key: PRNGKeyArray, row: Array) -> tuple[State, Array]:
        before, t = jnp.where(row > 0, self.times[row - 1], self.t0), self.times[row]
        moved, solved = advance_member(
            self.model, truth, before, t, fold(key, Stream.MODEL, row)
        )
        moved = blanked(solved, moved)
        moved = select(t > before, moved, truth) if self.may_stand else moved
        # It must be finite wherever it was not masked before.
        floats = (
            jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array)) for x in (truth, moved)
        )
        sound = [
            jnp.all(jnp.isnan(a) | jnp.isfinite(b)) for a, b in zip(*floats, strict=True)
        ]
        return moved, jnp.stack(sound).all()

    def at(
        self, row: Array, view: View | None, truth: State, key: PRNGKeyArray
    ) -> Observation:
        R = at_row(self.R, row)
        return Observation.of(
            self.measure(row, view, truth, key), R, operator_at(self.operator, row), view
        )

    def measure(
        self, row: Array, view: View | None, truth: State, key: PRNGKeyArray
    ) -> Array:
        """Noisy observations of the truth, in natural units."""
        R, operator = at_row(self.R, row), operator_at(self.operator, row)
        (exact,) = predict(
            operator, repeated(self.comparable(truth), 1), self.threshold.dtype, view
        )
        key = fold(key, Stream.OBSERVATIONS, row)
        errors = covariance_of(R, exact).draw(key, exact, self.noise_scale)
        return add_error(operator, exact, errors)


@compiled
def _simulate(
    source: Any, key: PRNGKeyArray, view: View | None
) -> tuple[State, Array, Array, Ensemble]:
    def step(truth: State, row: Array) -> tuple[State, tuple[State, Array, Array]]:
        truth, sound = source.advance(truth, key, row)
        return truth, (
            source.comparable(truth),
            source.measure(row, view, truth, key),
            sound,
        )

    source = source.factorized()
    truth, ensemble = source.draw(key, view)
    truths, values, sound = lax.scan(step, truth, jnp.arange(len(source.times)))[1]
    return truths, values, sound, ensemble
