"""The sliding window of the iterative smoother (Bocquet and Sakov 2014).

It is the iterative filter, run `lag − 1` forecasts behind. That filter sees the newest
observations through the rest of the window, and inflates where the next window starts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.ensembles import Ensemble, State, blanked, repeated
from .._base.loops import if_needed, select
from .._base.model import advance_member
from .._base.space import Space
from .._base.status import Cause
from .._observations.observation import Observation
from .cycle import StateEstimate
from .state import EnsembleBelief

#: The members at its start, and the two times of each forecast since, oldest first.
#: Equal times stand for no forecast.
Window = tuple[Ensemble, Float[Array, "lag 2"]]


def opened(ensemble: Ensemble, lag: int) -> Window:
    """A window that holds no forecast yet."""
    return ensemble, jnp.zeros((lag, 2))


def slid(model: Any, space: Space, window: Window, t0: Array, t1: Array) -> Window:
    """With this forecast, and without the oldest."""
    start, intervals = window
    newest = jnp.stack([t0, t1]).astype(intervals.dtype)
    return _forecast(model, space, start, intervals[:1]), jnp.vstack(
        [intervals[1:], newest]
    )


def assimilate_in_window(
    model: Any,
    space: Space,
    analyse: Callable[[EnsembleBelief, Observation], tuple[EnsembleBelief, StateEstimate]],
    belief: EnsembleBelief,
    observation: Observation,
) -> tuple[EnsembleBelief, StateEstimate]:
    """Analyse the window's start, and forecast that to its end."""
    start, intervals = belief.window

    def first(belief: EnsembleBelief) -> EnsembleBelief:
        moved = _forecast(model, space, belief.ensemble, intervals[:1])
        return dataclasses.replace(belief, ensemble=moved)

    def rest(ensemble: Any) -> Ensemble:
        return _forecast(model, space, ensemble, intervals[1:])

    def rest_of_one(member: State) -> State:
        return jax.tree.map(lambda x: x[0], rest(repeated(member, 1)))

    seen = dataclasses.replace(observation.through(rest_of_one), forecast=first)
    behind, found = analyse(dataclasses.replace(belief, ensemble=start), seen)
    now = StateEstimate.of(rest(found.ensemble), space.view)
    earlier = behind.earlier
    if earlier is not None:
        earlier = jax.tree.map(lambda stack, x: stack.at[-1].set(x), earlier, now.ensemble)
    following = dataclasses.replace(
        behind,
        ensemble=rest(behind.ensemble),
        window=(behind.ensemble, intervals.at[0].set(0)),
        earlier=earlier,
    )
    masked = jnp.isnan(space.natural.flatten(belief.ensemble)[0])
    sound, place = space.natural.soundness(following.ensemble, masked)
    return following.requiring(sound, Cause.FORECAST, place), dataclasses.replace(
        found,
        mean=now.mean,
        spread=now.spread,
        ensemble=now.ensemble,
        prior=belief.ensemble,
    )


def _forecast(model: Any, space: Space, ensemble: Ensemble, intervals: Array) -> Ensemble:
    """The members after these forecasts, or NaN where the model's solver failed."""

    def step(ensemble: Ensemble, times: Array) -> tuple[Ensemble, None]:
        def advance(member: State) -> State:
            moved, solved = advance_member(model, member, times[0], times[1], None)
            return blanked(solved, moved)

        def work(ensemble: Ensemble) -> Ensemble:
            return select(later, space.project(jax.vmap(advance)(ensemble)), ensemble)

        later = times[1] > times[0]
        return if_needed(later, work, ensemble), None

    return lax.scan(step, ensemble, intervals)[0]
