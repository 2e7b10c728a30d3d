"""The sliding window of the iterative smoother (Bocquet and Sakov 2014).

It is the iterative filter, run `lag − 1` forecasts behind. That filter sees the newest
observations through the rest of the window, and inflates where the next window starts.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compute.loops import if_needed, select
from .._cycle.estimate import StateEstimate
from .._cycle.state import Cause, EnsembleBelief
from .._observations.observation import Observation
from .._states.ensembles import Ensemble, State, blanked, repeated
from .._states.space import Space
from ..models._base import advance_member
from .assimilation import assimilate

if TYPE_CHECKING:
    from .ensemble import EnsembleFilter

#: The members at its start, and the two times of each forecast since, oldest first.
#: Equal times stand for no forecast.
Window = tuple[Ensemble, Float[Array, "lag 2"]]


def opened(ensemble: Ensemble, lag: int) -> Window:
    """A window that holds no forecast yet."""
    return ensemble, jnp.zeros((lag, 2))


def slid(filt: "EnsembleFilter", window: Window, t0: Array, t1: Array) -> Window:
    """With this forecast, and without the oldest."""
    start, intervals = window
    newest = jnp.stack([t0, t1]).astype(intervals.dtype)
    return _forecast(filt, start, intervals[:1]), jnp.vstack([intervals[1:], newest])


def assimilate_in_window(
    filt: "EnsembleFilter", belief: EnsembleBelief, observation: Observation, key: Any
) -> tuple[EnsembleBelief, StateEstimate]:
    """Analyse the window's start, and forecast that to its end."""
    start, intervals = belief.window

    def first(belief: EnsembleBelief) -> EnsembleBelief:
        moved = _forecast(filt, belief.ensemble, intervals[:1])
        return dataclasses.replace(belief, ensemble=moved)

    def rest(ensemble: Any) -> Ensemble:
        return _forecast(filt, ensemble, intervals[1:])

    def rest_of_one(member: State) -> State:
        return jax.tree.map(lambda x: x[0], rest(repeated(member, 1)))

    seen = dataclasses.replace(observation.through(rest_of_one), forecast=first)
    behind, found = assimilate(filt, dataclasses.replace(belief, ensemble=start), seen, key)
    now = StateEstimate.of(rest(found.ensemble), filt.view)
    earlier = behind.earlier
    if earlier is not None:
        earlier = jax.tree.map(lambda stack, x: stack.at[-1].set(x), earlier, now.ensemble)
    following = dataclasses.replace(
        behind,
        ensemble=rest(behind.ensemble),
        window=(behind.ensemble, intervals.at[0].set(0)),
        earlier=earlier,
    )
    space = Space.of(start, filt.view)
    masked = jnp.isnan(space.flatten(belief.ensemble)[0])
    sound, place = space.soundness(following.ensemble, masked)
    return following.requiring(sound, Cause.FORECAST, place), dataclasses.replace(
        found,
        mean=now.mean,
        spread=now.spread,
        ensemble=now.ensemble,
        prior=belief.ensemble,
    )


def _forecast(filt: "EnsembleFilter", ensemble: Ensemble, intervals: Array) -> Ensemble:
    """The members after these forecasts, or NaN where the model's solver failed."""
    space, model = Space.of(ensemble, filt.view, filt.bounds), filt.model
    assert model is not None

    def step(ensemble: Ensemble, times: Array) -> tuple[Ensemble, None]:
        def advance(member: State) -> State:
            moved, solved = advance_member(model, member, times[0], times[1], None)
            return blanked(solved, moved)

        def work(ensemble: Ensemble) -> Ensemble:
            return select(later, space.project(jax.vmap(advance)(ensemble)), ensemble)

        later = times[1] > times[0]
        return if_needed(later, work, ensemble), None

    return lax.scan(step, ensemble, intervals)[0]
