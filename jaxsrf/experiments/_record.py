"""An experiment on real observations, which have no truth."""

import dataclasses
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._inputs.arrays import as_floats, concrete
from .._observations.covariance import R_ndim
from .._observations.observation import Observation
from .._observations.record import Observations, Rows
from .._observations.times import as_time
from .._random.keys import Stream, fold
from .._states.ensembles import Ensemble, as_ensemble, member_count
from .._states.view import View, as_members, check_view_is_real
from ._base import AbstractExperiment, AbstractSource, as_burn_in, draw_members


@final
class Record(AbstractExperiment):
    """Real observations. Realizations differ in their members and the filter's own noise.

    Args:
        data: the observations.
        initial: `initial(key)` draws one member at `t0`; or a ready ensemble.
        t0: the starting time; by default the first observation time.
        burn_in: the number of cycles that scores leave out.
    """

    data: Observations
    initial: Any
    t0: Any
    burn_in: int

    def __init__(
        self, data: Observations, initial: Any, t0: Any = None, burn_in: int = 0
    ) -> None:
        if not isinstance(data, Observations):
            raise TypeError(
                "data must be Observations(times, values, R), but is a "
                f"{type(data).__name__}."
            )
        self.data = data
        self.initial = (
            initial if callable(initial) else as_ensemble(initial, "initial", floats=False)
        )
        self.t0 = data.times[0] if t0 is None else t0
        self.burn_in = as_burn_in(burn_in, len(data.times))

    @property
    def _draws_members(self) -> bool:
        return callable(self.initial)

    def _makers(self) -> Any:
        return self.data.times, self.data.values, self.burn_in

    def _exact_times(self, analysis_times: Any) -> Any:
        return self.data.times

    def _source(self, members: int, view: View | None) -> tuple[AbstractSource, Ensemble]:
        key = jax.eval_shape(jax.random.key, 0)
        initial = (
            self.initial
            if self._draws_members
            else as_members(self.initial, view, "initial")
        )
        ensemble = eqx.filter_eval_shape(_draw, initial, key, members, view)
        check_view_is_real(view, ensemble)
        if member_count(ensemble) != members:
            raise ValueError(
                f"members is {members}, but the record's initial ensemble has "
                f"{member_count(ensemble)}. Pass that number, or a function initial(key)."
            )
        rows, t0 = Rows.of(self.data, ensemble, view, self.t0), as_time(self.t0, "t0")
        times, start = concrete(rows.times), concrete(t0)
        may_stand = (
            times is None
            or start is None
            or bool((np.diff(times, prepend=start) == 0).any())
        )
        threshold = as_floats(np.inf, "threshold", rows.values.dtype)
        source = _RecordSource(
            rows.times, t0, np.int32(self.burn_in), threshold,
            members, rows.width, R_ndim(rows.R), may_stand,
            rows, initial,
        )  # fmt: skip
        return source, ensemble


def _draw(initial: Any, key: PRNGKeyArray, members: int, view: View | None) -> Ensemble:
    if callable(initial):
        return draw_members(initial, fold(key, Stream.ENSEMBLE), members, view)
    return initial


@final
class _RecordSource(AbstractSource):
    rows: Rows
    initial: Any

    def draw(self, key: PRNGKeyArray, view: View | None) -> tuple[None, Ensemble]:
        return None, _draw(self.initial, key, self.members, view)

    def at(self, row: Array, view: View | None, truth: None, key: Any) -> Observation:
        return self.rows.at(row, view)

    def observed(self) -> tuple[Any, Any]:
        return self.rows.observe, self.rows.values

    def factorized(self) -> Self:
        return dataclasses.replace(self, rows=self.rows.factorized())

    def hiding_from(self, row: int) -> Self:
        seen = np.array(self.rows.values)
        seen[row:] = np.nan
        hidden: Self = eqx.tree_at(
            lambda source: source.rows.values, self, jnp.asarray(seen)
        )
        return hidden
