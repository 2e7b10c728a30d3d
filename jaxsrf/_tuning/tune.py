"""Tune a filter's leaves by gradient, and judge the result on what tuning never saw."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .. import losses
from .._compute.promotion import standard_promotion
from .._cycle.filter import AbstractFilter, default_parameters
from .._inputs.arrays import as_count
from .._kernel.localization import is_localized
from .._localization.localization import with_reach
from .._parameters.leaves import cast_leaves, parts_of
from .._parameters.picking import replace_leaves
from .._parameters.ranges import Interval
from .._random.keys import as_key, fold
from .._studies.devices import Progress, as_mesh, check_is_progress
from .._studies.plan import Plan, prepare
from .._transforms.base import AbstractTransform
from ..experiments._base import AbstractExperiment
from ..experiments._twin import Twin
from . import lanes as compiled
from . import verdict
from .course import Course
from .descent import descend
from .lanes import Loss, Objective, Scores
from .margin import add_margin
from .parameters import Coordinates, Where, coordinates_of
from .polish import polish
from .result import History, Tuned
from .uncertainty import standard_errors

# Far from the small numbers that label a study's realizations, so that a study with the
# same key is still fresh.
_TUNING_STREAM = 2**32 - 1
_LOGIT_EDGE = 4.0  # nearer an end of its interval, a parameter has no gradient to leave by
_SMALL_NETWORK = 64  # observations: listing them all is cheaper than compiling again


@standard_promotion
def tune(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    key: PRNGKeyArray,
    where: Where = default_parameters,
    loss: Loss = losses.innovation_nll,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int | None = None,
    window: int | None = None,
    realizations: int | None = None,
    holdout: float | None = None,
    margin: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    lag: int = 0,
    analysis_times: Any = None,
) -> Tuned:
    """Set leaves of a filter by gradient descent through its cycle.

    Args:
        filt: the filter to start from.
        experiment: a `Twin` or a `Record`.
        members: the size of the ensemble.
        key: the source of all realizations.
        where: picks the leaves, such as `lambda f: (f.inflation, f.R_scale)`. By default
            they are the filter's `default_parameters`: for the built-in ones, inflation.
        loss: a function of a `Cycle`, to be minimised. The default needs no truth.
        optimizer: an optax optimizer with no line search, which sees the numbers of
            `parameters`. The default is Adam with a decaying rate.
        steps: the most steps to take. By default it plans 32 for up to four parameters,
            and 300 for more or for a short experiment, and always enough to read the
            whole of a `Record`. It takes up to three times as many while they travel, and
            stops once they rest.
        window: the cycles that each gradient runs through: 50, or all of an experiment of
            up to 128. Chaos makes longer gradients useless, and shorter ones are biased.
        realizations: how many run side by side: 8, or 4 under localization.
        holdout: the share at the end of the experiment that is kept for judging: a fifth
            of a `Record` of over 128 times, and otherwise none. Judging always draws
            fresh realizations.
        margin: the share of error to give up for inflation or relaxation that is safe from
            divergence: 0.01, or 0.005 under localization, where a filter more easily
            recovers.
        devices: where to run; all of JAX's devices by default.
        progress: called as `progress(done, total)` after each step.
        lag: as in `monte_carlo`. Only a loss that reads the state can tell the difference.
        analysis_times: as in `monte_carlo`.

    Returns:
        The tuned filter with its evidence. If tuning made the held-out loss worse, by more
        than its margin explains, the result says so and holds the starting filter.
    """
    initial, coordinates = coordinates_of(filt, where)
    is_local = is_localized(filt)
    if margin is None:
        margin = 0.005 if is_local else 0.01
    _check_options(filt, loss, optimizer, margin)
    check_is_progress(progress)
    steps = None if steps is None else as_count(steps, "steps")
    cast, plan, _ = prepare(filt, experiment, members, lag, analysis_times)
    objective = _objective(cast, plan, coordinates, loss, realizations, devices)
    is_twin, origin = isinstance(experiment, Twin), np.asarray(initial)
    course = Course.of(plan.cycles, int(plan.burn_in), is_twin, is_local, window, holdout)
    descent_key, margin_key, judging_key = (
        fold(as_key(key), _TUNING_STREAM, i) for i in range(3)
    )

    bounded = coordinates.per_entry(lambda allowed: isinstance(allowed, Interval))
    free = np.where(bounded, np.clip(origin, -_LOGIT_EDGE, _LOGIT_EDGE), origin)
    # A loss that looks ahead must not see the held-out rows.
    objective = dataclasses.replace(objective, plan=plan.hiding_from(course.stop))
    objective = _fit_reach(objective, free)
    descent = descend(
        objective, course, free, descent_key, optimizer, steps, _fit_reach, progress
    )
    descent = descent._replace(free=np.where(descent.informed, descent.free, origin))
    objective = _fit_reach(objective, descent.free)
    if not is_twin and (optimizer, steps, window) == (None, None, None):
        descent = polish(objective, course, descent, descent_key)
        objective = _fit_reach(objective, descent.free)
    safer = coordinates.safer * descent.informed
    free, cost, cycles = add_margin(
        objective, course, descent.free, safer, margin, margin_key
    )

    def judge(free: np.ndarray) -> Scores:
        seeing_all = dataclasses.replace(objective, plan=plan)
        lanes = compiled.start(seeing_all, free, judging_key)
        return compiled.advance(seeing_all, free, lanes, 0, *course.held_out)[1]

    before = judge(origin)
    if not before.loss.any():
        course = course._replace(held_out=(course.first, course.trial_stop))
        before = judge(origin)
    after = judge(free)
    allowance = cost if np.sum(safer * (free - origin)) > 0 else 0.0
    improved = bool(descent.informed.any()) and verdict.no_worse(after, before, allowance)
    round_trip, given = _natural(coordinates, origin), _leaves(filt, coordinates)
    # A parameter that nothing informed keeps its value to the last bit.
    start = jax.tree.map(_unless_equal, round_trip, round_trip, given)
    values = jax.tree.map(_unless_equal, _natural(coordinates, free), round_trip, given)
    tuned = replace_leaves(
        filt,
        coordinates.positions,
        [jax.numpy.asarray(values[n]) for n in coordinates.names],
    )
    threshold = float(objective.plan.threshold) if is_twin else None
    held_out = verdict.summarize(after, threshold)
    idle = coordinates.names_without(descent.informed)
    return Tuned(
        filter=with_reach(tuned) if improved else filt,
        improved=improved,
        start={name: start[name] for name in coordinates.names},
        values={name: values[name] for name in coordinates.names},
        before=verdict.summarize(before, threshold),
        after=held_out,
        history=History(
            descent.losses, _natural(coordinates, descent.path), descent.skipped
        ),
        cycles=descent.cycles + cycles + 2 * objective.lanes * course.held_out[1],
        notes=(
            verdict.judged_on(objective, course, is_twin),
            *verdict.events(descent, idle),
            *verdict.outcome(
                descent, held_out, improved, verdict.no_worse(after, before, 0)
            ),
        ),
        _standard_errors=functools.partial(
            standard_errors, objective, course, descent.free, is_twin, descent_key
        ),
    )


def _check_options(filt: AbstractFilter, loss: Any, optimizer: Any, margin: float) -> None:
    for transform in parts_of(filt, AbstractTransform):
        if reason := transform.why_not_differentiable():
            raise ValueError(
                f"{type(transform).__name__} cannot be tuned by gradient: {reason}. Use "
                "srf.sweep, or a smooth transform such as ETKF()."
            )
    if not callable(loss):
        raise TypeError(
            f"loss must be a function of a cycle, such as srf.losses.rmse, but is {loss!r}."
        )
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimizer, such as optax.adam(0.1), but is "
            f"{optimizer!r}."
        )
    if not 0 <= margin < 1:
        raise ValueError(f"margin must be a share from 0 to below 1, but is {margin}.")


def _objective(
    filt: AbstractFilter,
    plan: Plan,
    coordinates: Coordinates,
    loss: Loss,
    realizations: int | None,
    devices: Sequence[Any] | None,
) -> Objective:
    available = list(as_mesh(devices).devices)
    if realizations is None:
        realizations = max(4 if is_localized(filt) else 8, len(available))
    lanes = as_count(realizations, "realizations")
    used = max(count for count in range(1, len(available) + 1) if lanes % count == 0)
    return Objective(filt, coordinates, plan, loss, lanes, as_mesh(available[:used]))


def _fit_reach(objective: Objective, free: np.ndarray) -> Objective:
    """Rebuild the neighbour lists, with room to grow, if the half-widths have left them."""
    if not any(name.endswith("half_width") for name in objective.coordinates.names):
        return objective
    filt, small = objective.filter(free), objective.plan.feed.rows.width <= _SMALL_NETWORK
    rebuilt = with_reach(filt, np.inf if small else 1.0)
    if rebuilt is filt:
        return objective
    rebuilt = rebuilt if small else with_reach(filt, 2.0)
    rebuilt = cast_leaves(rebuilt, objective.plan.threshold.dtype)
    fitted: Objective = eqx.tree_at(lambda o: o.filt, objective, rebuilt)
    return fitted


@eqx.filter_jit
def _values(coordinates: Coordinates, free: Any) -> Any:
    return coordinates.values(free)


def _natural(coordinates: Coordinates, free: np.ndarray) -> dict[str, np.ndarray]:
    """Each leaf by name, for one vector or for a row of them at each step."""
    rows = [_values(coordinates, row) for row in np.atleast_2d(free)]
    columns = (
        np.stack(column) if free.ndim == 2 else np.asarray(column[0])
        for column in zip(*rows, strict=True)
    )
    return dict(zip(coordinates.names, columns, strict=True))


def _leaves(filt: AbstractFilter, coordinates: Coordinates) -> dict[str, Any]:
    leaves = jax.tree.leaves(filt)
    return {
        name: leaves[i]
        for name, i in zip(coordinates.names, coordinates.positions, strict=True)
    }


def _unless_equal(end: np.ndarray, start: np.ndarray, original: Any) -> np.ndarray:
    return np.where(end == start, original, end)
