"""Whether a filter is sound and, if not, when, why and where it failed."""

import enum
from operator import itemgetter
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .ensembles import as_arrays, cast_like
from .inputs import concrete, widest_float
from .loops import select


@final
class Place(eqx.Module):
    """The place of a failure. An index that is unknown, or does not apply, is -1.

    Attributes:
        member: counted from 0.
        variable: an index into the flattened view.
        observation: a column of the record.
        value: what that member held or predicted there, if both are known.
    """

    member: Any = -1
    variable: Any = -1
    observation: Any = -1
    value: Any = 0.0

    @classmethod
    def unknown(cls) -> Self:
        """No place, as arrays that a loop can carry."""
        none = jnp.int32(-1)
        return cls(none, none, none, jnp.zeros((), widest_float()))

    @classmethod
    def of(
        cls,
        bad: Bool[Array, " columns"],
        blame: Float[Array, "members columns"],
        values: Float[Array, "members columns"],
        kind: str = "variable",
    ) -> Self:
        """The first bad column, and the member whose blame there is NaN or else largest."""
        if not bad.size:
            return cls()
        column = bad.argmax()
        member = abs(blame[:, column]).argmax()
        return cls(
            member, value=lax.stop_gradient(values[member, column]), **{kind: column}
        )

    def __str__(self) -> str:
        if concrete(self.member) is None or jnp.ndim(self.member):
            return repr(self)
        indices = {
            name: getattr(self, name) for name in ("member", "variable", "observation")
        }
        parts = [f"{name} {index}" for name, index in indices.items() if index >= 0]
        has_value = self.member >= 0 and len(parts) > 1
        return ", ".join(parts + [f"value {float(self.value):.7g}"] * bool(has_value))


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
    INCOMPLETE = 9
    COLLAPSE = 10


EXPLANATIONS = {
    Cause.INVALID_INPUT: "a member, time, observation, R or parameter was not valid",
    Cause.SOLVER: "the model's solver failed, stopped at an event or ran out of steps; its "
    "step may be too long to be stable, or an Input may have ended",
    Cause.FORECAST: "the forecast was not finite",
    Cause.TRUTH: "the twin's truth was not finite, so its own model is at fault",
    Cause.ANALYSIS: "the analysis was not finite; R may be too small beside the spread",
    Cause.PREDICTION: "observe gave a prediction that was not finite",
    Cause.BOUNDS: "a member left its bounds, or lay far nearer to one than the rest; for a "
    "quantity that reaches its bound, use Clip",
    Cause.PRECISION: "rounding would decide the analysis, since an observation is too "
    "accurate for the members' digits or too far from them; check it and R, or use float64",
    Cause.INCOMPLETE: "an iteration did not converge, or a cap left out observations that "
    "count; raise iterations or neighbours",
    Cause.COLLAPSE: "one particle took all the weight; use more members, more noise or an "
    "EnsembleFilter",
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

    def unless(self, condition: Any, cause: Any, place: Place | None = None) -> "Failure":
        """This failure or, if there is none and `condition` is false, one of that cause."""
        return Failure(
            self.failed | jnp.logical_not(condition),
            first_cause(self.cause, condition, cause),
            _first_place((self.cause != 0) | condition, self.place, place),
        )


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
            bounds, 8 for too few digits, 9 for an iteration or a cap that fell short, and
            10 for particles that collapsed. `print(status)` says it in words.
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

    def requiring(
        self, condition: Any, cause: Any, cycle: Array, place: Place | None = None
    ) -> "Status":
        """Record a failure unless `condition` holds or an earlier one is on record."""
        keep = ~self.ok | condition
        return Status(
            first_cause(self.cause, condition, cause),
            jnp.where(keep, self.cycle, cycle),
            _first_place(keep, self.place, place),
        )

    def then(self, later: "Status") -> "Status":
        """This status or, if it is sound, the later one."""
        return self.requiring(later.ok, later.cause, later.cycle, later.place)

    def __str__(self) -> str:
        if not eqx.is_array(self.cause) or concrete(self.cause) is None:
            return eqx.tree_pformat(self)
        status, lines = jax.tree.map(np.ravel, self), []
        for cause, explanation in EXPLANATIONS.items():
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
