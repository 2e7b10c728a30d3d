"""Each problem tuned with three keys, beside its grid's best, on fresh realizations.

The grid picks one winner by the loss and, in a twin, another by the RMSE. For a record,
the grid sees the rows that `tune` trains on, and the rest judge both.
"""

import time

import jax
import numpy as np

import jaxsrf as srf

from .problems import PROBLEMS

KEYS = 3
RMSE_ALLOWED = 1.05
MARGIN = srf.TuningPolicy().tolerance


def sensitivity(cycle):
    """The rise of the loss for a relative rise of the forecast's error."""
    return jax.numpy.nansum(1 - cycle.observation.R / cycle.innovations.variance)


STATISTICS = {
    "loss": srf.losses.innovation_nll,
    "sensitivity": sensitivity,
}


def split(experiment):
    """The experiments that choose and that judge."""
    if isinstance(experiment, srf.Twin) or (rows := len(experiment.data.times)) <= 128:
        return experiment, experiment
    data, initial, first = experiment.data, experiment.initial, experiment.burn_in
    stop = rows - int(0.2 * (rows - first))
    return srf.Record(data[:stop], initial, burn_in=first), srf.Record(
        data, initial, burn_in=stop
    )


def winners(problem):
    """The grid's best values, by the loss and by the RMSE. Divergence counts in both."""
    points = srf.sweep(
        problem.filt, split(problem.experiment)[0], where=problem.where,
        values=problem.values, members=problem.members, realizations=problem.realizations,
        key=jax.random.key(100), statistics=STATISTICS,
    ).cells  # fmt: skip

    def best(score):
        means = [np.nan_to_num(score(point.study).mean(), nan=np.inf) for point in points]
        return points[np.argmin(means)].values

    by_loss = best(lambda study: study.statistics["loss"])
    return by_loss, by_loss if points[0].study.rmse is None else best(lambda s: s.rmse)


def judged(problem, values):
    """The study of these values, on realizations that chose nothing."""
    return srf.sweep(
        problem.filt, split(problem.experiment)[1], where=problem.where,
        values=tuple([value] for value in values), members=problem.members,
        realizations=4 * problem.realizations, key=jax.random.key(1000),
        statistics=STATISTICS,
    ).cells[0].study  # fmt: skip


def exceeds(gaps, allowed=0.0):
    """Whether paired gaps are above what is allowed, by two standard errors."""
    gaps = gaps[np.isfinite(gaps)].astype(float)
    return gaps.mean() - 2 * gaps.std(ddof=1) / np.sqrt(len(gaps)) > allowed


def shown(values):
    return ", ".join(f"{float(value):.4g}" for value in values)


def describe(label, values, study):
    loss = np.nanmean(study.statistics["loss"])
    rmse = "" if study.rmse is None else f"RMSE {study.estimate().mean:.4f}, "
    lost = f"{study.diverged.mean():.1%} diverge"
    return f"  {label}: {shown(values)}; loss {loss:.4f}, {rmse}{lost}"


def run(name):
    """Print one problem's results, and return how many of its tunings fall short."""
    try:
        problem, misses = PROBLEMS[name](), 0
    except KeyError as variable:
        print(f"{name} is skipped: set {variable} to its record.")
        return 0
    grid = [(values, judged(problem, values)) for values in winners(problem)]
    (_, by_loss), (_, by_rmse) = grid
    print(
        name,
        describe("grid, by loss", *grid[0]),
        describe("grid, by RMSE", *grid[1]),
        sep="\n",
    )
    losses = [srf.losses.innovation_nll] + [srf.losses.rmse] * (not problem.right_model)
    for loss, seed in ((loss, seed) for loss in losses for seed in range(KEYS)):
        start = time.perf_counter()
        tuned = srf.tune(*problem[:3], jax.random.key(seed), problem.where, loss)
        seconds = time.perf_counter() - start
        values = (tuned.values if tuned.improved else tuned.start).values()
        study, faults = judged(problem, values), []
        if loss is srf.losses.innovation_nll:
            margin = MARGIN * np.nanmedian(by_loss.statistics["sensitivity"])
            gaps = study.statistics["loss"] - by_loss.statistics["loss"]
            faults += ["loss"] * bool(exceeds(gaps, margin))
        if study.rmse is not None and (problem.right_model or loss is srf.losses.rmse):
            ratio = study.estimate().mean / by_rmse.estimate().mean
            faults += ["RMSE"] * (not ratio <= RMSE_ALLOWED)
        faults += ["divergence"] * bool(exceeds(1.0 * study.diverged - by_rmse.diverged))
        misses += bool(faults)
        print(
            describe(f"{loss.__name__}, key {seed}", values, study)
            + f"; {len(tuned.history.loss)} steps, {tuned.cycles:,} cycles, {seconds:.0f} s"
            + "; warns of the RMSE" * ("not the best RMSE" in str(tuned))
            + f"; SHORT in {' and '.join(faults)}" * bool(faults),
            flush=True,
        )
    return misses


def main(output):
    misses = 0
    for name in PROBLEMS:
        misses += run(name)
        jax.clear_caches()
    print(f"{misses} tunings fell short.")
