"""Forecasts from a saved state, with quantiles."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.loops import checkpointed_scan
from .._compute.promotion import standard_promotion
from .._cycle import steps
from .._cycle.faults import warn_if_failed
from .._cycle.filter import AbstractFilter, cast_for, check_is_filter, members_like, refuse
from .._cycle.state import FilterState, Status
from .._inputs.arrays import concrete
from .._observations.operators import (
    as_operator,
    check_operator,
)
from .._observations.record import Observations, Rows
from .._observations.times import as_times
from .._random.keys import as_key
from .._states.ensembles import Ensemble, Layout, blanked, dynamic_part
from .._states.naming import place_names
from .._states.view import in_view
from .._tables import Table, Tabular
from ..models._input import warn_if_inputs_end
from .predictive import Predictive
from .results import as_levels, state_quantiles

_TIMES_SHOWN, _VARIABLES_SHOWN = 10, 4


@final
class Forecast(Tabular, eqx.Module):
    """A free run of the ensemble. Series have a leading time axis.

    Attributes:
        times: the times of the forecast.
        mean: the ensemble mean, in the structure of one member.
        spread: its standard deviation (ddof 1).
        levels: the levels of the quantiles.
        quantiles: `(T, levels, ...)` of the state.
        obs_mean: `(T, p)` the mean prediction of the observed quantities.
        obs_quantiles: `(T, levels, p)` of the observations, with their errors if `R` was
            given. Without `observe`, both are None for a state of several leaves or a
            filter with no members, whose quantiles are those of a Gaussian.
        state: the state at the last time.
    """

    times: Float[Array, " time"]
    mean: Any
    spread: Any
    levels: tuple[float, ...] = eqx.field(static=True)
    quantiles: Any
    obs_mean: Float[Array, "time obs"] | None
    obs_quantiles: Float[Array, "time levels obs"] | None
    state: FilterState

    @property
    def ensemble(self) -> Ensemble:
        """The final members."""
        return self.state.ensemble

    @property
    def status(self) -> Status:
        """Whether the forecast is sound and, if not, why it failed."""
        return self.state.status

    def _table(self) -> Table:
        known = all(
            concrete(x) is not None for x in jax.tree.leaves((self.times, self.mean))
        )
        if not known or np.ndim(self.times) != 1:
            shape = [["times", str(self.times.shape)]]
            return Table("A traced or batched forecast", ["field", "shape"], shape)
        times, size = np.asarray(self.times), Layout.of(self.mean).size
        rows = np.linspace(0, len(times) - 1, min(len(times), _TIMES_SHOWN)).astype(int)
        names = list(itertools.islice(place_names(self.mean), _VARIABLES_SHOWN))

        def shown(series: Any) -> np.ndarray:
            leaves = [np.asarray(x)[rows] for x in jax.tree.leaves(series)]
            return np.hstack([x.reshape(len(rows), -1) for x in leaves])[:, : len(names)]

        pairs = np.stack([shown(self.mean), shown(self.spread)], axis=-1)
        notes = [f"Status: {self.status}"]
        if len(rows) < len(times) or len(names) < size:
            notes.append(
                f"Shown: {len(rows)} of {len(times)} times, and {len(names)} of {size} "
                "variables."
            )
        return Table(
            f"Forecast from t = {times[0]:g} to {times[-1]:g}",
            ["time", *(cell for name in names for cell in (name, "spread"))],
            [[f"{t:g}", *pair.ravel()] for t, pair in zip(times[rows], pairs, strict=True)],
            notes,
        )


@standard_promotion
def forecast(
    filt: AbstractFilter,
    state: FilterState,
    times: Any,
    observe: Any = None,
    R: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
) -> Forecast:
    """Run the ensemble on through `times`, with model noise and without observations.

    `observe` and `R` are as in `Observations`. With `R`, the observations' quantiles say
    where a measurement would fall. A `key` replaces the state's own.
    """
    check_is_filter(filt)
    members = members_like(state)
    refuse("forecast", filt.why_not_forecast())
    times, observe, levels = as_times(times), as_operator(observe), as_levels(quantiles)
    if levels is None:
        raise ValueError("quantiles must hold at least one level, but is None.")
    many = len(jax.tree.leaves(dynamic_part(in_view(filt.view, members)))) > 1
    if many and observe is None and R is None:
        observe = _nothing
    p = check_operator(observe, members, None, filt.view)
    data = Observations(times, np.ones((len(times), p)), 1.0 if R is None else R, observe)
    rows = Rows.of(data, members, filt.view, state.time)
    if key is not None:
        state = state._replace(key=as_key(key))
    warn_if_inputs_end(filt, state.time, times[-1])
    result = _forecast(cast_for(filt, members), state, rows, levels, R is not None)
    warn_if_failed(filt.view, result.state)
    return result


def _nothing(member: Any) -> Array:
    return jnp.zeros(0)


@compiled
def _forecast(
    filt: AbstractFilter,
    state: FilterState,
    rows: Rows,
    levels: tuple[float, ...],
    with_errors: bool,
) -> Forecast:
    def step(state: FilterState, index: Array) -> tuple[FilterState, dict[str, Any]]:
        state = steps.blank_if_failed(steps.forecast(filt, state, rows.times[index]))
        estimate = blanked(state.status.ok, filt.summarize(state.belief))
        kept = {
            "mean": estimate.mean,
            "spread": estimate.spread,
            "quantiles": state_quantiles(estimate, filt.view, levels),
            "obs_mean": None,
            "obs_quantiles": None,
        }
        row = (
            filt.as_assumed(rows.at(index, filt.view))
            if with_errors
            else rows.at(index, filt.view)
        )
        is_asked = with_errors or row.observe is not None or estimate.members is not None
        if row.observe is not _nothing and is_asked:
            # Angles are left on the turn that the members have.
            row = dataclasses.replace(row, values=row.values * jnp.nan)
            found = Predictive.of(filt, state, estimate, row)
            quantiles = found.quantiles if with_errors else found.exact_quantiles
            kept |= {"obs_mean": found.mean, "obs_quantiles": quantiles(levels)}
        return state, kept

    state, kept = checkpointed_scan(step, state, len(rows.times))
    return Forecast(times=rows.times, levels=levels, state=state, **kept)
