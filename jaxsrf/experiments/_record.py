"""An experiment on real observations, which have no truth."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.arrays import as_floats, concrete
from .._base.ensembles import Ensemble, Layout, as_ensemble, member_count
from .._base.keys import Stream, fold
from .._kernel.inputs import Sighting
from .._localization.localization import Localization
from .._localization.placement import check_placement
from .._observations.per_time import at_row
from .._observations.record import Observations, Rows
from .._observations.times import as_time
from ._base import AbstractExperiment, AbstractPlan, as_burn_in, draw_members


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
        self.initial = initial if callable(initial) else as_ensemble(initial, "initial")
        self.t0 = data.times[0] if t0 is None else t0
        self.burn_in = as_burn_in(burn_in, len(data.times))

    def _plan(self, members: int) -> tuple[AbstractPlan, Ensemble]:
        key = jax.eval_shape(jax.random.key, 0)
        ensemble = eqx.filter_eval_shape(_draw, self.initial, key, members)
        if member_count(ensemble) != members:
            raise ValueError(
                f"members is {members}, but the record's initial ensemble has "
                f"{member_count(ensemble)}. Pass that number, or a function initial(key)."
            )
        dtype = Layout.of(ensemble).dtype
        rows, t0 = Rows.of(self.data, ensemble, dtype, self.t0), as_time(self.t0, "t0")
        times, start = concrete(rows.times), concrete(t0)
        may_stand = (
            times is None
            or start is None
            or bool((np.diff(times, prepend=start) == 0).any())
        )
        plan = _RecordPlan(
            rows.times, t0, np.int32(self.burn_in), as_floats(np.inf, "threshold", dtype),
            members, rows.values.shape[1], at_row(rows.R, 0).ndim, may_stand,
            rows, self.initial,
        )  # fmt: skip
        return plan, ensemble


def _draw(initial: Any, key: PRNGKeyArray, members: int) -> Ensemble:
    if callable(initial):
        return draw_members(initial, fold(key, Stream.ENSEMBLE), members)
    return initial


@final
class _RecordPlan(AbstractPlan):
    rows: Rows
    initial: Any

    def draw(self, key: PRNGKeyArray) -> tuple[None, Ensemble]:
        return None, _draw(self.initial, key, self.members)

    def check_placement(self, localization: Localization | None) -> None:
        check_placement(localization, self.rows.observe, self.rows.values)

    def hiding_from(self, row: int) -> Self:
        seen = np.array(self.rows.values)
        seen[row:] = np.nan
        hidden: Self = eqx.tree_at(lambda plan: plan.rows.values, self, jnp.asarray(seen))
        return hidden

    def observe(self, truth: None, key: PRNGKeyArray, row: Array) -> tuple[None, Sighting]:
        return None, Sighting(*self.rows.at(row)[1:])
