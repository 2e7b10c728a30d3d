"""What a lone run, outside `jit`, warns of once it has ended."""

import itertools

import jax
import numpy as np

from .._inputs.arrays import concrete
from .._inputs.warning import warn
from .._states.ensembles import Augmented
from .._states.naming import place_names
from .._states.view import View, in_view
from .state import FilterState

_COLLAPSED = 1e-4  # of the first spread, which is what 10⁸ even observations would leave


class FilterWarning(UserWarning):
    """A filter has failed, or its result cannot be trusted."""


def warn_if_failed(
    view: View | None, end: FilterState, start: FilterState | None = None
) -> None:
    """Warn of a failure that is known, unless it came before `start`."""
    ok = concrete(end.status.ok)
    if ok is None or ok.ndim or ok or not (start is None or concrete(start.status.ok)):
        return
    place, name = end.status.place, ""
    if place is not None and place.variable >= 0 and end.ensemble is not None:
        names = place_names(in_view(view, end.ensemble))
        name = next(itertools.islice(names, int(place.variable), None))
        name = f" Variable {place.variable} is {name}."
    warn(
        f"The filter {end.status}.{name} Its estimates are NaN from there on.",
        FilterWarning,
    )


def warn_of_faults(view: View | None, end: FilterState, start: FilterState) -> None:
    """After a run: warn of a failure, or of a constant that has lost its spread."""
    warn_if_failed(view, end)
    if not (isinstance(end.ensemble, Augmented) and isinstance(start.ensemble, Augmented)):
        return
    leaves = jax.tree.leaves_with_path(end.ensemble.constants)
    for (path, leaf), first in zip(
        leaves, jax.tree.leaves(start.ensemble.constants), strict=True
    ):
        now, before = concrete(leaf), concrete(first)
        if now is None or before is None:
            return
        if np.any(np.ptp(now, axis=0) < _COLLAPSED * np.ptp(before, axis=0)):
            warn(
                f"The spread of constants{jax.tree_util.keystr(path)} has collapsed, from "
                f"{before.std(axis=0).min():.2g} to {now.std(axis=0).min():.2g}, so it has "
                "stopped learning and is less sure than that. Inflate the constants too, "
                "as in inflation=Augmented(1.02, 1.02), or give them model_noise.",
                FilterWarning,
            )
