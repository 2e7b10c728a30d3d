"""Each problem tuned with three keys, beside its grid's best, on fresh realizations.

The score is the default loss: in a twin the RMSE, diverged realizations included. For a
record, the grid sees the rows that `tune` trains on, and the rest judge both.
"""

import time

import jax
import numpy as np

import jaxsrf as srf

from .problems import PROBLEMS

KEYS, ALLOWED = 3, 0.03


def sensitivity(cycle):
    """The rise of the loss for a relative rise of the forecast's error."""
    return jax.numpy.nansum(1 - cycle.observation.variances / cycle.innovations.variance)


OF_RECORDS = {"loss": srf.losses.innovation_nll, "sensitivity": sensitivity}


def split(experiment):
    """The experiments that choose and that judge."""
    if isinstance(experiment, srf.Twin) or (rows := len(experiment.data.times)) <= 128:
        return experiment, experiment
    data, initial, first = experiment.data, experiment.initial, experiment.burn_in
    stop = rows - int(0.2 * (rows - first))
    return srf.Record(data[:stop], initial, burn_in=first), srf.Record(
        data, initial, burn_in=stop
    )


def cells(problem, values, is_judged):
    return srf.sweep(
        problem.filt, split(problem.experiment)[is_judged], where=problem.where,
        values=values if len(values) > 1 else values[0], members=problem.members,
        realizations=problem.realizations * (4 if is_judged else 1),
        key=jax.random.key(1000 if is_judged else 100),
        statistics=OF_RECORDS if isinstance(problem.experiment, srf.Record) else None,
    ).cells  # fmt: skip


def judged(problem, values):
    """The study of these values, on realizations that chose nothing."""
    return cells(problem, tuple([value] for value in values), True)[0].study


def scores(study):
    return study.statistics["loss"] if study.rmse is None else study.rmse


def winner(problem):
    """The grid's best values."""
    found = cells(problem, problem.values, False)
    means = [np.nan_to_num(scores(cell.study).mean(), nan=np.inf) for cell in found]
    return found[np.argmin(means)].values


def exceeds(gaps, allowed=0.0):
    """Whether paired gaps are above what is allowed, and by two standard errors above 0."""
    gaps = gaps[np.isfinite(gaps)].astype(float)
    return gaps.mean() > max(allowed, 2 * gaps.std(ddof=1) / np.sqrt(len(gaps)))


def describe(label, values, study):
    shown = ", ".join(f"{x:.4g}" for value in values for x in np.ravel(value))
    score = f"{np.nanmean(scores(study)):.5g}"
    return f"  {label}: {shown}; score {score}, {study.diverged.mean():.1%} diverge"


def faults(study, best):
    unit = np.nanmean(best.statistics["sensitivity"] if best.rmse is None else best.rmse)
    found = {
        "its score": exceeds(scores(study) - scores(best), ALLOWED * unit),
        "divergence": exceeds(1.0 * study.diverged - best.diverged),
    }
    return [name for name, is_short in found.items() if is_short]


def run(name):
    """Print one problem's results, and return how many of its tunings fall short."""
    try:
        problem, misses = PROBLEMS[name](), 0
    except KeyError as variable:
        print(f"{name} is skipped: set {variable} to its record.")
        return 0
    best = judged(problem, values := winner(problem))
    print(name, describe("grid", values, best), sep="\n")
    for seed in range(KEYS):
        start = time.process_time()
        tuned = srf.tune(*problem[:3], jax.random.key(seed), problem.where)
        seconds = time.process_time() - start
        values = (tuned.values if tuned.improved else tuned.start).values()
        misses += bool(short := faults(study := judged(problem, values), best))
        print(
            describe(f"key {seed}", values, study)
            + f"; {len(tuned.history.loss)} steps, {tuned.cycles:,} cycles"
            + f", {seconds:.0f} CPU s"
            + f"; SHORT in {' and '.join(short)}" * bool(short),
            flush=True,
        )
    return misses


def main(output):
    misses = 0
    for name in PROBLEMS:
        misses += run(name)
        jax.clear_caches()
    print(f"{misses} tunings fell short.")
