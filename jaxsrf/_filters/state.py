"""What a filter carries from cycle to cycle, and whether it is sound."""

import dataclasses
import itertools
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.ensembles import Augmented, Ensemble, place_names
from .._base.inputs import concrete, warn
from .._base.space import View, in_view
from .._base.status import Failure, Place, Status

_COLLAPSED = 1e-4  # of the first spread, which is what 10⁸ even observations would leave


@final
class EnsembleBelief(eqx.Module):
    """The belief of an `EnsembleFilter`: its members, and what its parts carry."""

    ensemble: Ensemble
    inflation: Any = None
    quality_control: Any = None
    model_noise: Any = None
    iteration: Any = None
    localization: Any = None
    #: For a smoother, the last few analyses, oldest first.
    earlier: Ensemble | None = None
    cause: Any = eqx.field(default_factory=lambda: np.zeros((), np.int32))
    place: Place | None = None
    #: For an iterative smoother, the members at its window's start, and the times since.
    window: Any = None
    correction: Any = None

    @property
    def failure(self) -> Failure:
        """Its cause and place, as a filter reports them."""
        return Failure(self.cause != 0, self.cause, self.place)

    def requiring(self, condition: Any, cause: Any, place: Place | None = None) -> Self:
        """With this cause of failure, unless the condition holds or it has one already."""
        _, cause, place = self.failure.unless(condition, cause, place)
        return dataclasses.replace(self, cause=cause, place=place)


@final
class FilterState(eqx.Module):
    """Everything needed to go on exactly as an unbroken run would.

    Attributes:
        time: in float64 if JAX's 64-bit mode is on, whatever the ensemble's dtype.
        cycle: the number of analyses so far.
        forecasts: the number of forecasts since the last analysis.
        key: the root of all randomness, or None.
        status: whether the filter is sound.
        belief: the filter's own, valid at `time`. Its floats are NaN after a failure.
        example: if the belief has no ensemble, one first member, to check arguments by.
    """

    time: Float[Array, ""]
    cycle: Int[Array, ""]
    forecasts: Int[Array, ""]
    key: PRNGKeyArray | None
    status: Status
    belief: Any
    example: Ensemble | None = None

    @property
    def ensemble(self) -> Ensemble | None:
        """The whole members, if the belief has them."""
        return getattr(self.belief, "ensemble", None)

    @property
    def inflation(self) -> Any:
        """What the inflation carries, such as adaptive factors."""
        return getattr(self.belief, "inflation", None)

    @property
    def strikes(self) -> Any:
        """What quality control carries: for `Reject`, each column's recent failures."""
        return getattr(self.belief, "quality_control", None)

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in these fields."""
        return dataclasses.replace(self, **fields)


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
