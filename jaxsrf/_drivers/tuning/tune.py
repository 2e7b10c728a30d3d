"""Tune a filter's parameters, and judge the result on what tuning never saw."""

import contextlib
import functools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._base.atomic import PathLike
from ..._base.compiling import standard_promotion
from ..._base.digests import digest, forget_stale_programs
from ..._base.inputs import as_count
from ..._base.parameters import check_part, replace_leaves
from ..._filters.filter import AbstractFilter, default_parameters
from ..._parts.localization import with_reach
from ..batches import Progress, as_progress
from ..experiments import AbstractExperiment, Record
from ..journal import Inputs, Journal, Snapshot, opened
from .curvature import standard_errors
from .descent import Budget, Descent, State, TuningPolicy
from .judging import Judge, Pairs
from .parameters import Where, unconstrained
from .result import History, Tuned, held_out, is_better
from .training import FEW, Training
from .window import Loss, advance

_REVERSE_WINDOW = 32  # in a twin: a longer one is stored in two levels, and costs more
_POLICY = TuningPolicy()


@standard_promotion
def tune(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    key: PRNGKeyArray,
    where: Where = default_parameters,
    loss: Loss | None = None,
    optimizer: Any = None,
    *,
    seconds: float | None = None,
    steps: int | None = None,
    window: int | None = None,
    realizations: int | None = None,
    holdout: float | None = None,
    margin: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    checkpoint: PathLike | None = None,
    lag: int = 0,
    analysis_times: Any = None,
    policy: TuningPolicy = _POLICY,
) -> Tuned:
    """Set parameters of a filter by gradient descent, or by differences if it has none.

    After Ctrl-C, or when the budget is spent, it returns the best so far.

    Args:
        filt: the filter to start from.
        experiment: a `Twin` or a `Record`.
        members: the size of the ensemble.
        key: the source of all realizations.
        where: picks the leaves, such as `lambda f: (f.inflation, f.R_scale)`. By default
            they are the filter's `default_parameters`: for most, inflation.
        loss: a function of a `Cycle`, to be minimized. By default it is the RMSE in a
            `Twin`, or the fair CRPS if the filter has a correction, and the negative
            log-likelihood on a `Record`.
        optimizer: any optax optimizer, which sees the vector of `parameters`. The default
            is Adam with a decaying rate.
        seconds: the most time to take, compiling included.
        steps: the most steps to take. By default it goes on while the loss clearly falls.
        window: the cycles that each gradient runs through. By default it grows.
        realizations: how many pairs of them run side by side: by default from 1 to 32, by
            the size of the state.
        holdout: the share at the end that is kept for validation: by default a fifth of a
            `Record` that is long or trains a network, and otherwise none.
        margin: the share of error to give up for inflation or relaxation that is safe from
            divergence; by default the policy's `tolerance`.
        devices: where to run; all of JAX's devices by default.
        progress: called as `progress(done, total)` after each step. The total may change.
            By default a terminal shows a line of progress.
        checkpoint: a file that keeps the descent, which the same call takes up again.
        lag: as in `monte_carlo`. Only a loss that reads the state can tell the difference.
        analysis_times: as in `monte_carlo`.
        policy: the remaining choices.

    Returns:
        The tuned filter with its evidence, or the starting one if that is no worse.
    """
    _check_options(optimizer, policy, margin, seconds)
    steps, window = (
        None if x is None else as_count(x, name)
        for x, name in ((steps, "steps"), (window, "window"))
    )
    budget, report = Budget(steps, seconds), as_progress(progress or _on_terminal)
    is_record = isinstance(experiment, Record)
    coordinates = unconstrained(filt, where)[1]
    if holdout is None:  # a network would overfit even the shortest record
        times = len(experiment.data.times) if isinstance(experiment, Record) else 0
        holdout = 0.2 * (times > (policy.short_record if coordinates.crowding == 1 else 0))
    is_short = not is_record and coordinates.size > FEW
    longest = (
        min(policy.longest_window, _REVERSE_WINDOW) if is_short else policy.longest_window
    )
    if checkpoint is not None:
        forget_stale_programs([filt, experiment, loss, optimizer])
    training = Training(
        filt, experiment, members, key, where, loss,
        window=window or longest, realizations=realizations, holdout=holdout,
        devices=devices, lag=lag, analysis_times=analysis_times,
    )  # fmt: skip
    margin = policy.tolerance if margin is None else margin
    descent = Descent(training, policy, optimizer, window, margin, budget)
    judge, state = Judge(training, budget), descent.start()
    guard = training.coordinates.safer * bool(margin)
    end, found, rows, ended = None, None, training.rows, "interrupted"
    with opened(checkpoint, "tuning") as journal, contextlib.suppress(KeyboardInterrupt):
        state = _taken_up(journal, descent, state)

        def work() -> Iterator[tuple[State, bool]]:
            nonlocal state
            for later in descent.steps(state):
                state = later
                yield state, not state.pulls

        try:
            journal.follow(
                work(), lambda: _snapshot(state), lambda x: report(*_counts(x, descent))
            )
        except KeyboardInterrupt:
            if checkpoint is not None:
                journal.write(_snapshot(state))
            raise
        end, guard = _best(training, state), guard * state.informed
        for way in -1.0 * (coordinates.is_half_width & state.informed), guard:
            if way.any() and not is_record and coordinates.crowding == 1:
                end = judge.further(end, 2 * policy.spacing * way)
        if state.batch.lost and guard.any():
            end = judge.off_the_edge(end, policy.spacing * guard)
        found, rows = judge.compare(training.params, end, state.batch.cycles)
        is_spent = len(state.points) >= budget.steps
        ended = "settled" if state.is_settled else "steps" if is_spent else "seconds"
    report(len(state.points), len(state.points))

    end = _best(training, state) if end is None else end
    allowance = 2 * margin * (guard @ (end - training.params) > 0)
    has_moved = abs(end - training.params).max() > policy.resolution
    improved = bool(has_moved and (found is None or is_better(found, allowance)))
    before, after = (held_out(found, side, not is_record) for side in (0, 1))
    given, values = _in_natural_units(training, end)
    tuned = replace_leaves(
        filt, training.coordinates.positions, list(map(jax.numpy.asarray, values.values()))
    )
    small, kept = training.coordinates.small()
    points = small.named(np.array([training.params[kept], *state.points]))
    history = History(
        np.array(state.losses),
        {k: x[1:] for k, x in points.items()},
        np.array(state.skipped, bool),
    )
    is_held_out = not is_record or rows != training.rows
    notes = {
        "Tuning found nothing better, so the starting filter is returned.": not improved,
        "The loss rose, for the sake of a margin against divergence.": improved
        and after.loss > before.loss,
        "Many realizations still diverge, so do not trust these values. Try another start, "
        "more members, or localization.": after.diverged >= 0.5,
    }
    return Tuned(
        with_reach(tuned) if improved else filt, improved, given, values, before, after,
        history, state.batch.cycles + judge.cycles,
        (*_notes(descent, state, found, rows, ended), *filter(notes.get, notes)),
        functools.partial(standard_errors, training, end, bool(guard.any())),
        found.confidence(is_record) if found and is_held_out else math.nan,
        "gradient" if state.has_gradient else "search", ended, is_held_out,
    )  # fmt: skip


