"""Tune a filter's parameters, and validate the result on what tuning never saw."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ... import losses
from ..._base.compiling import standard_promotion
from ..._base.inputs import as_count
from ..._base.parameters import check_part, replace_leaves
from ..._base.random import LAST_LABEL, as_key, fold
from ..._filters.filter import AbstractFilter, default_parameters
from ..._kernel.interfaces import is_localized
from ..._parts.localization import with_reach
from ..batches import Progress, as_progress
from ..experiments import AbstractExperiment, Record
from ..monte_carlo import Job
from .descent import descend, search, with_margin
from .objective import Loss, Objective, Trials, TuningPolicy, statistics_of
from .parameters import Where, unconstrained
from .result import History, Tuned, held_out, notes_on, validate
from .windows import cheapest_derivative, standard_errors

_POLICY = TuningPolicy()


@standard_promotion
def tune(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    key: PRNGKeyArray,
    where: Where = default_parameters,
    loss: Loss = losses.innovation_nll,
    optimizer: Any = None,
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
    policy: TuningPolicy = _POLICY,
) -> Tuned:
    """Set parameters of a filter by gradient descent, or by a search if it has no gradient.

    Args:
        filt: the filter to start from.
        experiment: a `Twin` or a `Record`.
        members: the size of the ensemble.
        key: the source of all realizations.
        where: picks the leaves, such as `lambda f: (f.inflation, f.R_scale)`. By default
            they are the filter's `default_parameters`: for most, inflation.
        loss: a function of a `Cycle`, to be minimized. The default needs no truth.
        optimizer: any optax optimizer, which sees the vector of `parameters`. The default
            is Adam with a decaying rate.
        steps: the most steps to take. By default it goes on while the loss clearly falls.
        window: the cycles that each gradient runs through. By default it grows.
        realizations: how many run side by side. By default 8, or 4 under localization,
            and more in a noisy study.
        holdout: the share at the end that is kept for validation: by default a fifth of a
            long `Record`, and otherwise none. Validation always draws fresh realizations.
        margin: the share of error to give up for inflation or relaxation that is safe from
            divergence; by default the policy's `tolerance`.
        devices: where to run; all of JAX's devices by default.
        progress: called as `progress(done, total)` after each step. The total may change.
        lag: as in `monte_carlo`. Only a loss that reads the state can tell the difference.
        analysis_times: as in `monte_carlo`.
        policy: the remaining choices.

    Returns:
        The tuned filter with its evidence, or the starting one if that is no worse.
    """
    initial, coordinates = unconstrained(filt, where)
    _check_options(loss, optimizer, policy, margin=margin, holdout=holdout)
    report = as_progress(progress)
    steps, window, realizations = (
        None if x is None else as_count(x, name)
        for name, x in {
            "steps": steps,
            "window": window,
            "realizations": realizations,
        }.items()
    )
    count = (4 if is_localized(filt) else 8) if realizations is None else realizations
    margin = policy.tolerance if margin is None else margin
    whole = Job.of(
        filt, experiment, members, key, statistics_of(loss), True, lag, analysis_times
    )
    is_record, first = isinstance(experiment, Record), int(whole.burn_in)
    if holdout is None:
        holdout = 0.2 * (is_record and whole.cycles > policy.short_record)
    rows = range(first, whole.cycles - int(holdout * (whole.cycles - first)))
    # The last label is no study's realization, so a study with the same key is still fresh.
    keys = [fold(as_key(key), LAST_LABEL, i) for i in range(3)]
    hidden, positions = whole.source.hiding_from(rows.stop), coordinates.positions
    job = dataclasses.replace(whole, source=hidden, key=keys[0], varied=positions)
    most = realizations or min(policy.most_realizations, policy.most_cycles / whole.cycles)
    objective = Objective(job, loss, coordinates, devices, policy, count, most)
    training, origin = Trials(objective, keys[1], rows, count), np.asarray(initial, float)

    start = coordinates.inside(origin)
    windows, reason = cheapest_derivative(objective, rows, start, window)
    safer, few = coordinates.safer, len(start) <= policy.few
    directions, free = np.eye(len(start)) if few or reason else safer[None], start
    if reason or len(training.means(start)) <= count / 2:  # a failure has no gradient
        path = search(training, start, directions, steps or policy.most_epochs, report)
        free = path.end
    if windows is not None:
        path = descend(windows, training, free, optimizer, steps, window, is_record, report)
        if path.informed.any():
            free, safer = np.where(path.informed, path.end, start), safer * path.informed
            steered = optimizer or steps or window
            directions = safer[None] if steered else directions * path.informed
        else:
            reason = "its gradient was always zero or not finite"
        free = search(training, free, directions, policy.most_epochs).end
    end = with_margin(training, free, safer, margin)
    end = np.where(end == start, origin, end)
    report(len(path.points), len(path.points))

    seeing_all = dataclasses.replace(objective.job, source=whole.source)
    unseen = dataclasses.replace(objective, job=seeing_all, cycles=0)
    fresh = Trials(
        unseen, keys[2], range(rows.stop, whole.cycles), realizations or 2 * count
    )
    if not (fresh.rows and fresh.means(origin).any()):  # or nothing is observed there
        fresh = Trials(unseen, keys[2], rows, fresh.count)
    improved, confidence = validate(
        fresh, origin, end, margin * (safer @ (end - origin) > 0)
    )
    before, after = held_out(fresh, origin), held_out(fresh, end)
    notes = {
        f"Tuned by a search, without gradients: {reason}.": reason,
        "Tuning found nothing better, so the starting filter is returned.": not improved,
        "The loss rose, for the sake of a margin against divergence.": improved
        and after.loss > before.loss,
        "Many realizations still diverge, so do not trust these values. Try another start, "
        "more members, or localization.": after.diverged >= 0.5,
    }
    # A parameter that has not moved keeps its value to the last bit.
    ends, leaves = coordinates.named(np.array([origin, end])), jax.tree.leaves(filt)
    given = {
        n: np.asarray(leaves[i], ends[n].dtype)
        for n, i in zip(ends, positions, strict=True)
    }
    values = {n: np.where(x[0] == x[1], given[n], x[1]) for n, x in ends.items()}
    tuned = replace_leaves(filt, positions, list(map(jnp.asarray, values.values())))
    history = coordinates.named(np.array(path.points))
    return Tuned(
        with_reach(tuned) if improved else filt, improved, given, values, before, after,
        History(np.array(path.losses), history, np.array(path.skipped)),
        objective.cycles + unseen.cycles,
        (*notes_on(training, fresh, path, free), *filter(notes.get, notes)),
        functools.partial(standard_errors, windows, free, is_record),
        confidence, "search" if reason else "gradient",
    )  # fmt: skip


def _check_options(loss: Any, optimizer: Any, policy: Any, **shares: float | None) -> None:
    check_part("policy", policy, TuningPolicy, "TuningPolicy(patience=3)", optional=False)
    if not callable(loss):
        raise TypeError(
            f"loss must be a function of a cycle, such as srf.losses.rmse, but is {loss!r}."
        )
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimizer, such as optax.adam(0.1), but is "
            f"{optimizer!r}."
        )
    for name, share in shares.items():
        if not (share is None or 0 <= share < 1):
            raise ValueError(f"{name} must be a share from 0 to below 1, but is {share}.")
