"""The one source of observations: a record's or a twin's rows, cut into cycles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._base.ensembles import Ensemble, Layout, State, blanked, repeated
from .._base.inputs import concrete
from .._base.loops import select
from .._base.model import Model, advance_member, check_inputs_cover
from .._base.parameters import replaced
from .._base.random import Stream, fold
from .._base.space import View, in_view
from .._base.status import Cause
from .._base.times import as_times, times_from
from .._observations.errors import errors_of
from .._observations.observation import Observation
from .._observations.operators import (
    PerTime,
    add_error,
    at_row,
    check_operator,
    operator_at,
    predict,
)
from .._observations.record import Observations, cast_record
from . import steps
from .cycle import needed
from .filter import AbstractFilter, check_can_forecast, check_localizations
from .state import FilterState

_CYCLE_COST = 32  # what a cycle costs beside its observations, in observations
_LEAST_SAVING = 2**19  # of cycles times observations, to be worth compiling a second cycle


@final
class Realization(eqx.Module):
    """A filter part of the way through its source and, in a twin, the truth beside it."""

    state: FilterState
    truth: State | None = None
    key: PRNGKeyArray | None = None
    #: What a driver keeps from one cycle to the next.
    carry: Any = None


class TruthModel(NamedTuple):
    """How a twin's truth moves on from `t0`, and how it is measured."""

    model: Model
    t0: Array
    resolved: Callable[[State], State] | None
    noise_scale: Any


class Windows(NamedTuple):
    """Analyses at chosen times, each of all rows since the last (Sakov et al. 2010).

    A row is compared with the forecast at its own time, and reaches the analysis time
    through the ensemble's covariance between the two.
    """

    ends: Any
    row_times: Any
    slots: Any  # the rows of each window, padded with -1
    last_rows: Any

    @classmethod
    def of(cls, observed: Any, analysis_times: Any, t0: Any) -> Self:
        """Sort the rows, whose exact times are `observed`, into windows."""
        times = as_times(analysis_times, "analysis_times")
        ends, observed = concrete(times), concrete(observed)
        if ends is None or observed is None:
            raise TypeError(
                "With analysis_times, neither they nor the record's times may be traced, "
                "since they fix the shapes. Close over them instead of passing them in."
            )
        # A row within rounding of an analysis time is at that time. A forecast across
        # the difference would step a map once too often.
        shortest = min(np.diff(x).min(initial=np.inf) for x in (ends, observed))
        slack = 8 * np.spacing(np.abs(ends)) + 1e-6 * np.nan_to_num(shortest, posinf=0)
        window = np.searchsorted(ends + slack, observed)
        if window[-1] == len(ends):
            row = int(np.argmax(window == len(ends)))
            raise ValueError(
                f"Row {row} of the record ({observed[row]}) comes after the last of "
                f"analysis_times ({ends[-1]}), so it would never be assimilated."
            )
        snapped = np.where(observed >= (ends - slack)[window], ends[window], observed)
        counts = np.bincount(window, minlength=len(ends))
        slots = np.full((len(ends), counts.max()), -1, np.int32)
        slots[np.arange(counts.max()) < counts[:, None]] = np.arange(len(observed))
        times = times_from(t0, times, "analysis_times")
        last_rows = counts.cumsum(dtype=np.int32) - 1
        return cls(times, snapped.astype(times.dtype), slots, last_rows)


class Quiet(NamedTuple):
    """A record is padded to its busiest cycle. These cycles fit a narrower source."""

    source: "Source"
    cycles: Bool[Array, " cycles"] | np.ndarray


