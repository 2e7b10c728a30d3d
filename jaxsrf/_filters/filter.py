"""The interface of a filter, and its public methods."""

import abc
import dataclasses
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.ensembles import Ensemble, Layout, as_arrays
from .._base.inputs import concrete
from .._base.model import check_inputs_cover
from .._base.parameters import (
    Checked,
    cast_leaves,
    check_leaves,
    check_part,
    describe_leaves,
    parts_of,
)
from .._base.random import Stream, as_key, fold
from .._base.ranges import AbstractRange
from .._base.space import View, as_members, check_is_view, in_view
from .._base.status import Cause, Failure, first_cause
from .._base.times import as_time, time_from
from .._kernel.interfaces import AbstractLocalization
from .._kernel.local import with_automatic_sharding
from .._kernel.transforms.base import AbstractTransform
from .._observations.observation import Observation, check_observation
from . import steps
from .cycle import Cycle, StateEstimate, cycle_of
from .state import FilterState, warn_if_failed


class AbstractFilter(Checked):
    """Any filter. A subclass defines `start`, `predict` and `update`, on a belief.

    A belief is any pytree of arrays. If it has an attribute `ensemble`, that is the
    state's and the run's. The methods from `summarize` to `recall` are optional.

    Attributes:
        view: the part of the state that is analysed, or None for all of it.
    """

    view: View | None = eqx.field(default=None, kw_only=True)
    #: If not, an experiment draws many members for `start`, whatever its `members` is.
    has_members: ClassVar[bool] = True
    #: Whether `update` gets the belief before its forecast, as IEnKF needs.
    forecasts_in_update: ClassVar[bool] = False
    #: Whether it needs all of a record's columns, even those that are only padding.
    is_tied_to_columns: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_is_view(self.view)

    @abc.abstractmethod
    def start(self, ensemble: Ensemble, key: PRNGKeyArray | None) -> Any:
        """The belief that these members stand for."""

    @abc.abstractmethod
    def predict(self, belief: Any, t0: Array, t1: Array, key: Any) -> Any:
        """The belief at `t1`, which is later than `t0`."""

    @abc.abstractmethod
    def update(
        self, belief: Any, observation: Observation, key: Any
    ) -> tuple[Any, StateEstimate]:
        """The belief after one time's observations, and the estimate that it gives."""

    def summarize(self, belief: Any) -> StateEstimate:
        """The estimate of a forecast. By default, an update's with no observations."""
        none = jnp.zeros(0)
        return self.update(
            belief, Observation.of(none, none, lambda _: none, self.view), jax.random.key(0)
        )[1]

    def failure(
        self,
        belief: Any,
        observation: Observation | None = None,
        estimate: StateEstimate | None = None,
    ) -> Failure:
        """Whether the belief has failed. After `update`, the other two are given as well.

        By default it has if it holds NaN or +inf, if the mean or spread is not finite, or
        if a traced observation was not valid.
        """
        floats = jax.tree.leaves(eqx.filter(belief, eqx.is_inexact_array))
        sound = [jnp.all(jnp.isfinite(x) | (x == -jnp.inf)) for x in floats]
        moments = (
            [] if estimate is None else jax.tree.leaves((estimate.mean, estimate.spread))
        )
        sound += [jnp.isfinite(x).all() for x in moments]
        valid = True if observation is None else observation.valid
        cause = first_cause(0, valid, Cause.INVALID_INPUT)
        return Failure(~jnp.array([valid, *sound]).all(), cause)

    def with_ensemble(
        self, belief: Any, ensemble: Ensemble, key: PRNGKeyArray | None
    ) -> Any:
        """The belief with members that were forecast elsewhere. By default, a new start."""
        return self.start(ensemble, key)

    def default_parameters(self) -> Any:
        """What `tune` and `sweep` set by default: `tunable` fields outside the model."""
        leaves = [x for x in describe_leaves(self) if not x.name.startswith("model.")]
        return tuple(x.value for x in leaves if isinstance(x.role, AbstractRange))

    def as_assumed(self, observation: Observation) -> Observation:
        """One row of a record, with the errors that the filter assumes."""
        return observation

    def for_observations(self, belief: Any, count: int) -> Any:
        """The belief, with any carry sized for so many observations in each analysis."""
        return belief

    def why_not_differentiable(self) -> str | None:
        """Why its gradient is missing or misleads, if so. `tune` then searches."""
        for part in parts_of(self, AbstractTransform):
            if reason := part.why_not_differentiable():
                return f"{type(part).__name__} has no derivative, since {reason}"
        return None

    def remember(self, belief: Any, lag: int) -> Any:
        """For a smoother: the belief, keeping and updating the last `lag` analyses too.

        By default it refuses any lag.
        """
        if lag:
            refuse_smoothing(f"{type(self).__name__} does not relate one time to another")
        return belief

    def recall(self, belief: Any, lag: Array | int) -> StateEstimate:
        """For a smoother: the estimate of the time `lag` analyses before the last."""
        raise NotImplementedError(f"{type(self).__name__} must define recall to smooth.")

    @standard_promotion
    def init(
        self,
        ensemble: Ensemble,
        t0: Any,
        key: PRNGKeyArray | None = None,
        *,
        observations: int = 0,
    ) -> FilterState:
        """The state of a filter whose ensemble is valid at `t0`.

        `Reject` keeps a count for each observation. To scan `step` yourself with it, give
        their number as `observations`, so that the state's shapes never change.
        """
        ensemble = with_automatic_sharding(as_members(ensemble, self.view))
        filt, key = cast_for(self, ensemble), None if key is None else as_key(key)
        return _start(filt, ensemble, as_time(t0, "t0"), key, observations)

    @standard_promotion
    def forecast(self, state: FilterState, t: Any) -> FilterState:
        """Advance the belief to time `t`."""
        members, t = members_like(state), time_from(state.time, t)
        check_inputs_cover(self, state.time, t)
        moved = _forecast(cast_for(self, members), state, t)
        warn_if_failed(self.view, moved, state)
        return moved

    @standard_promotion
    def assimilate(
        self,
        state: FilterState,
        obs: Any,
        R: Any,
        observe: Any = None,
        predicted: Any = None,
        ensemble: Ensemble | None = None,
    ) -> tuple[FilterState, Cycle]:
        """Update the belief, at the state's time.

        `ensemble` replaces the state's members with a forecast made elsewhere, which may
        have lost or gained members. The other arguments are those of `analysis`.
        """
        members = members_like(state)
        if ensemble is not None:
            members = ensemble = as_members(ensemble, self.view)
            _check_replaces(ensemble, members_like(state), self.view)
        given = check_observation(members, self.view, obs, R, observe, predicted)
        check_localizations(self, None, None, cycles_done(state) + 1)
        following, cycle = _assimilate(cast_for(self, members), state, given, ensemble)
        warn_if_failed(self.view, following, state)
        return following, cycle

    @standard_promotion
    def step(
        self, state: FilterState, t: Any, obs: Any, R: Any, observe: Any = None
    ) -> tuple[FilterState, Cycle]:
        """Forecast to time `t`, then assimilate."""
        members, t = members_like(state), time_from(state.time, t)
        check_can_forecast(self)
        given = check_observation(members, self.view, obs, R, observe, None)
        check_localizations(self, None, None, cycles_done(state) + 1)
        check_inputs_cover(self, state.time, t)
        following, cycle = _step(cast_for(self, members), state, t, given)
        warn_if_failed(self.view, following, state)
        return following, cycle


