"""Experiments: a twin with a simulated truth, or a record of real observations."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.ensembles import (
    Ensemble,
    Layout,
    State,
    as_arrays,
    as_ensemble,
    check_no_counters,
    ensemble_mean,
    member_count,
    repeated,
)
from .._base.inputs import MOST_MEMBERS, as_count, as_floats, concrete
from .._base.model import Model
from .._base.parameters import cast_leaves, check_leaves, replaced
from .._base.random import LAST_LABEL, Stream, as_key, fold, member_keys
from .._base.space import View, as_members, check_is_view, check_view_is_real, in_view
from .._base.times import as_time, as_times, times_from
from .._filters.source import Source, TruthModel
from .._observations.errors import AbstractErrors, as_covariance
from .._observations.operators import PerTime, as_operator, check_operator, without_scale
from .._observations.record import Observations, check_is_record
from .._parts.hybrid import SampleCovariance

_CLIMATE = 3  # tuning has the labels below it


class Simulation(NamedTuple):
    """One realization of an experiment: what a filter is given, and any truth."""

    #: The true state at each observation time, or None for a `Record`.
    truth: State
    data: Observations
    #: The members at the experiment's `t0`.
    ensemble: Ensemble
    #: The key that a study gives its filter in this realization.
    key: PRNGKeyArray


@final
class Start(eqx.Module):
    """How a realization starts. The fields are those of a `Twin` or a `Record`."""

    t0: Any
    initial: Any
    members: int = eqx.field(static=True)
    has_truth: bool = eqx.field(default=False, static=True)
    ensemble: Any = None
    resolved: Any = None

    def draw(self, key: PRNGKeyArray, view: View | None) -> tuple[State | None, Ensemble]:
        """The truth, if there is one, and the members."""
        truth = None
        if self.has_truth:
            truth = _as_state(self.initial(fold(key, Stream.TRUTH)), view)
        key, resolve = fold(key, Stream.ENSEMBLE), self.resolved or (lambda state: state)
        if self.ensemble is not None:
            return truth, _as_state(self.ensemble(key, truth, self.members), view)
        if not callable(self.initial):
            return truth, self.initial
        draw = jax.vmap(lambda key: _as_state(resolve(self.initial(key)), view))
        return truth, draw(member_keys(key, self.members))

    def shapes(self, view: View | None) -> tuple[Ensemble | None, Ensemble]:
        """Those of the resolved truth, as an ensemble of one, and of the members."""
        key = jax.eval_shape(jax.random.key, 0)
        truth, ensemble = eqx.filter_eval_shape(_resolved_draw, self, key, view)
        check_view_is_real(view, ensemble)
        return truth, ensemble


_draw = compiled(Start.draw)


def _resolved_draw(start: Start, key: PRNGKeyArray, view: View | None) -> Any:
    truth, ensemble = start.draw(key, view)
    return repeated(truth if start.resolved is None else start.resolved(truth), 1), ensemble


def _as_state(tree: Any, view: View | None) -> Any:
    """The leaves as arrays: in their own dtypes under a view, and otherwise as floats."""
    if view is None:
        check_no_counters(tree, "state")
        tree = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), tree)
    return as_arrays(tree)


def _as_burn_in(burn_in: int, cycles: int) -> int:
    """Check that a burn-in leaves something to score."""
    if as_count(burn_in, "burn_in", 0) >= cycles:
        raise ValueError(
            f"burn_in is {burn_in}, but there are only {cycles} cycles, which include it."
        )
    return int(burn_in)


class AbstractExperiment(eqx.Module):
    """A source of realizations for a filter to run on."""

    burn_in: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def _times(self) -> Any:
        """Those of its rows, before any cast."""

    @abc.abstractmethod
    def _prepare(self, members: int, view: View | None) -> tuple[Source, Start, Ensemble]:
        """Its observations and its start, checked and cast, and the members' shapes."""

    @abc.abstractmethod
    def _makers(self) -> Any:
        """What decides its truths and observations, and so whether studies are paired."""

    @abc.abstractmethod
    def _simulate(
        self, source: Source, start: Start, key: Any, view: Any
    ) -> tuple[Any, ...]:
        """The truth, the observations and the members of the realization with this key."""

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
        source, start, _ = self._prepare(
            as_count(members, "members", 2, MOST_MEMBERS), view
        )
        if concrete(realization) is not None:
            as_count(np.asarray(realization).item(), "realization", 0, LAST_LABEL)
        key = fold(as_key(key), realization)
        truth, data, ensemble = self._simulate(source, start, key, view)
        return Simulation(truth, data, ensemble, fold(key, Stream.FILTER))


def _starts_at(t0: Any, times: Any) -> bool:
    """Whether a cycle may have no forecast: at the start, or where a record is padded."""
    start, known = concrete(t0), concrete(times)
    return (
        start is None or known is None or bool((np.diff(known, prepend=start) == 0).any())
    )


