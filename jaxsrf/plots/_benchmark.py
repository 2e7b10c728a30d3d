"""A benchmark as a row of panels, one for each experiment."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._studies.benchmark import Benchmark, BenchmarkCell
from ._canvas import BLUE, VERMILION, as_axes, check_kind, legend_above, matplotlib, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RANGE = 5  # scores that span more than this factor get a logarithmic axis


def benchmark(
    result: Benchmark, score: str | None = None, *, ax: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Draw each cell's mean and 95% interval. Where some diverged, it gives their share.

    Args:
        result: what `srf.benchmark` returned.
        score: any scalar score; by default the error, or for a `Record` the likelihood.
        ax: where to draw: one axes for each experiment.
    """
    check_kind(result, Benchmark, "result", "what srf.benchmark returned")
    result._table(score)  # which checks the score
    count = len(result.experiments)
    rows = list(dict.fromkeys((cell.filter, cell.members) for cell in result.cells))
    if ax is None:
        size = 2.2 + 2.4 * count, 1.3 + 0.26 * len(rows)
        ax = matplotlib("pyplot").subplots(1, count, figsize=size, layout="constrained")[1]
    panels = [as_axes(each) for each in np.ravel(np.array(ax, object))]
    if len(panels) != count:
        raise ValueError(f"ax holds {len(panels)} axes, but there are {count} experiments.")
    labels = [plain(name) + f" ({size})" * bool(size) for name, size in rows]
    for panel, name in zip(panels, result.experiments, strict=True):
        _draw(panel, [cell for cell in result.cells if cell.experiment == name], score)
        panel.set_title(plain(name), fontsize="medium", loc="left")
        panel.set_yticks(
            range(len(rows)), labels if panel is panels[0] else [""] * len(rows)
        )
    panels[0].set_ylabel("filter (members)")
    if any(cell.study.diverged.any() for cell in result.cells):
        panels[-1].plot([], "o", color=VERMILION, mfc="white", label="some diverged")
        legend_above(panels[-1])
    return panels


def _draw(ax: "Axes", cells: list[BenchmarkCell], score: str | None) -> None:
    estimates = [cell.estimate(score) for cell in cells]
    for row, (cell, (mean, _, low, high)) in enumerate(zip(cells, estimates, strict=True)):
        lost = cell.study.diverged.mean()
        colour = VERMILION if lost else BLUE
        ax.plot([low, high], [row, row], color=colour, lw=1.2)
        ax.plot(mean, row, "o", ms=4.5, color=colour, mfc="white" if lost else colour)
        if lost:
            ax.text(
                1.02, row, f"{100 * lost:.3g}%", color=colour, fontsize="small",
                va="center", transform=ax.get_yaxis_transform(),
            )  # fmt: skip
    groups = itertools.groupby(enumerate(cells), lambda pair: pair[1].filter)
    for band in [[row for row, _ in group] for _, group in groups][::2]:
        ax.axhspan(band[0] - 0.5, band[-1] + 0.5, color="#F0F0F0", lw=0, zorder=0)
    means = np.array([mean for mean, *_ in estimates if np.isfinite(mean)])
    if len(means) and 0 < _LOG_RANGE * means.min() < means.max():
        ticker: Any = matplotlib("ticker")
        ax.set_xscale("log")
        ax.set_xlim(means.min() / 1.4, means.max() * 1.4)
        steps = (1, 2, 5) if means.max() < 100 * means.min() else (1,)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_ylim(len(cells) - 0.5, -0.5)
    ax.set_xlabel(plain(score or cells[0].study._main_score))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#DDDDDD", lw=0.6)
    ax.set_axisbelow(True)
