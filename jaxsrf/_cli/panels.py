"""The figure of `jaxsrf assimilate`: a panel for each variable, or the state as a field."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._states.ensembles import dynamic_part
from ..plots._variables import direct_observations, side_by_side
from .estimates import Estimates
from .output import figure_at

_MOST_OF_A_KIND = 8
_MOST_IN_ONE_COLUMN = 4

Panel = Callable[..., Any]


def save_panels(path: Path, estimates: Estimates) -> None:
    """Draw the state, any columns that no variable shows, and the estimated constants."""
    run, data, names, size = estimates.run, estimates.data, estimates.names, estimates.size
    variable = functools.partial(
        plots.estimate, run, data=data, truth=estimates.truth, names=names
    )
    if size <= _MOST_OF_A_KIND:
        panels: list[Panel] = [functools.partial(variable, i) for i in range(size)]
        panels += _indirect_columns(estimates)
    else:
        panels = _fields(estimates)
    constants = range(size, len(names))[:_MOST_OF_A_KIND]
    panels += [functools.partial(variable, i) for i in constants]

    across = 1 if len(panels) <= _MOST_IN_ONE_COLUMN else 2
    down = -(-len(panels) // across)
    with figure_at(path, 4.5 + 4 * across, 0.9 + 2 * down) as figure:
        first = None
        for index, draw in enumerate(panels):
            ax = draw(ax=figure.add_subplot(down, across, index + 1, sharex=first))
            first = first or ax
            if index < len(panels) - across:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=False)
                ax.xaxis.offsetText.set_visible(False)


def _fields(estimates: Estimates) -> list[Panel]:
    run, data, truth = estimates.run, estimates.data, estimates.truth
    mean, spread = (side_by_side(dynamic_part(x)) for x in (run.mean, run.spread))
    return [
        functools.partial(plots.field, mean, data=data, name="estimate"),
        functools.partial(plots.field, spread, data=data, name="deviation"),
        functools.partial(plots.error_and_spread, run, truth, data=data),
    ]


def _indirect_columns(estimates: Estimates) -> list[Panel]:
    """Panels for the columns that measure a function of the state."""
    run, data, size = estimates.run, estimates.data, estimates.size
    shown = [direct_observations(data, i, size).any(axis=0) for i in range(size)]
    columns = np.flatnonzero(~np.any(shown, axis=0))[:_MOST_OF_A_KIND].tolist()
    return [
        functools.partial(plots.estimate, run, data=data, observation=j) for j in columns
    ]
