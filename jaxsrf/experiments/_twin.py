"""A twin experiment: a simulated truth, and noisy observations of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._base.arrays import as_count, as_floats, concrete
from .._base.ensembles import Ensemble, Layout, State
from .._base.keys import Stream, as_key, fold
from .._base.leaves import cast_leaves, check_leaves
from .._base.loops import select
from .._base.normals import normals
from .._filtering.cycle import advance_member
from .._filtering.parts import Model
from .._kernel.inputs import Sighting
from .._localization.localization import Localization
from .._localization.placement import check_placement
from .._observations.covariance import as_covariance
from .._observations.operators import (
    as_operator,
    check_operator,
    operator_at,
    predict,
    without_scale,
)
from .._observations.per_time import PerTime, at_row
from .._observations.record import Observations
from .._observations.times import as_time, as_times, times_from
from .._observations.whitening import with_noise
from ._base import (
    AbstractExperiment,
    AbstractPlan,
    as_burn_in,
    as_state,
    draw_members,
    draw_state,
    stays_finite,
)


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
        divergence_threshold: a realization has diverged if its error exceeds this.
        noise_scale: multiplies the observations' noise. With 0 they are exact, while the
            filter still assumes `R`.
        resolved: takes the truth to the part of it that the filter's state holds, if its
            model has more variables. That part is what is observed and scored.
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
        self.R = R if isinstance(R, PerTime) else as_floats(R, "R")
        self.observe = as_operator(observe)
        self.burn_in = as_burn_in(burn_in, len(self.times))
        self.divergence_threshold, self.noise_scale = divergence_threshold, noise_scale
        if isinstance(operator := without_scale(self.observe), PerTime):
            operator._check_length("observe", len(self.times))

    def simulate(self, key: PRNGKeyArray, members: int, realization: int = 0) -> Simulation:
        """The truth, observations and members that a study meets in one realization."""
        plan = self._plan(as_count(members, "members", 2))[0]
        key = fold(as_key(key), realization)
        truth, values, sound, ensemble = _simulate(plan, key)
        if (known := concrete(sound)) is not None and not known.all():
            raise ValueError(
                f"The truth is not finite from row {np.argmin(known)} of times. Check the "
                "twin's model, and take shorter steps."
            )
        data = Observations(self.times, values, self.R, self.observe)
        return Simulation(truth, data, ensemble, fold(key, Stream.FILTER))

    def _plan(self, members: int) -> tuple[AbstractPlan, Ensemble]:
        key = jax.eval_shape(jax.random.key, 0)
        parts = self.initial, self.ensemble, self.resolved
        truth, ensemble = eqx.filter_eval_shape(_shapes, *parts, members, key)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(ensemble)} != {(members,)}:
            raise ValueError(
                f"ensemble(key, truth, {members}) returned shapes "
                f"{jax.tree.map(np.shape, ensemble)}, but each needs {members} rows."
            )
        p, dtype = check_operator(self.observe, truth, None), Layout.of(ensemble).dtype
        check_operator(self.observe, ensemble, p)
        rows = len(self.times) if isinstance(self.R, PerTime) else 1
        R = as_covariance(
            self.R, np.broadcast_to(0.0, (rows, p)), dtype, "the twin's observe"
        )
        model, observe, scale = cast_leaves(
            (self.model, self.observe, 1.0 * self.noise_scale), dtype
        )
        check_leaves(model)
        times, t0 = times_from(self.t0, self.times), as_time(self.t0, "t0")
        first, start = concrete(times[0]), concrete(t0)
        threshold = as_floats(self.divergence_threshold or np.inf, "threshold", dtype)
        plan = _TwinPlan(
            times, t0, np.int32(self.burn_in), threshold,
            members, p, at_row(R, 0).ndim,
            first is None or start is None or bool(first == start),
            model, *parts, R, observe, scale,
        )  # fmt: skip
        return plan, ensemble


def _draw(
    initial: Any, ensemble: Any, members: int, key: PRNGKeyArray
) -> tuple[State, Ensemble]:
    truth, key = draw_state(initial, fold(key, Stream.TRUTH)), fold(key, Stream.ENSEMBLE)
    if ensemble is None:
        return truth, draw_members(initial, key, members)
    return truth, as_state(ensemble(key, truth, members))


def _as_row(truth: State) -> Ensemble:
    return jax.tree.map(lambda leaf: leaf[None], truth)


def _shapes(
    initial: Any, ensemble: Any, resolved: Any, members: int, key: PRNGKeyArray
) -> Any:
    truth, drawn = _draw(initial, ensemble, members, key)
    return _as_row(truth if resolved is None else resolved(truth)), drawn


@final
class _TwinPlan(AbstractPlan):
    model: Model
    initial: Any
    ensemble: Any
    resolved: Any
    R: Any
    operator: Any
    noise_scale: Any

    def draw(self, key: PRNGKeyArray) -> tuple[State, Ensemble]:
        return _draw(self.initial, self.ensemble, self.members, key)

    def check_placement(self, localization: Localization | None) -> None:
        all_present = np.broadcast_to(0.0, (len(self.times), self.observations))
        check_placement(localization, self.operator, all_present)

    def comparable(self, truth: State) -> State:
        return truth if self.resolved is None else self.resolved(truth)

    def observe(
        self, truth: State, key: PRNGKeyArray, row: Array
    ) -> tuple[State, Sighting]:
        before, t = jnp.where(row > 0, self.times[row - 1], self.t0), self.times[row]
        moved, solved = advance_member(
            self.model, truth, before, t, fold(key, Stream.MODEL, row)
        )
        moved = jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), moved)
        truth = select(t > before, moved, truth) if self.may_stand else moved

        R, operator = at_row(self.R, row), operator_at(self.operator, row)
        exact = predict(operator, _as_row(self.comparable(truth)), R.dtype)[0]
        draws = normals(fold(key, Stream.OBSERVATIONS, row), len(exact), exact.dtype)
        obs = with_noise(operator, exact, R, self.noise_scale * draws)
        return truth, Sighting(obs, R, operator)


@eqx.filter_jit
def _simulate(
    plan: AbstractPlan, key: PRNGKeyArray
) -> tuple[State, Array, Array, Ensemble]:
    def step(truth: State, row: Array) -> tuple[State, tuple[State, Array, Array]]:
        moved, sighting = plan.observe(truth, key, row)
        return moved, (plan.comparable(moved), sighting.obs, stays_finite(truth, moved))

    truth, ensemble = plan.draw(key)
    truths, values, sound = lax.scan(step, truth, jnp.arange(len(plan.times)))[1]
    return truths, values, sound, ensemble
