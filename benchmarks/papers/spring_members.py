"""Single runs on the spring, member by member, and a bias that is known exactly.

Livings (2005), figures 5.1 to 5.8 and appendices C and D; Livings, Dance and Nichols
(2006), figures 1 and 2.
"""

import equinox as eqx
import jax
import numpy as np

import jaxsrf as srf

from . import SEED
from .filters import LIVINGS
from .report import Numbers, Report, labels_in
from .spring import COORDINATES, NETWORKS

_TIMES = 0.01 * np.arange(1, 601)
_CASES = [f"{network}/{members}" for network in NETWORKS for members in (10, 50)]
_CHAPTERS = {"one-sided ETKF": "5", "EAKF": "C"}
_LATER_FIGURES = {"one-sided ETKF/perfect/10": 1, "symmetric ETKF/perfect/10": 2}
_EXAMPLE_MEMBERS = 10


def measure(quick: bool) -> Numbers:
    labels = [f"{name}/{case}" for name in _CHAPTERS for case in _CASES]
    numbers: Numbers = {"appendix D": _example_bias(_EXAMPLE_MEMBERS)}
    for label in labels[:1] if quick else dict.fromkeys([*labels, *_LATER_FIGURES]):
        name, network, members = label.split("/")
        run = _run(LIVINGS[name], NETWORKS[network], int(members))
        numbers |= {f"{label}/{field}": value for field, value in run.items()}
    return numbers


def _run(transform: srf.AbstractTransform, perfect: bool, members: int) -> Numbers:
    """A run that stops every 0.01, with its observations missing between the analyses."""
    model = srf.ODEModel(srf.models.swinging_spring(), steps=1)
    twin = srf.experiments.swinging_spring(perfect=perfect, model=model)
    analysed = np.isin(_TIMES.round(2), np.round(twin.times, 2))
    draw = eqx.tree_at(lambda t: t.times, twin, _TIMES).simulate(
        jax.random.key(SEED), members
    )
    values = np.where(analysed[:, None], draw.data.values, np.nan)
    run = srf.run_filter(
        srf.EnsembleFilter(model, transform),
        draw.ensemble,
        srf.Observations(_TIMES, values, twin.R, twin.observe),
        t0=0.0,
        key=draw.key,
        save=srf.Save(ensembles=True, innovations=False),
    )
    truth = np.asarray(draw.truth)
    return {
        "members": np.asarray(run.ensembles) - truth[:, None],
        "observations": values - truth[:, : values.shape[1]],
        "deviations": np.sqrt(np.ravel(twin.R)),
    }


def _example_bias(members: int) -> float:
    """The length of the mean of the scaled analysis anomalies, which should be zero."""
    scale = np.sqrt(members - 1)
    prior = scale * np.eye(members, members + 2)
    # Observing the mean itself leaves the analysis state there, so any shift is bias.
    posterior = srf.analysis(prior, prior.mean(axis=0), 1.0, LIVINGS["one-sided ETKF"])
    return np.linalg.norm(np.mean(posterior - prior, axis=0)) / scale


def distinct_values(numbers: Numbers, label: str) -> int:
    """The most distinct values that an observed coordinate has just after an analysis."""
    observations = numbers[f"{label}/observations"]
    members = numbers[f"{label}/members"][~np.isnan(observations[:, 0])]
    values = np.sort(members[..., : observations.shape[1]], axis=1)
    apart = np.diff(values, axis=1) > 1e-7 * np.ptp(values, axis=1, keepdims=True)
    return int(1 + apart.sum(axis=1).max())


def present(numbers: Numbers, report: Report) -> None:
    labels, rows = labels_in(numbers, "members"), []
    for label in labels:
        name, network, members = label.split("/")
        p = numbers[f"{label}/observations"].shape[1]
        published = p + 1 if name == "one-sided ETKF" else int(members)
        rows.append([name, network, members, distinct_values(numbers, label), published])
    report.table(
        "Livings (2005), figures 5.1 to 5.8 and C.1 to C.8: distinct values of an observed "
        "coordinate after an analysis",
        ["Filter", "Observations", "Members", "Ours", "Published"],
        rows,
    )
    report.target(
        "the one-sided ETKF leaves p + 1 distinct values, and the unbiased filters all",
        all(ours == published for *_, ours, published in rows),
    )
    m, ours = _EXAMPLE_MEMBERS, numbers["appendix D"]
    exact = np.sqrt(m - 1) / (np.sqrt(2) * m)
    report.table(
        "Livings (2005), appendix D: bias of the scaled anomalies",
        ["Members", "Ours", "Published"],
        [[m, f"{ours:.6f}", f"{exact:.6f}"]],
    )
    report.target(
        "appendix D's bias is √(m − 1)/(√2 m) to 1e-10", abs(ours - exact) < 1e-10
    )
    for name, chapter in _CHAPTERS.items():
        for index, case in enumerate(_CASES):
            if f"{name}/{case}" in labels:
                _draw_thesis(numbers, f"{name}/{case}", chapter, 2 * index + 1, report)
    _draw_later_paper(numbers, [x for x in _LATER_FIGURES if x in labels], report)


def _draw_band(axes, members: np.ndarray) -> None:
    mean, deviation = members.mean(axis=1), members.std(axis=1, ddof=1)
    axes.fill_between(_TIMES, mean - deviation, mean + deviation, alpha=0.3, linewidth=0)
    axes.plot(_TIMES, mean, linewidth=1)
    axes.axhline(0, color="black", linewidth=0.6)


def _draw_thesis(
    numbers: Numbers, label: str, chapter: str, figure: int, report: Report
) -> None:
    members, observations = numbers[f"{label}/members"], numbers[f"{label}/observations"]
    name = f"livings-{chapter}-{figure}-{chapter}-{figure + 1}".lower()
    with report.figure(name, 4, 2, (10, 6), sharex=True, sharey="row") as grid:
        for i, (left, right) in enumerate(grid):
            left.plot(_TIMES, members[..., i], linewidth=0.6)
            left.set_ylabel(f"{COORDINATES[i]} − truth")
            _draw_band(right, members[..., i])
        for i, deviation in enumerate(numbers[f"{label}/deviations"]):
            for axes in grid[i]:
                style = {"fmt": "none", "color": "0.75", "linewidth": 0.6, "zorder": 0}
                axes.errorbar(_TIMES, observations[:, i], deviation, **style)
        title = "{}, {} observations, {} members".format(*label.split("/"))
        grid[0, 0].set_title(f"Figure {chapter}.{figure}: {title}", fontsize="medium")
        grid[0, 1].set_title(
            f"Figure {chapter}.{figure + 1}: their mean ± deviation", fontsize="medium"
        )
        for axes in grid[-1]:
            axes.set_xlabel("time")


def _draw_later_paper(numbers: Numbers, labels: list[str], report: Report) -> None:
    name = "livings-dance-nichols-1-2"
    with report.figure(name, 2, len(labels), (10, 4), sharex=True, sharey="row") as grid:
        for label, column in zip(labels, grid.T, strict=True):
            for axes, i in zip(column, (0, 2), strict=True):
                _draw_band(axes, numbers[f"{label}/members"][..., i])
                axes.set_ylabel(f"{COORDINATES[i]} − truth")
            column[0].set_title(f"Figure {_LATER_FIGURES[label]}: {label.split('/')[0]}")
            column[-1].set_xlabel("time")
        grid[0, 0].figure.suptitle("The ensemble's mean ± its standard deviation")
