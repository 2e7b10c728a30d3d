"""Figures of a calibration, and of a tuning."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._drivers.calibration.fit import Fit
from .._drivers.tuning.result import Tuned
from ._canvas import BLUE, GREY, SERIES, VERMILION, as_axes, check_kind, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_KIND = "what srf.calibrate returned"


def misfit(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the misfit after each round, beside the value of 1 that R expects."""
    check_kind(fit, Fit, "fit", _KIND)
    fit.samples()
    ax = as_axes(ax)
    ax.semilogy(np.asarray(fit.misfit), "o-", color=BLUE, markersize=4)
    ax.axhline(1, color=GREY, ls=":")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="round", ylabel="χ² for each observation")
    return ax


def posterior(fit: Fit, parameter: str | int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw histograms of one parameter's prior and posterior, each to the same height.

    Args:
        fit: what `srf.calibrate` returned.
        parameter: one of `fit.labels()`, or its position.
        ax: where to draw.
    """
    check_kind(fit, Fit, "fit", _KIND)
    labels = fit.labels()
    if parameter not in (*labels, *range(len(labels))):
        raise ValueError(
            f"parameter is {parameter!r}, but must be a position below {len(labels)} or a "
            f"name, such as {', '.join(labels[:8])}."
        )
    column = labels.index(parameter) if isinstance(parameter, str) else parameter
    ax = as_axes(ax, (4.5, 3.0))
    for name, colour, alpha in ("prior", GREY, 0.3), ("posterior", BLUE, 0.8):
        values = fit.samples(prior=name == "prior")[:, column]
        counts, edges = np.histogram(values[np.isfinite(values)], "sqrt")
        ax.stairs(
            counts / counts.max(initial=1),
            edges,
            fill=True,
            color=colour,
            alpha=alpha,
            label=name,
        )
    ax.set(xlabel=plain(labels[column]), yticks=[])
    legend_above(ax)
    return ax


def predictions(
    fit: Fit,
    x: Any = None,
    rows: Any = slice(None),
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw observations with the posterior's median and predictive band.

    Args:
        fit: what `srf.calibrate` returned.
        x: the time or place of each that is drawn; by default its position.
        rows: which to draw, as an index into `obs`, such as those of one quantity.
        level: the probability that the band holds a measurement.
        ax: where to draw.
    """
    check_kind(fit, Fit, "fit", _KIND)
    band, obs = fit.band(level)[:, rows], np.asarray(fit.obs)[rows]
    x = np.arange(len(fit.obs))[rows] if x is None else np.asarray(x)
    if x.shape != obs.shape:
        raise ValueError(f"x has shape {x.shape}, but the observations have {obs.shape}.")
    median = np.median(np.asarray(fit.predicted)[~np.asarray(fit.failed)], axis=0)[rows]
    ax, order = as_axes(ax), np.argsort(x, stable=True)
    ax.fill_between(
        x[order],
        *band[:, order],
        color=BLUE,
        alpha=0.2,
        lw=0,
        label=f"{level * 100:g}% band",
    )
    ax.plot(x[order], median[order], color=BLUE, label="median")
    ax.plot(x, obs, ".", color="black", markersize=4, label="observed")
    legend_above(ax)
    return ax


def tuning_history(
    tuned: Tuned, leaf: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw a tuned leaf, or the loss, at each step. Skipped steps are marked.

    Args:
        tuned: what `srf.tune` returned.
        leaf: a leaf's path, such as "inflation.factor", or "loss". By default the first
            leaf. An array has a line for each entry.
        ax: where to draw.
    """
    check_kind(tuned, Tuned, "tuned", "what srf.tune returned")
    history = tuned.history
    known = {**history.values, "loss": history.loss}
    leaf = next(iter(known)) if leaf is None else leaf
    if leaf not in known:
        raise ValueError(f"leaf is {leaf!r}, but must be one of {list(known)}.")
    ax = as_axes(ax)
    lines = np.reshape(known[leaf], (len(known[leaf]), -1)).T
    steps = np.arange(lines.shape[1])
    if 1 < len(lines) <= len(SERIES):
        entries = np.ndindex(np.shape(known[leaf])[1:])
        for line, entry, colour in zip(lines, entries, SERIES, strict=False):
            ax.plot(steps, line, color=colour, label=f"entry {list(entry)}")
    else:
        ax.plot(steps, lines.T, color=BLUE, alpha=1 if len(lines) == 1 else 0.45)
    if len(lines) == 1 and tuned.improved and leaf in tuned.values:
        # It differs from the last step by averaging, and by any margin against divergence.
        ax.axhline(tuned.values[leaf].item(), color=GREY, ls=":", label="result")
    if (skipped := np.flatnonzero(history.skipped)).size:
        # On the floor of the axes, since a skipped step may have no finite loss.
        ax.plot(
            skipped, np.full(skipped.size, 0.03), "x", color=VERMILION, label="skipped",
            transform=ax.get_xaxis_transform(),
        )  # fmt: skip
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel=plain(leaf))
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax
