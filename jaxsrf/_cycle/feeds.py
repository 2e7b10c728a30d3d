"""What feeds the scan: the rows of a record or a twin, one at a time or in windows."""

import abc
import dataclasses
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._compute.loops import select
from .._inputs.arrays import concrete
from .._observations.observation import Observation
from .._observations.times import as_times, times_from
from .._states.ensembles import State, blanked
from . import steps
from .bursts import Quiet, quiet_size
from .estimate import StateEstimate
from .filter import AbstractFilter, refuse
from .state import Cause, FilterState


@final
class Realization(eqx.Module):
    """A filter part of the way through its feed and, in a twin, the truth beside it."""

    state: FilterState
    truth: State | None = None
    key: PRNGKeyArray | None = None
    #: The truth at the last few analyses, oldest first, for scoring a smoother.
    past: State | None = None


class AbstractFeed(eqx.Module):
    """Rows, cut into cycles. They are a record's `Rows`, or an experiment's source."""

    rows: Any

    @property
    def times(self) -> Any:
        """The time of each analysis."""
        return self.rows.times

    @property
    def width(self) -> int:
        """The number of observations in one analysis."""
        return int(self.rows.width)

    @abc.abstractmethod
    def last_row(self, cycle: Any) -> Any:
        """The last row that has been read by the end of this cycle, or -1."""

    @abc.abstractmethod
    def cycle(
        self, filt: AbstractFilter, now: Realization, cycle: Array
    ) -> tuple[Realization, Observation, StateEstimate]:
        """Run one cycle."""

    @abc.abstractmethod
    def quiet(self, filt: AbstractFilter) -> Quiet | None:
        """For a record with bursts: a feed of the other cycles, if the filter takes it."""

    def factorized(self) -> Self:
        """Before a scan: with any constant R factorized."""
        return dataclasses.replace(self, rows=self.rows.factorized())

    def sized(self, filt: AbstractFilter, state: FilterState) -> FilterState:
        """The state, with what its filter carries sized for these observations."""
        return state._replace(belief=filt.for_observations(state.belief, self.width))

    def read(
        self, filt: AbstractFilter, now: Realization, row: Array
    ) -> tuple[Realization, Observation]:
        """Move any truth on to a row, and observe it."""
        truth, sound = self.rows.advance(now.truth, now.key, row)
        status = now.state.status._require(sound, Cause.TRUTH, now.state.cycle)
        now = dataclasses.replace(now, state=now.state._replace(status=status), truth=truth)
        return now, filt.as_assumed(self.rows.at(row, filt.view, truth, now.key))


def feed_of(
    filt: AbstractFilter,
    rows: Any,
    observed: Any,
    analysis_times: Any,
    t0: Any,
    may_stand: bool = True,
) -> AbstractFeed:
    """The feed of these rows, whose exact times are `observed`."""
    if analysis_times is None:
        return EveryRow(rows, may_stand)
    refuse("analysis_times", filt.why_not_predicted(), filt.why_not_across_times())
    return Windows.of(rows, observed, analysis_times, t0)


@final
class EveryRow(AbstractFeed):
    """An analysis at each observation time."""

    #: Whether a cycle can have no forecast, as when the first time is t0.
    may_stand: bool = eqx.field(static=True)

    def last_row(self, cycle: Any) -> Any:
        return cycle

    def quiet(self, filt: AbstractFilter) -> Quiet | None:
        values = concrete(self.rows.values)
        if values is None or not values.size or filt.is_tied_to_columns:
            return None
        needs = self.width - np.argmin(np.isnan(values[:, ::-1]), axis=1)
        needs[np.isnan(values).all(axis=1)] = 0
        size = quiet_size(needs, self.width)
        if size is None or (rows := self.rows.first_columns(size)) is None:
            return None
        return Quiet(dataclasses.replace(self, rows=rows), needs <= size)

    def cycle(self, filt: AbstractFilter, now: Realization, cycle: Array) -> Any:
        now, observation = self.read(filt, now, cycle)
        state, estimate = steps.step(
            filt, now.state, self.times[cycle], observation, self.may_stand
        )
        return dataclasses.replace(now, state=state), observation, estimate


@final
class Windows(AbstractFeed):
    """Analyses at chosen times, each of all rows since the last (Sakov et al. 2010).

    A row is compared with the forecast at its own time, and reaches the analysis time
    through the ensemble's covariance between the two.
    """

    ends: Float[Array, " cycles"]
    row_times: Float[Array, " rows"]
    slots: Int[Array, "cycles slots"]  # the rows of each window, padded with -1
    last_rows: Int[Array, " cycles"]

    @classmethod
    def of(cls, rows: Any, observed: Any, analysis_times: Any, t0: Any) -> Self:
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
        tables: list[Any] = [
            snapped.astype(times.dtype),
            slots,
            counts.cumsum(dtype=np.int32) - 1,
        ]
        return cls(rows, times, *tables)

    @property
    def times(self) -> Any:
        return self.ends

    @property
    def width(self) -> int:
        return int(self.rows.width * self.slots.shape[1])

    def last_row(self, cycle: Any) -> Any:
        return self.last_rows[cycle]

    def quiet(self, filt: AbstractFilter) -> Quiet | None:
        needs = np.sum(self.slots >= 0, axis=1)
        if not (size := quiet_size(needs, self.slots.shape[1], self.rows.width)):
            return None
        return Quiet(dataclasses.replace(self, slots=self.slots[:, :size]), needs <= size)

    def cycle(self, filt: AbstractFilter, now: Realization, cycle: Array) -> Any:
        def visit(now: Realization, row: Array) -> tuple[Realization, Any]:
            moved, observation = self.read(filt, now, row)
            now = select(row < 0, now, moved)
            t = jnp.where(row < 0, self.times[cycle], self.row_times[row])
            state = steps.forecast(filt, now.state, t)
            values = blanked(row >= 0, (observation.values, observation.withheld))
            seen = values, observation.error, observation.predict_members(state.ensemble)
            return dataclasses.replace(now, state=state), seen

        # One more visit, to no row, carries the members on to the analysis time.
        now, seen = lax.scan(visit, now, jnp.append(self.slots[cycle], -1))
        both, error, predicted = jax.tree.map(lambda x: x[:-1], seen)
        values, withheld = jax.tree.map(jnp.ravel, both)
        predicted = jnp.moveaxis(predicted, 0, 1).reshape(predicted.shape[1], -1)
        observation = Observation(
            values, error.joined(), None, filt.view, predicted, rows=self.slots.shape[1],
            withheld=withheld,
        )  # fmt: skip
        state, estimate = steps.assimilate(filt, now.state, observation)
        return dataclasses.replace(now, state=state), observation, estimate
