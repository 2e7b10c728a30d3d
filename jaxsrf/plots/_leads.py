"""A hindcast's score against the lead."""

from typing import TYPE_CHECKING

import numpy as np

from .._runs.hindcast_results import Hindcast
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    as_axes,
    check_kind,
    legend_above,
    matplotlib,
    plain,
)
from ._variables import find

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "nse": "NSE",
    "coverage": "coverage",
}
_STYLES = (BLUE, "o-"), (ORANGE, "s--"), (GREY, "^:")


def scores_by_lead(
    result: Hindcast,
    score: str = "rmse",
    column: int | str = 0,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one column's "rmse", "crps", "nse" or "coverage", beside the two baselines."""
    check_kind(result, Hindcast, "result", "what srf.hindcast returned")
    if score not in _NAMES:
        raise ValueError(f"score is {score!r}, but must be one of {list(_NAMES)}.")
    names = result.names or [f"observation {j}" for j in range(result.rmse.shape[-1])]
    j, ax = find(column, names, "column"), as_axes(ax, (4.5, 3.4))
    for (source, scores), (colour, style) in zip(
        result.by_source.items(), _STYLES, strict=True
    ):
        if not np.isnan(values := np.asarray(getattr(scores, score))[:, j]).all():
            ax.plot(result.leads, values, style, color=colour, ms=4, label=source)
    if score == "coverage":
        ax.axhline(result.band, color="black", lw=1, label="nominal")
    ax.xaxis.set_major_locator(
        matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1)
    )
    ax.set_xlabel("lead (rows)")
    ax.set_ylabel(plain(f"{_NAMES[score]}, {names[j]}"))
    legend_above(ax)
    return ax
