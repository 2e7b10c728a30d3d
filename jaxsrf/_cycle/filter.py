"""The interface of a filter, and the doors to its cycle."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.promotion import standard_promotion
from .._inputs.arrays import concrete
from .._observations.observation import Observation, check_observation
from .._observations.times import as_time, time_from
from .._parameters.leaves import (
    Checked,
    cast_leaves,
    check_leaves,
    check_part,
    describe_leaves,
    parts_of,
)
from .._parameters.ranges import AbstractRange
from .._random.keys import Stream, as_key, fold
from .._states.ensembles import Ensemble, Layout, State, as_arrays
from .._states.view import View, as_members, check_is_view, in_view
from .._transforms.base import AbstractTransform
from ..models._input import warn_if_inputs_end
from . import steps
from .estimate import Info, StateEstimate, info_of
from .faults import warn_if_failed
from .state import Cause, Failure, FilterState, first_cause


class AbstractFilter(Checked):
    """Any filter. A subclass defines `start`, `predict` and `update`, on a belief.

    A belief is any pytree of arrays. If it has an attribute `ensemble`, that is the
    state's and the run's. The methods from `summarize` to `backward_pass` are optional.

    Attributes:
        view: the part of the state that is analysed, or None for all of it.
    """

    view: View | None = eqx.field(default=None, kw_only=True)
    #: If not, an experiment draws many members for `start`, whatever its `members` is.
    has_members: ClassVar[bool] = True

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

    def split_key(self, key: PRNGKeyArray | None, forecasts: Array) -> tuple[Any, Any]:
        """From a cycle's key, those of `predict` after so many forecasts and `update`."""
        return fold(key, Stream.MODEL, forecasts), fold(key, Stream.UPDATE)

    def as_assumed(self, observation: Observation) -> Observation:
        """One row of a record, with the errors that the filter assumes."""
        return observation

    def aligned(self, truth: State, mean: State) -> State:
        """A twin's truth, in the form that compares with this mean: as an angle's turn."""
        return truth

    def for_observations(self, belief: Any, count: int) -> Any:
        """The belief, with any carry sized for so many observations in each analysis."""
        return belief

    def check_ensemble(self, ensemble: Ensemble) -> None:
        """Raise if these members, which may be traced, do not suit the filter."""

    def check_record(self, observe: Any, values: Any, cycles: int) -> None:
        """Raise unless it can take these rows, and reach so many cycles."""

    @property
    def forecasts_in_update(self) -> bool:
        """Whether `update` gets the belief before its forecast, as IEnKF needs."""
        return False

    @property
    def is_tied_to_columns(self) -> bool:
        """Whether it needs all of a record's columns, even those that are only padding."""
        return True

    def why_not_forecast(self) -> str | None:
        """Why it cannot make its own forecasts, if it cannot."""
        return None

    def why_not_predicted(self) -> str | None:
        """Why `update` cannot make do with the predictions of its own ensemble."""
        return f"{type(self).__name__} does not take predictions that were made beforehand"

    def why_not_across_times(self) -> str | None:
        """Why an observation cannot correct the state at another time, if it cannot."""
        return f"{type(self).__name__} does not relate one time to another"

    def why_not_differentiable(self) -> str | None:
        """Why its gradient is missing or misleads, if so. `tune` then searches."""
        for part in parts_of(self, AbstractTransform):
            if reason := part.why_not_differentiable():
                return f"{type(part).__name__} has no derivative, since {reason}"
        return None

    def remember(self, belief: Any, lag: int) -> Any:
        """For a smoother: the belief, keeping and updating the last `lag` analyses too."""
        return belief

    def recall(self, belief: Any, lag: Array | int) -> StateEstimate:
        """For a smoother: the estimate of the time `lag` analyses before the last."""
        raise NotImplementedError(f"{type(self).__name__} must define recall to smooth.")

    @property
    def backward_pass(self) -> Any:
        """For a smoother: None, or a function that smooths all the stacked estimates."""
        return None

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
        ensemble = as_members(ensemble, self.view)
        filt, key = cast_for(self, ensemble), None if key is None else as_key(key)
        filt.check_ensemble(ensemble)
        return _start(filt, ensemble, as_time(t0, "t0"), key, observations)

    @standard_promotion
    def forecast(self, state: FilterState, t: Any) -> FilterState:
        """Advance the belief to time `t`."""
        members, t = members_like(state), time_from(state.time, t)
        warn_if_inputs_end(self, state.time, t)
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
    ) -> tuple[FilterState, Info]:
        """Update the belief, at the state's time.

        `ensemble` replaces the state's members with a forecast made elsewhere, which may
        have lost or gained members. The other arguments are those of `analysis`.
        """
        members = members_like(state)
        if ensemble is not None:
            members = ensemble = as_members(ensemble, self.view)
            self.check_ensemble(ensemble)
            _check_replaces(ensemble, members_like(state), self.view)
        if predicted is not None:
            refuse("predicted", self.why_not_predicted())
        given = check_observation(members, self.view, obs, R, observe, predicted)
        self.check_record(None, None, cycles_done(state) + 1)
        following, info = _assimilate(cast_for(self, members), state, given, ensemble)
        warn_if_failed(self.view, following, state)
        return following, info

    @standard_promotion
    def step(
        self, state: FilterState, t: Any, obs: Any, R: Any, observe: Any = None
    ) -> tuple[FilterState, Info]:
        """Forecast to time `t`, then assimilate."""
        members, t = members_like(state), time_from(state.time, t)
        refuse("step", self.why_not_forecast())
        given = check_observation(members, self.view, obs, R, observe, None)
        self.check_record(None, None, cycles_done(state) + 1)
        warn_if_inputs_end(self, state.time, t)
        following, info = _step(cast_for(self, members), state, t, given)
        warn_if_failed(self.view, following, state)
        return following, info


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


def refuse(use: str, *reasons: str | None) -> None:
    """Raise the first of a filter's reasons against this use."""
    for reason in filter(None, reasons):
        raise ValueError(f"{use} cannot be used with this filter: {reason}.")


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


@compiled
def _start(
    filt: AbstractFilter, ensemble: Ensemble, t0: Array, key: Any, count: int
) -> FilterState:
    state = steps.start(filt, ensemble, t0, key)
    return state._replace(belief=filt.for_observations(state.belief, count))


@compiled
def _forecast(filt: AbstractFilter, state: FilterState, t: Array) -> FilterState:
    return steps.blank_if_failed(steps.forecast(filt, state, t))


@compiled
def _assimilate(
    filt: AbstractFilter,
    state: FilterState,
    given: tuple[Any, ...],
    ensemble: Ensemble | None,
) -> tuple[FilterState, Info]:
    if ensemble is not None:
        belief = filt.with_ensemble(
            state.belief, ensemble, fold(state.key, state.cycle, Stream.START)
        )
        state = steps.holding(filt, state, as_arrays(belief), Cause.INVALID_INPUT)
    state, estimate = steps.assimilate(filt, state, filt.as_assumed(Observation.of(*given)))
    return state, info_of(estimate, filt.view)


@compiled
def _step(
    filt: AbstractFilter, state: FilterState, t: Array, given: tuple[Any, ...]
) -> tuple[FilterState, Info]:
    state, estimate = steps.step(
        filt, state, t, filt.as_assumed(Observation.of(*given)), True
    )
    return state, info_of(estimate, filt.view)