def _best(training: Training, state: State) -> np.ndarray:
    return np.where(state.informed, state.best, training.params)


def _counts(state: State, descent: Descent) -> tuple[int, int]:
    """The steps that are done, and the fewest that there will be."""
    stage, policy = state.stage, descent.policy
    later = max(policy.patience - stage.idle - 1, policy.patience + 1 - stage.number, 0)
    planned = min(stage.first + stage.steps * (1 + later), descent.budget.steps)
    return len(state.points), max(int(planned), len(state.points) + 1)


def _on_terminal(done: int, total: int) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        line = f"Tuning: step {done} of at least {total}" * (done < total)
        print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)


def _snapshot(state: State) -> Snapshot:
    """The lists as arrays, and the rest as its leaves."""
    pulls, steepness = [x for x, _ in state.pulls], [x for _, x in state.pulls]
    lists = state.points, state.recent, state.losses, state.skipped, pulls, steepness
    leaves = [np.asarray(x) for x in jax.tree.leaves(state[:-5])]
    return Snapshot([leaves, list(map(np.array, lists))])


def _taken_up(journal: Journal, descent: Descent, state: State) -> State:
    """What the checkpoint holds, once it is known to come from this tuning."""
    if journal.path is None:
        return state
    training = descent.training
    window, lanes = training.window_of(state.batch, state.params, 1, training.rows.start)
    job, lane = training.job, jax.tree.map(lambda x: x[0], lanes)
    given = {
        "the filter or where": (job.filt, training.coordinates),
        "the experiment": (job.source, job.start, training.rows.start, job.threshold),
        "members, key or lag": (job.members, job.key, job.lag),
        "the loss or the optimizer": (job.statistics, descent.optimizer),
        "an option": (
            descent.policy,
            descent.window,
            descent.margin,
            training.lanes,
            training.rows.stop,
        ),
    }
    program = eqx.filter_make_jaxpr(advance)(window, lane)[0]
    journal.check(
        "", Inputs(given, (program, digest(descent.optimizer, code=True)), lambda _: {})
    )
    if (stored := journal.content()) is None:
        return state
    (like, structure), (points, recent, losses, skipped, *pulls) = (
        jax.tree.flatten(state[:-5]),
        stored[1],
    )
    leaves = [
        x if hasattr(own, "shape") else x.item()
        for x, own in zip(stored[0], like, strict=True)
    ]
    lists: Any = (
        list(points),
        list(recent),
        losses.tolist(),
        skipped.tolist(),
        list(zip(*pulls, strict=True)),
    )
    return State._make([*jax.tree.unflatten(structure, leaves), *lists])


