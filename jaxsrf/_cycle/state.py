"""What a filter carries from cycle to cycle, and whether it is sound."""

import dataclasses
import enum
from operator import itemgetter
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._compute.loops import select
from .._inputs.arrays import concrete
from .._states.ensembles import Ensemble, as_arrays, cast_like
from .._states.place import Place


class Cause(enum.IntEnum):
    """Why a filter failed. Checkpoints store these numbers."""

    NONE = 0
    INVALID_INPUT = 1
    SOLVER = 2
    FORECAST = 3
    ANALYSIS = 4
    TRUTH = 5
    PREDICTION = 6
    BOUNDS = 7
    PRECISION = 8


_EXPLANATIONS = {
    Cause.INVALID_INPUT: "a member, time, observation, R or parameter was not valid",
    Cause.SOLVER: "the model's solver failed, stopped at an event or ran out of steps",
    Cause.FORECAST: "the forecast was not finite",
    Cause.TRUTH: "the twin's truth was not finite, so its own model is at fault",
    Cause.ANALYSIS: "the analysis was not finite; R may be too small beside the spread",
    Cause.PREDICTION: "observe gave a prediction that was not finite",
    Cause.BOUNDS: "a member left its bounds, or lay far nearer to one than the rest; for a "
    "quantity that reaches its bound, use Clip",
    Cause.PRECISION: "rounding would decide the analysis, since an observation is too "
    "accurate for the members' digits or too far from them; check it and R, or use float64",
}


class Failure(NamedTuple):
    """What a filter reports of its belief.

    Attributes:
        failed: whether it can no longer be trusted.
        cause: one of `Status.cause`. With 0, the stage that it failed in is the cause.
        place: where, if the filter knows.
    """

    failed: Bool[Array, ""]
    cause: Int[Array, ""] | int = 0
    place: Place | None = None


def first_cause(earlier: Any, condition: Any, cause: Any) -> Int[Array, ""]:
    """The earlier cause if there is one, or else `cause` unless the condition holds."""
    return jnp.where((earlier != 0) | condition, earlier, jnp.int32(cause))


def _first_place(keep: Any, earlier: Place | None, place: Place | None) -> Place | None:
    if earlier is None or place is None:
        return earlier
    return select(keep, earlier, cast_like(as_arrays(place), earlier, "A place"))


@final
class Status(eqx.Module):
    """Whether a filter is sound and, if not, when, why and where it first failed.

    Attributes:
        cause: 0 while sound; 1 for invalid input, 2 for the solver, 3 for a forecast that
            blew up, 4 for the analysis, 5 for a twin's truth, 6 for `observe`, 7 for the
            bounds and 8 for too few digits. `print(status)` says it in words.
        cycle: the cycle of the failure, counted from 0, or -1.
        place: the member, variable or observation at fault. A study keeps none.
    """

    cause: Int[Array, "*batch"]
    cycle: Int[Array, "*batch"]
    place: Place | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True if nothing has failed."""
        return self.cause == Cause.NONE.value

    def _require(
        self, condition: Any, cause: Any, cycle: Array, place: Place | None = None
    ) -> "Status":
        """Record a failure unless `condition` holds or an earlier one is on record."""
        keep = ~self.ok | condition
        return Status(
            first_cause(self.cause, condition, cause),
            jnp.where(keep, self.cycle, cycle),
            _first_place(keep, self.place, place),
        )

    def _then(self, later: "Status") -> "Status":
        """This status or, if it is sound, the later one."""
        return self._require(later.ok, later.cause, later.cycle, later.place)

    def __str__(self) -> str:
        if not eqx.is_array(self.cause) or concrete(self.cause) is None:
            return eqx.tree_pformat(self)
        status, lines = jax.tree.map(np.ravel, self), []
        for cause, explanation in _EXPLANATIONS.items():
            if not (hit := np.flatnonzero(status.cause == cause)).size:
                continue
            first = jax.tree.map(itemgetter(hit[status.cycle[hit].argmin()]), status)
            share = f"{len(hit)} of {len(status.cause)} failed, first"
            where = f" ({first.place})" if str(first.place or "") else ""
            lines.append(
                f"{share if np.ndim(self.cause) else 'failed'} at cycle {first.cycle}"
                f"{where}: {explanation}"
            )
        return "\n".join(lines) or "ok"

    def __repr__(self) -> str:
        return str(self)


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

    def requiring(self, condition: Any, cause: Any, place: Place | None = None) -> Self:
        """With this cause of failure, unless the condition holds or it has one already."""
        return dataclasses.replace(
            self,
            cause=first_cause(self.cause, condition, cause),
            place=_first_place((self.cause != 0) | condition, self.place, place),
        )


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
    example: Ensemble | None

    def __init__(
        self,
        ensemble: Ensemble = None,
        time: Any = None,
        cycle: Any = None,
        forecasts: Any = None,
        key: PRNGKeyArray | None = None,
        status: Any = None,
        inflation: Any = None,
        strikes: Any = None,
        belief: Any = None,
        example: Ensemble | None = None,
    ) -> None:
        given = {"ensemble": ensemble, "inflation": inflation, "quality_control": strikes}
        if given := {name: value for name, value in given.items() if value is not None}:
            belief = dataclasses.replace(belief or EnsembleBelief(None), **given)
        self.time, self.cycle, self.forecasts, self.key = time, cycle, forecasts, key
        self.status, self.belief, self.example = status, belief, example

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

    def _replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)