def _check_replaces(ensemble: Ensemble, old: Ensemble, view: View | None) -> None:
    found, expected = (jax.tree.map(lambda x: x.shape[1:], e) for e in (ensemble, old))
    if found != expected:
        raise ValueError(
            f"ensemble has members of shape {found}, but the state's have {expected}."
        )
    new, before = (jax.tree.leaves_with_path(in_view(view, e)) for e in (ensemble, old))
    for (path, leaf), (_, earlier) in zip(new, before, strict=True):
        lost = concrete(jnp.isnan(leaf[0]) & ~jnp.isnan(earlier[0]))
        if lost is not None and lost.any():
            name = "ensemble" + jax.tree_util.keystr(path)
            raise ValueError(
                f"Entry {np.argwhere(lost)[0].tolist()} of {name} is NaN in every member, "
                "but was not masked before, so the forecast has failed there. If the mask "
                "has changed, start afresh with filt.init."
            )


def check_is_filter(filt: Any) -> None:
    """Raise unless this is a filter."""
    check_part("filt", filt, AbstractFilter, "EnsembleFilter(model)", optional=False)


def default_parameters(filt: AbstractFilter) -> Any:
    """What is tuned or swept unless `where` says otherwise."""
    return filt.default_parameters()


def check_can_forecast(filt: AbstractFilter) -> None:
    """Raise if the filter's model is None."""
    if getattr(filt, "model", True) is None:
        raise ValueError(
            "This needs a model, but the filter's is None. Step your own program, and pass "
            "each forecast to filt.assimilate as ensemble=."
        )


