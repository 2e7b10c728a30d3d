"""Sakov and Oke (2008), figures 3 and 4: Lorenz-96 over ensemble size and inflation."""

import itertools

import jax
import numpy as np

import jaxsrf as srf

from . import SEED, as_published
from .filters import SAKOV_OKE, STYLES
from .report import Measured, Numbers, Report, labels_in, mean_of

SIZES = 20, 30, 40
INFLATIONS = 1.00, 1.01, 1.02, 1.03, 1.04, 1.06, 1.08, 1.10
#: The paper gives only curves. These are from an independent reproduction in NumPy.
REFERENCE = {
    20: dict.fromkeys(SAKOV_OKE, "diverges") | dict.fromkeys(list(SAKOV_OKE)[:2], "0.20"),
    40: dict(zip(SAKOV_OKE, ("0.18", "0.175", "0.21", "0.21", "0.28"), strict=True)),
}
_TIERS = (
    ("symmetric", "mean-preserving rotation"),
    ("random rotation", "stochastic"),
    ("one-sided",),
)
_CYCLES, _REALIZATIONS = 1500, 4
_LONG_CYCLES, _FRESH = 8000, 8


def measure(quick: bool) -> Numbers:
    twin = as_published(srf.experiments.lorenz96(300 if quick else _CYCLES))
    long = twin if quick else as_published(srf.experiments.lorenz96(_LONG_CYCLES))
    search, fresh = jax.random.split(jax.random.key(SEED))
    names, sizes = (["symmetric"], SIZES[:1]) if quick else (SAKOV_OKE, SIZES)
    numbers: Numbers = {}
    for name, members in itertools.product(names, sizes):
        filt = srf.EnsembleFilter(twin.model, SAKOV_OKE[name])
        shared = {"members": members, "batch_size": _REALIZATIONS}
        grid = srf.sweep(
            filt, twin, values=INFLATIONS, realizations=_REALIZATIONS, key=search, **shared
        )
        label = f"{name}/{members}"
        numbers[f"{label}/grid"] = np.where(grid.diverged, np.inf, grid.rmse)[0]
        if grid.diverged.any(axis=-1).all():
            continue
        # Choosing flatters the winner, and short runs hide rare divergence. So it is scored
        # on long, fresh runs, and gives way to the next inflation while any diverges.
        (best,) = grid.best().values
        for value in INFLATIONS[INFLATIONS.index(best) :]:
            again = srf.sweep(
                filt, long, values=[value], realizations=_FRESH, key=fresh, **shared
            )
            if not again.diverged.any():
                break
        numbers[f"{label}/inflation"] = value
        numbers[f"{label}/best"] = np.where(again.diverged, np.inf, again.rmse)[0, 0]
    return numbers


def _best(numbers: Numbers, name: str, members: int) -> Measured:
    """The error at the best inflation; NaN if some run diverged at every inflation."""
    errors = numbers.get(f"{name}/{members}/best", np.empty(0))
    return mean_of(errors[np.isfinite(errors)])


def present(numbers: Numbers, report: Report) -> None:
    labels = [label.split("/") for label in labels_in(numbers, "grid")]
    names = list(dict.fromkeys(name for name, _ in labels))
    sizes = sorted({int(members) for _, members in labels})
    report.table(
        "Sakov and Oke (2008), figure 4: error at the best inflation, ours (independent "
        "reproduction)",
        ["Filter", *(f"{members} members" for members in sizes)],
        [[name, *(_cell(numbers, name, m) for m in sizes)] for name in names],
    )
    _draw(numbers, names, sizes, report)
    if names == list(SAKOV_OKE):
        _judge(numbers, report)


def _cell(numbers: Numbers, name: str, members: int) -> str:
    label, text = f"{name}/{members}", "diverges"
    if f"{label}/best" in numbers:
        text = f"{_best(numbers, name, members)} at {numbers[f'{label}/inflation']:.2f}"
        if lost := np.isinf(numbers[f"{label}/best"]).sum():
            text += f", {lost} of {_FRESH} diverged"
    return f"{text} ({REFERENCE[members][name]})" if members in REFERENCE else text


def _judge(numbers: Numbers, report: Report) -> None:
    tiers = [[_best(numbers, name, 40).value for name in tier] for tier in _TIERS]
    report.target(
        "with 40 members the two unbiased square roots beat the random rotation and the "
        "stochastic filter, which beat the one-sided",
        all(np.max(better) < np.min(worse) for better, worse in itertools.pairwise(tiers)),
    )
    errors = {name: _best(numbers, name, 20).value for name in SAKOV_OKE}
    report.target(
        "with 20 members the two unbiased square roots score 0.20 ± 0.02",
        all(abs(errors[name] - 0.20) <= 0.02 for name in _TIERS[0]),
    )
    report.target(
        "with 20 members the others diverge",
        all(np.isnan(errors[name]) for name in _TIERS[1] + _TIERS[2]),
    )


def _draw(numbers: Numbers, names: list[str], sizes: list[int], report: Report) -> None:
    with report.figure("sakov-oke-3-4", 2, 3, (12, 6.4)) as grid:
        *maps, last = grid.flat
        for name, axes in itertools.zip_longest(names, maps):
            if name is None:
                axes.set_visible(False)
                continue
            errors = np.array([numbers[f"{name}/{m}/grid"].mean(axis=1) for m in sizes]).T
            axes.imshow(
                errors, cmap="viridis", vmin=0.17, vmax=0.5, origin="lower", aspect="auto"
            )
            for row, column in np.argwhere(np.isfinite(errors)):
                error = errors[row, column]
                ink = "white" if error < 0.38 else "black"
                axes.text(column, row, f"{error:.3f}", ha="center", va="center", color=ink)
            axes.set_xticks(range(len(sizes)), sizes)
            axes.set_yticks(range(len(INFLATIONS)), [f"{x:.2f}" for x in INFLATIONS])
            axes.set(title=f"Figure 3: {name}", xlabel="members", ylabel="inflation")
            values, bars = zip(*(_best(numbers, name, m) for m in sizes), strict=True)
            last.errorbar(sizes, values, bars, marker="o", label=name, **STYLES[name])
        last.set(title="Figure 4: best inflation", xlabel="members", ylabel="error")
        last.set_ylim(bottom=0.16)
        last.figure.legend(loc="outside lower right", ncols=len(names))
        last.figure.suptitle("Analysis error on Lorenz-96. Blank cells diverged.")