@final
class Source(eqx.Module):
    """Observations as the scan reads them: checked, cast, and cut into cycles.

    Attributes:
        record: the rows. A twin's has no values, and one row of zeros in their place.
        truth_model: a twin's, which measures each row when it is reached.
        windows: None for an analysis at every row.
        allow_zero_interval: whether a cycle may have no forecast, as when the first time
            is t0.
    """

    record: Observations
    truth_model: TruthModel | None = None
    windows: Windows | None = None
    allow_zero_interval: bool = eqx.field(default=True, static=True)

    @classmethod
    def of(cls, data: Observations, members: Ensemble, view: View | None, t0: Any) -> Self:
        """The rows of a record, which must fit these members and follow `t0`."""
        record = cast_record(data, t0, Layout.of(in_view(view, members)).dtype)
        check_operator(data.observe, members, data.values.shape[1], view)
        return cls(record)

    def for_filter(
        self, filt: AbstractFilter, times: Any, t0: Any, analysis_times: Any, done: int = 0
    ) -> Self:
        """Check that a filter can take these rows after `done` cycles, and cut them up.

        `times` are those of the rows, before they were cast.
        """
        record, shape = self.record, (len(times), self.columns)
        values = record.values if self.truth_model is None else np.broadcast_to(0.0, shape)
        check_can_forecast(filt)
        check_localizations(filt, record.observe, values, done + len(times))
        if analysis_times is not None:
            if self.truth_model is not None:
                _check_among(times, analysis_times)
            self = dataclasses.replace(self, windows=Windows.of(times, analysis_times, t0))
        check_inputs_cover((filt, self.truth_model), t0, self.times[-1])
        return self

    @property
    def times(self) -> Any:
        """The time of each analysis."""
        return self.record.times if self.windows is None else self.windows.ends

    @property
    def columns(self) -> int:
        """The number of observations in a row."""
        return int(self.record.values.shape[1])

    @property
    def width(self) -> int:
        """The number of observations in one analysis."""
        return self.columns * (1 if self.windows is None else self.windows.slots.shape[1])

    def last_row(self, cycle: Any) -> Any:
        """The last row that has been read by the end of this cycle, or -1."""
        return cycle if self.windows is None else self.windows.last_rows[cycle]

    def sized(self, filt: AbstractFilter, state: FilterState) -> FilterState:
        """The state, with what its filter carries sized for these observations."""
        if self.windows is not None:
            filt.remember(state.belief, 1)  # which raises unless it can relate two times
            needed(state.ensemble, "an ensemble", "analysis_times")
        return state.replace(belief=filt.for_observations(state.belief, self.width))

    def factorized(self) -> Self:
        """Before a scan: with a constant R factorized for the columns in use."""
        record = self.record
        if isinstance(record.R, PerTime):
            return self
        used = ~jnp.isnan(record.values) & (True if record.use is None else record.use)
        return self._with(R=errors_of(record.R, used.any(axis=0)))

    def hiding_from(self, cycle: int) -> Self:
        """Without the data from this cycle on, if all realizations share them."""
        if self.truth_model is not None:
            return self
        seen = np.array(self.record.values)
        seen[int(self.last_row(cycle - 1)) + 1 :] = np.nan
        return self._with(values=jnp.asarray(seen))

    def _with(self, **fields: Any) -> Self:
        return dataclasses.replace(self, record=replaced(self.record, **fields))

    def quiet(self, filt: AbstractFilter) -> Quiet | None:
        """For a record with bursts: a source of the other cycles, if `filt` takes it."""
        if self.windows is not None:
            slots, needs = self.windows.slots, np.sum(self.windows.slots >= 0, axis=1)
            if not (size := quiet_size(needs, slots.shape[1], self.columns)):
                return None
            windows = self.windows._replace(slots=slots[:, :size])
            return Quiet(dataclasses.replace(self, windows=windows), needs <= size)
        record, values = self.record, concrete(self.record.values)
        if values is None or not values.size or filt.is_tied_to_columns:
            return None
        needs = self.width - np.argmin(np.isnan(values[:, ::-1]), axis=1)
        needs[np.isnan(values).all(axis=1)] = 0
        if not (size := quiet_size(needs, self.width)):
            return None
        # Columns can be cut off only if they pick variables, with independent errors.
        indices, R = at_row(record.observe, 0), at_row(record.R, 0)
        if not (eqx.is_array(indices) and eqx.is_array(R) and indices.ndim == 1 >= R.ndim):
            return None
        names = ["values", "observe", "use"] + ["R"] * R.ndim
        cut = jax.tree.map(lambda x: x[..., :size], {k: getattr(record, k) for k in names})
        return Quiet(self._with(**cut), needs <= size)

    def resolved(self, truth: State | None) -> State | None:
        """The truth in the form of the filter's whole state."""
        resolve = self.truth_model and self.truth_model.resolved
        return resolve(truth) if resolve else truth

    def advance(self, truth: State, key: Any, row: Array) -> tuple[State, Array]:
        """A twin's truth at a row from that at the row before, and whether it is sound."""
        assert self.truth_model is not None
        (model, t0, *_), times = self.truth_model, self.record.times
        before, t = jnp.where(row > 0, times[row - 1], t0), times[row]
        moved, solved = advance_member(
            model, truth, before, t, fold(key, Stream.MODEL, row)
        )
        moved = blanked(solved, moved)
        moved = select(t > before, moved, truth) if self.allow_zero_interval else moved
        # It must be finite wherever it was not masked before.
        old, new = (
            jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array)) for x in (truth, moved)
        )
        sound = [
            jnp.all(jnp.isnan(a) | jnp.isfinite(b)) for a, b in zip(old, new, strict=True)
        ]
        return moved, jnp.stack(sound).all()

    def measure(self, truth: State, key: Any, row: Array, view: View | None) -> Array:
        """Noisy observations of a twin's truth, in natural units."""
        assert self.truth_model is not None
        record, dtype = self.record, self.record.values.dtype
        errors, operator = (
            errors_of(at_row(record.R, row)),
            operator_at(record.observe, row),
        )
        (exact,) = predict(operator, repeated(self.resolved(truth), 1), dtype, view)
        draws = errors.draw(fold(key, Stream.OBSERVATIONS, row), len(exact), dtype)
        noise = self.truth_model.noise_scale * draws.astype(dtype)
        return add_error(operator, exact, noise * errors.deviations_at(exact))

    def read(
        self, filt: AbstractFilter, now: Realization, row: Array
    ) -> tuple[Realization, Observation]:
        """Move any truth on to a row, and give that row as the filter assumes it to be."""
        record = self.record
        if self.truth_model is None:
            return now, filt.as_assumed(record.at(row, filt.view))
        truth, sound = self.advance(now.truth, now.key, row)
        status = now.state.status.requiring(sound, Cause.TRUTH, now.state.cycle)
        values = self.measure(truth, now.key, row, filt.view)
        R, operator = at_row(record.R, row), operator_at(record.observe, row)
        now = dataclasses.replace(now, state=now.state.replace(status=status), truth=truth)
        return now, filt.as_assumed(Observation.of(values, R, operator, filt.view))

    def read_window(
        self, filt: AbstractFilter, now: Realization, cycle: Array
    ) -> tuple[Realization, Observation]:
        """Forecast through a window, and give its rows end to end, with predictions."""
        windows = self.windows
        assert windows is not None

        def visit(now: Realization, row: Array) -> tuple[Realization, Any]:
            moved, found = self.read(filt, now, row)
            now = select(row < 0, now, moved)
            t = jnp.where(row < 0, windows.ends[cycle], windows.row_times[row])
            state = steps.forecast(filt, now.state, t)
            predicted = found.predict_members(state.ensemble)
            variances = found.expecting_members(predicted).variances
            vectors = *blanked(row >= 0, (found.values, found.withheld)), variances
            seen = vectors, found.error, predicted
            return dataclasses.replace(now, state=state), seen

        # One more visit, to no row, carries the members on to the analysis time.
        now, seen = lax.scan(visit, now, jnp.append(windows.slots[cycle], -1))
        vectors, error, predicted = jax.tree.map(lambda x: x[:-1], seen)
        values, withheld, variances = jax.tree.map(jnp.ravel, vectors)
        predicted = jnp.moveaxis(predicted, 0, 1).reshape(predicted.shape[1], -1)
        return now, Observation(
            values, variances, error.joined(), None, filt.view, predicted,
            rows=windows.slots.shape[1], withheld=withheld,
        )  # fmt: skip


def _check_among(times: Any, analysis_times: Any) -> None:
    for end in as_times(analysis_times, "analysis_times"):
        if not np.isclose(times, end, rtol=1e-12, atol=0).any():
            raise ValueError(
                f"analysis_times holds {end}, but must be among the twin's times, where "
                "its truth is known. Take some, as in twin.times[3::4]."
            )


def quiet_size(needs: Int[np.ndarray, " cycles"], most: int, each: int = 1) -> int | None:
    """The room to give quiet cycles, if that halves the cost of giving them all the `most`.

    `needs` counts items of `each` observations. A power of two seldom recompiles.
    """
    sizes = 2 ** np.arange(most.bit_length())
    savings = np.searchsorted(np.sort(needs), sizes, "right") * (most - sizes) * each
    whole = len(needs) * (most * each + _CYCLE_COST)
    is_worth = savings.max(initial=0) >= max(_LEAST_SAVING, whole / 2)
    return int(sizes[savings.argmax()]) if is_worth else None
