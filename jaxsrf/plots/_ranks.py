"""The rank histogram."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.arrays import as_floats
from .._studies.study import Study
from ._canvas import BLUE, as_axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rank_histogram(
    ranks: Study | Any, name: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw how often the truth has each rank among the members.

    It is flat for a calibrated ensemble, cupped if the spread is too small, domed if it is
    too large, and sloped under a bias.

    Args:
        ranks: a study with the statistic `diagnostics.truth_rank`, or a count or share for
            each rank.
        name: that statistic's name, if the study has several of its shape.
        ax: where to draw.
    """
    if isinstance(ranks, Study):
        ranks = _of_study(ranks, name)
    counts = np.asarray(as_floats(ranks, "ranks"))
    if counts.ndim != 1 or not (np.all(counts >= 0) and counts.sum() > 0):
        raise ValueError(
            "ranks must be a study, or one count for each rank, none negative and not all "
            f"zero, but is {np.array2string(counts, threshold=6)}."
        )
    ax = as_axes(ax, (5.5, 3.4))
    ax.bar(np.arange(len(counts)), counts / counts.sum(), width=0.9, color=BLUE)
    ax.axhline(1 / len(counts), color="black", ls="--", lw=1, label="calibrated")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank (members below)", ylabel="share")
    legend_above(ax)
    return ax


def _of_study(study: Study, name: str | None) -> np.ndarray:
    fitting = [
        k for k, x in study.statistics.items() if x.shape[1:] == (study.members + 1,)
    ]
    if not fitting:
        raise ValueError(
            "The study kept no ranks. Run monte_carlo with "
            'statistics={"rank": srf.diagnostics.truth_rank}.'
        )
    if name not in fitting and (name is not None or len(fitting) > 1):
        raise ValueError(f"name is {name!r}, but must be one of {fitting}.")
    if study.diverged.all():
        raise ValueError("Every realization diverged, so the study has no ranks to draw.")
    return np.asarray(study.estimate(name or fitting[0]).mean)