@final
class Record(AbstractExperiment):
    """Real observations. Realizations differ in their members and the filter's own noise.

    Args:
        data: the observations.
        initial: `initial(key)` draws one member at `t0`; or a ready ensemble.
        t0: the starting time; by default the first observation time.
        burn_in: the number of cycles that scores leave out.
    """

    data: Observations
    initial: Any
    t0: Any
    burn_in: int

    def __init__(
        self, data: Observations, initial: Any, t0: Any = None, burn_in: int = 0
    ) -> None:
        check_is_record(data)
        self.data = data
        self.initial = (
            initial if callable(initial) else as_ensemble(initial, "initial", floats=False)
        )
        self.t0 = data.times[0] if t0 is None else t0
        self.burn_in = _as_burn_in(burn_in, len(data.times))

    @property
    def _times(self) -> Any:
        return self.data.times

    def _makers(self) -> Any:
        return self.data.times, self.data.values, self.burn_in

    def _prepare(self, members: int, view: View | None) -> tuple[Source, Start, Ensemble]:
        initial = self.initial
        initial = initial if callable(initial) else as_members(initial, view, "initial")
        start = Start(as_time(self.t0, "t0"), initial, members)
        _, ensemble = start.shapes(view)
        if member_count(ensemble) != members:
            raise ValueError(
                f"members is {members}, but the record's initial ensemble has "
                f"{member_count(ensemble)}. Pass that number, or a function initial(key)."
            )
        record = Source.of(self.data, ensemble, view, self.t0).record
        source = Source(record, allow_zero_interval=_starts_at(start.t0, record.times))
        return source, start, ensemble

    def _simulate(
        self, source: Source, start: Start, key: Any, view: Any
    ) -> tuple[Any, ...]:
        return None, self.data, _draw(start, key, view)[1]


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
        divergence_spreads: beside a `divergence_threshold`, the error must also exceed so
            many times the filter's spread. A poor filter that knows it has then not
            diverged.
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
    divergence_spreads: float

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
        divergence_spreads: float = 0.0,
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
        if not 0 <= divergence_spreads < math.inf:
            raise ValueError(
                f"divergence_spreads must be zero or more, but is {divergence_spreads}."
            )
        self.model, self.initial, self.ensemble = model, initial, ensemble
        self.resolved, self.divergence_spreads = resolved, divergence_spreads
        self.times = as_times(times)
        self.t0 = self.times[0] if t0 is None else t0
        self.R = R if isinstance(R, PerTime | AbstractErrors) else as_floats(R, "R")
        self.observe = as_operator(observe)
        self.burn_in = _as_burn_in(burn_in, len(self.times))
        self.divergence_threshold, self.noise_scale = divergence_threshold, noise_scale
        if isinstance(operator := without_scale(self.observe), PerTime):
            operator.check_length("observe", len(self.times))

    @standard_promotion
    def climatology(
        self, key: PRNGKeyArray, states: int = 10_000, *, view: View | None = None
    ) -> tuple[State, SampleCovariance]:
        """The mean and covariance `B` of the truth, for the filters that need them.

        They come from so many true states after the burn-in, in as many free runs as that
        takes. No study meets those runs. `view` is the filter's, if it has one.
        """
        check_is_view(view)
        states, (source, start, _) = as_count(states, "states", 2), self._prepare(2, view)
        scored = len(self.times) - self.burn_in
        runs = -(-states // scored)
        key, parts = fold(as_key(key), LAST_LABEL, _CLIMATE), []
        for run in range(runs):
            truth, _, _ = self._simulate(source, start, fold(key, run), view)
            parts.append(jax.tree.map(lambda x: x[self.burn_in :], in_view(view, truth)))
        rows = np.linspace(0, runs * scored - 1, states).astype(int)
        sample = jax.tree.map(lambda *x: jnp.concatenate(x)[rows], *parts)
        return ensemble_mean(sample), SampleCovariance(sample)

    @property
    def _times(self) -> Any:
        return self.times

    def _makers(self) -> Any:
        observing = self.times, self.R, self.observe, self.noise_scale, self.burn_in
        return self.model, self.initial, self.t0, self.resolved, observing

    def _prepare(self, members: int, view: View | None) -> tuple[Source, Start, Ensemble]:
        t0 = as_time(self.t0, "t0")
        start = Start(t0, self.initial, members, True, self.ensemble, self.resolved)
        truth, ensemble = start.shapes(view)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(ensemble)} != {(members,)}:
            raise ValueError(
                f"ensemble(key, truth, {members}) returned shapes "
                f"{jax.tree.map(np.shape, ensemble)}, but each needs {members} rows."
            )
        p = check_operator(self.observe, truth, None, view)
        check_operator(self.observe, ensemble, p, view)
        dtype = Layout.of(in_view(view, ensemble)).dtype
        values = np.broadcast_to(
            1.0, (len(self.times) if isinstance(self.R, PerTime) else 1, p)
        )
        R = as_covariance(self.R, values, dtype, "the twin's observe", self.observe)
        model, observe, scale = cast_leaves(
            (self.model, self.observe, 1.0 * self.noise_scale), dtype
        )
        check_leaves(model)
        times, blank = (
            times_from(self.t0, self.times),
            Observations([0], np.zeros((1, p), dtype), 1),
        )
        record = replaced(blank, times=times, R=R, observe=observe)
        truth_model = TruthModel(model, t0, self.resolved, scale)
        return Source(record, truth_model, None, _starts_at(t0, times[:1])), start, ensemble

    def _simulate(
        self, source: Source, start: Start, key: Any, view: Any
    ) -> tuple[Any, ...]:
        truth, values, sound, ensemble = _free_run(source, start, key, view)
        if (known := concrete(sound)) is not None and not known.all():
            raise ValueError(
                f"The truth is not finite from row {np.argmin(known)} of times. Check the "
                "twin's model, and take shorter steps."
            )
        return truth, Observations(self.times, values, self.R, self.observe), ensemble


@compiled
def _free_run(
    source: Source, start: Start, key: PRNGKeyArray, view: View | None
) -> tuple[State, Array, Array, Ensemble]:
    def step(truth: State, row: Array) -> tuple[State, tuple[State, Array, Array]]:
        truth, sound = source.advance(truth, key, row)
        return truth, (source.resolved(truth), source.measure(truth, key, row, view), sound)

    source, (truth, ensemble) = source.factorized(), start.draw(key, view)
    truths, values, sound = lax.scan(step, truth, jnp.arange(len(source.times)))[1]
    return truths, values, sound, ensemble