def check_localizations(
    filt: AbstractFilter, observe: Any, values: Any, cycles: int
) -> None:
    """Raise unless any localization that it holds serves these rows for so many cycles."""
    for localization in parts_of(filt, AbstractLocalization):
        localization.check_record(observe, values, cycles)


def refuse_smoothing(reason: str) -> NoReturn:
    """Raise that an observation cannot correct the state at another time."""
    raise ValueError(
        f"A smoother or analysis_times cannot be used with this filter: {reason}."
    )


def cast_for(filt: Any, ensemble: Ensemble) -> Any:
    """The filter, cast for this ensemble and checked again in case of `tree_at`."""
    filt = cast_leaves(filt, Layout.of(in_view(filt.view, ensemble)).dtype)
    check_leaves(filt)
    filt.__check_init__()
    return filt


def members_like(state: object) -> Ensemble:
    """Members with the form of the filter's, to check other arguments against."""
    if not isinstance(state, FilterState):
        raise TypeError(
            "state must come from filt.init(ensemble, t0) or run.state, but is a "
            f"{type(state).__name__}."
        )
    return state.example if state.ensemble is None else state.ensemble


def cycles_done(state: FilterState) -> int:
    """The state's count of analyses, or 0 if it is traced."""
    known = concrete(state.cycle)
    return 0 if known is None else int(known)


def _report(filt: AbstractFilter, estimate: StateEstimate) -> Cycle:
    """The cycle, without what a user's loop would stack twice or never read."""
    unread: dict[str, Any] = dict.fromkeys(("ensemble", "prior", "bounds", "backward"))
    cycle = cycle_of(estimate, filt.view)
    return dataclasses.replace(cycle, estimate=dataclasses.replace(estimate, **unread))


@compiled
def _start(
    filt: AbstractFilter, ensemble: Ensemble, t0: Array, key: Any, count: int
) -> FilterState:
    state = steps.start(filt, ensemble, t0, key)
    return state.replace(belief=filt.for_observations(state.belief, count))


@compiled
def _forecast(filt: AbstractFilter, state: FilterState, t: Array) -> FilterState:
    return steps.blank_if_failed(steps.forecast(filt, state, t))


@compiled
def _assimilate(
    filt: AbstractFilter,
    state: FilterState,
    given: tuple[Any, ...],
    ensemble: Ensemble | None,
) -> tuple[FilterState, Cycle]:
    if ensemble is not None:
        belief = filt.with_ensemble(
            state.belief, ensemble, fold(state.key, state.cycle, Stream.START)
        )
        state = steps.holding(filt, state, as_arrays(belief), Cause.INVALID_INPUT)
    state, estimate = steps.assimilate(filt, state, filt.as_assumed(Observation.of(*given)))
    return state, _report(filt, estimate)


@compiled
def _step(
    filt: AbstractFilter, state: FilterState, t: Array, given: tuple[Any, ...]
) -> tuple[FilterState, Cycle]:
    state, estimate = steps.step(
        filt, state, t, filt.as_assumed(Observation.of(*given)), True
    )
    return state, _report(filt, estimate)
