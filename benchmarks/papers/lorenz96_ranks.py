"""Sakov and Oke (2008), figures 5 and 6: ranks of the truth and the mean on Lorenz-96."""

import jax
import numpy as np

import jaxsrf as srf

from . import SEED, as_published
from .filters import SAKOV_OKE, STYLES
from .report import Measured, Numbers, Report, labels_in, mean_of

#: Filter, members and inflation, with what the paper finds: the shape of the truth's
#: histogram, and the percentage of the mean's ranks that lie outside 41 to 50.
PUBLISHED = {
    "symmetric/38/1.01": ("much flatter", None),
    "symmetric/91/1.01": ("cupped", 61.9),
    "mean-preserving rotation/91/1.02": ("domed", 10.0),
}
_STATISTICS = {"truth": srf.diagnostics.truth_rank, "mean": srf.diagnostics.mean_rank}


def measure(quick: bool) -> Numbers:
    # Four realizations of 5,000 scored steps make up the paper's 20,000.
    cycles, burn_in, count = (300, 100, 2) if quick else (6000, 1000, 4)
    twin = as_published(
        srf.experiments.lorenz96(cycles, burn_in=burn_in, climatological=True)
    )
    numbers: Numbers = {}
    for label in list(PUBLISHED)[-1:] if quick else PUBLISHED:
        name, members, inflation = label.split("/")
        filt = srf.EnsembleFilter(twin.model, SAKOV_OKE[name], inflation=float(inflation))
        study = srf.monte_carlo(
            filt, twin, int(members), count, jax.random.key(SEED), statistics=_STATISTICS
        )
        numbers[f"{label}/diverged"] = study.diverged
        for of, shares in study.statistics.items():
            numbers[f"{label}/{of}"] = shares[~study.diverged]
    return numbers


def ends_over_middle(shares: np.ndarray) -> Measured:
    """The height of the outer fifth of a histogram over that of its central fifth.

    It is 1 if flat, more if cupped, and less if domed.
    """
    offset = np.abs(np.linspace(-1, 1, shares.shape[1]))
    ends, middle = shares[:, offset > 0.8], shares[:, offset < 0.2]
    return mean_of(ends.mean(axis=1) / middle.mean(axis=1))


def percent_off_centre(shares: np.ndarray) -> Measured:
    """How often fewer than 41 or more than 50 of 91 members lie below their mean."""
    return mean_of(100 * (1 - shares[:, 41:51].sum(axis=1)))


def present(numbers: Numbers, report: Report) -> None:
    labels, rows, shapes, percents = labels_in(numbers, "truth"), [], [], []
    for label in labels:
        (shape, percent), cell = PUBLISHED[label], ""
        shapes.append(ends_over_middle(numbers[f"{label}/truth"]))
        if percent is not None:
            percents.append(percent_off_centre(numbers[f"{label}/mean"]))
            cell = f"{percents[-1]:.1f} ({percent})"
        diverged = numbers[f"{label}/diverged"]
        lost = f"{diverged.sum()} of {len(diverged)}"
        rows.append([*label.split("/"), f"{shapes[-1]:.2f} ({shape})", cell, lost])
    report.table(
        "Sakov and Oke (2008), figures 5 and 6: ranks, ours (published)",
        [
            *("Filter", "Members", "Inflation", "Truth: ends over middle"),
            *("Mean: % outside 41 to 50", "Diverged"),
        ],
        rows,
    )
    _draw(numbers, labels, report)
    if labels == list(PUBLISHED):
        small, cupped, domed = shapes
        report.target(
            "with 91 members the symmetric histogram is cupped and the rotated one domed",
            cupped.value - 3 * cupped.error > 1 > domed.value + 3 * domed.error,
        )
        report.target(
            "with 38 members the symmetric histogram is at most half as far from flat",
            abs(np.log(small.value)) < np.log(cupped.value) / 2,
        )
        report.target(
            "the mean is off centre more than 55% of the time for the symmetric filter, "
            "and less than 12% for the rotated",
            percents[0].value > 55 and percents[1].value < 12,
        )


def _draw(numbers: Numbers, labels: list[str], report: Report) -> None:
    with report.figure("sakov-oke-5-6", 1, len(labels) + 1, (13, 3.2)) as [[*left, right]]:
        for label, axes in zip(labels, left, strict=True):
            name, members, inflation = label.split("/")
            edges = np.arange(int(members) + 2) - 0.5
            truth, mean = (numbers[f"{label}/{of}"].mean(axis=0) for of in _STATISTICS)
            axes.stairs(truth * len(truth), edges, fill=True, color=STYLES[name]["color"])
            axes.axhline(1, color="black", linewidth=0.6)
            axes.set(xlabel="rank of the truth", ylabel="frequency over flat", ylim=(0, 2))
            axes.set_title(f"Figure 5: {name}\n{members} members, inflation {inflation}")
            if PUBLISHED[label][1] is not None:
                right.stairs(mean, edges, label=name, linewidth=1.5, **STYLES[name])
        right.set(xlabel="rank of the mean", ylabel="frequency", ylim=(0, 0.18))
        right.legend(fontsize="small", loc="upper center")
        right.set_title("Figure 6\n91 members")
