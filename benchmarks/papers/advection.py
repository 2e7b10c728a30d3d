"""Sakov and Oke (2008), figures 1 and 2: linear advection."""

import jax
import numpy as np

import jaxsrf as srf

from . import SEED
from .filters import SAKOV_OKE, STYLES
from .report import Numbers, Report, labels_in, mean_of

SIZES = 10, 20, 30, 40, 50, 60, 80
#: The paper gives only curves. These are from an independent reproduction in NumPy.
REFERENCE = {
    "best fit": (0.904, 0.793, 0.650, 0.483, 0.129, 0.0, 0.0),
    "symmetric": (0.916, 0.804, 0.670, 0.507, 0.197, 0.031, 0.026),
    "one-sided": (1.25, 1.07, 0.850, 0.652, 0.372, 0.179, 0.065),
    "random rotation": (1.20, 1.04, 0.858, 0.651, 0.369, 0.165, 0.064),
    "stochastic": (1.10, 1.04, 0.866, 0.686, 0.388, 0.199, 0.082),
}
_SPECTRUM_SIZES, _STRIDE = (30, 60), 5


def every_fifth_cell(twin: srf.Twin) -> srf.Twin:
    """The same experiment at a fifth of the cost, with the same errors to rounding.

    The field moves five cells between observations, so these cells never meet the rest,
    and 200 points give the mean square of 25 waves exactly.
    """
    kept = slice(_STRIDE - 1, None, _STRIDE)
    return srf.Twin(
        lambda state, t0, t1, key: twin.model(state, t0 / _STRIDE, t1 / _STRIDE, key),
        lambda key: twin.initial(key)[kept],
        twin.times,
        twin.R,
        twin.observe // _STRIDE,
        burn_in=twin.burn_in,
        ensemble=lambda key, truth, members: twin.ensemble(key, truth, members)[:, kept],
    )


def measure(quick: bool) -> Numbers:
    twin, key = every_fifth_cell(srf.experiments.linear_advection()), jax.random.key(SEED)
    sizes, count = (SIZES[:1], 16) if quick else (SIZES, 50)
    numbers: Numbers = {}
    draws = [twin.simulate(key, max(sizes), realization) for realization in range(count)]
    for members in sizes:
        numbers[f"best fit/{members}/error"] = [_best_fit(d, members) for d in draws]
    for name in ["symmetric"] if quick else list(REFERENCE)[1:]:
        filt = srf.EnsembleFilter(twin.model, SAKOV_OKE[name])
        for members in sizes:
            drawn = quick or members in _SPECTRUM_SIZES
            wanted = {"spectrum": srf.diagnostics.singular_values} if drawn else None
            study = srf.monte_carlo(
                filt,
                twin,
                members,
                count,
                key,
                statistics=wanted,
                series=drawn,
                batch_size=5,
            )
            numbers[f"{name}/{members}/error"] = study.rmse
            if drawn:
                final = study.series["spectrum"][:, -1]
                numbers[f"{name}/{members}/spectrum"] = final / final[:, :1]
    return numbers


def _best_fit(draw, members: int) -> float:
    """The error of the least-squares fit of the truth by the initial members."""
    # A larger ensemble extends a smaller one, but for the shift that centres it.
    largest, truth = np.asarray(draw.ensemble), np.asarray(draw.truth)[0]
    X = (largest[:members] - largest[:members].mean(axis=0) + largest.mean(axis=0)).T
    return np.sqrt(np.mean((X @ np.linalg.lstsq(X, truth)[0] - truth) ** 2))


def present(numbers: Numbers, report: Report) -> None:
    errors: dict[str, dict] = {}
    for label in labels_in(numbers, "error"):
        name, members = label.split("/")
        errors.setdefault(name, {})[int(members)] = mean_of(numbers[f"{label}/error"])
    _tabulate(errors, report)
    _draw(errors, numbers, report)


def _tabulate(errors: dict[str, dict], report: Report) -> None:
    rows, distances = [], []
    for members in errors["best fit"]:
        rows.append([members])
        for name, by_size in errors.items():
            ours, theirs = by_size[members], REFERENCE[name][SIZES.index(members)]
            rows[-1].append(f"{ours} ({theirs:.3g})")
            # The reference has as many realizations as we have, and so as large an error.
            # An exact fit has none, and is judged by the last digit that was printed.
            error = max(np.sqrt(2) * ours.error, 1e-4)
            distances.append(abs(ours.value - theirs) / error)
    report.table(
        "Sakov and Oke (2008), figure 1: error, ours (independent reproduction)",
        ["Members", *errors],
        rows,
    )
    report.target(
        "every advection cell is within 3 standard errors of its difference from the "
        f"reproduction (largest {np.max(distances):.1f})",
        np.max(distances) <= 3,
    )


def _draw(errors: dict[str, dict], numbers: Numbers, report: Report) -> None:
    spectra = [label.split("/") for label in labels_in(numbers, "spectrum")]
    sizes = list(dict.fromkeys(members for _, members in spectra))
    with report.figure("sakov-oke-1-2", 1, 1 + len(sizes), (12, 3.6)) as [[left, *right]]:
        for name, by_size in errors.items():
            values, bars = zip(*by_size.values(), strict=True)
            style = STYLES.get(name, {"color": "0.6"})
            left.errorbar(list(by_size), values, bars, marker=".", label=name, **style)
        left.set(xlabel="members", ylabel="error", title="Figure 1")
        left.legend()
        for name, members in spectra:
            axes = right[sizes.index(members)]
            spectrum = numbers[f"{name}/{members}/spectrum"].mean(axis=0)
            axes.plot(1 + np.arange(len(spectrum)), spectrum, **STYLES[name])
            axes.set(xlabel="mode", ylabel="singular value over the largest")
            axes.set_title(f"Figure 2: {members} members")