def _in_natural_units(training: Training, end: np.ndarray) -> list[dict[str, np.ndarray]]:
    """The start and the end. A parameter that has not moved keeps its value to the bit."""
    coordinates, leaves = training.coordinates, jax.tree.leaves(training.filt)
    ends = coordinates.named(np.array([training.params, end]))
    given = {
        name: np.asarray(leaves[i], ends[name].dtype)
        for name, i in zip(ends, coordinates.positions, strict=True)
    }
    return [given, {k: np.where(x[0] == x[1], given[k], x[1]) for k, x in ends.items()}]


def _notes(
    descent: Descent, state: State, found: Pairs | None, rows: range, ended: str
) -> Iterator[str]:
    """What it was judged on, and what went wrong on the way."""
    training, cycles = descent.training, f"cycles {rows[0]} to {rows[-1]}"
    if ended == "interrupted":
        yield "It was interrupted, so these are the best values so far, and not judged."
    elif found is None:
        yield "There was no time to judge these values on fresh realizations."
    elif not training.is_record:
        yield f"Held out: {len(found.loss)} fresh realizations, {cycles}."
    elif rows != training.rows:
        yield f"Held out: {cycles} of the record."
    else:
        yield f"Judged on {cycles}, which were tuned on too: no observation was held out."
    if ended in ("steps", "seconds") and not descent.spends_all:
        yield f"The {ended} ran out before the descent had settled."
    if skipped := sum(state.skipped):
        yield f"Skipped {skipped} step{'s' * (skipped > 1)} that had no finite gradient."
    if state.points and (idle := training.coordinates.names_without(state.informed)):
        yield f"The loss never responded to {', '.join(idle)}."
    if not state.has_gradient:
        reason = training.obstacle or "its gradient was always zero or not finite"
        yield f"Tuned by differences, without gradients: {reason}."


def _check_options(optimizer: Any, policy: Any, margin: Any, seconds: Any) -> None:
    check_part("policy", policy, TuningPolicy, "TuningPolicy(patience=3)", optional=False)
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimizer, such as optax.adam(0.1), but is "
            f"{optimizer!r}."
        )
    if not (margin is None or 0 <= margin < 1):
        raise ValueError(f"margin must be a share from 0 to below 1, but is {margin}.")
    if not (seconds is None or (isinstance(seconds, int | float) and seconds > 0)):
        raise ValueError(f"seconds must be a positive number, but is {seconds!r}.")
