"""One time's observations, as a filter meets them, and the checks at their door."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._inputs.arrays import as_floats, concrete, first_entry
from .._parameters.leaves import cast_leaves
from .._states.bounds import Angle, has_bounds, periods_of_array, unwrapped
from .._states.ensembles import Ensemble, Layout, State, member_count
from .._states.view import View, in_view
from .covariance import as_covariance, as_obs
from .errors import AbstractCovariance, covariance_of
from .interpolation import Interpolation
from .operators import (
    AbstractScale,
    Angular,
    as_operator,
    check_operator,
    check_scale,
    of_picked_variables,
    predict,
    to_error_scale,
    without_scale,
)
from .per_time import PerTime


@final
class Observation(eqx.Module):
    """One time's data, as a filter's `update` gets it.

    Values and predictions are on the scale of the errors: under `LogScale`, logarithms.

    Attributes:
        values: `(p,)`. NaN means missing.
        cycle: the number of analyses before this one.
        rows: how many rows of the record lie end to end in it, under `analysis_times`.
        forecast: carries a belief to this time, for a filter with `forecasts_in_update`.
            For any other it changes nothing.
        time: that of the analysis, within a filter.
        period: `(p,)` one turn of each angle and 0 for the rest, if there are angles. Their
            predictions are moved by whole turns to lie near the values.
        withheld: `(p,)` values that are only evaluated, and are missing from `values`.
    """

    values: Float[Array, " obs"]
    error: AbstractCovariance
    observe: Any
    view: View | None = None
    predicted: Float[Array, "members obs"] | None = None
    cycle: Int[Array, ""] | int = 0
    rows: int = eqx.field(default=1, static=True)
    forecast: Callable[[Any], Any] = eqx.field(default=lambda belief: belief, static=True)
    time: Float[Array, ""] | None = None
    period: Float[Array, " obs"] | None = None
    withheld: Float[Array, " obs"] | None = None
    _before: Callable[[Any], State] | None = eqx.field(default=None, static=True)

    @classmethod
    def of(
        cls, obs: Array, R: Array, observe: Any, view: View | None, predicted: Any = None
    ) -> Self:
        """From checked arguments, in natural units."""
        obs, period = jnp.asarray(obs), None
        if isinstance(operator := without_scale(observe), Interpolation):
            obs = jnp.where(operator.inside, obs, jnp.nan)
        values, error = to_error_scale(observe, obs), covariance_of(R, obs)
        if predicted is not None:
            predicted = to_error_scale(observe, jnp.asarray(predicted))
        if isinstance(observe, Angular):
            period = jnp.where(observe.where, observe.period, jnp.zeros_like(values))
        return cls(values, error, observe, view, predicted, period=period)

    def under(self, bounds: Any) -> Self:
        """With each observation of one variable an angle, if these bounds make it one."""
        observe = without_scale(self.observe)
        if not has_bounds(bounds, Angle) or self.predicted is not None or callable(observe):
            return self
        period = of_picked_variables(observe, periods_of_array(bounds), len(self.values))
        if isinstance(self.observe, AbstractScale):
            period = jnp.where(
                self.observe.where, 0 if self.period is None else self.period, period
            )
        return dataclasses.replace(self, period=period.astype(self.values.dtype))

    def through(self, function: Callable[[Any], State]) -> Self:
        """The same data as observations of x, where `function(x)` is the whole state."""
        earlier = self._before or (lambda state: state)
        return dataclasses.replace(self, _before=lambda x: earlier(function(x)))

    @property
    def is_linear(self) -> bool:
        """Whether `observe` is known to be linear: anything but a function."""
        is_array = self.observe is None or hasattr(self.observe, "ndim")
        is_sum = is_array or isinstance(self.observe, Interpolation)
        return is_sum and self.period is None and self._before is None

    @property
    def is_gaussian(self) -> bool:
        """Whether its errors are."""
        return self.error.distribution is None

    @property
    def picks(self) -> bool:
        """Whether its predictions are variables themselves, with no arithmetic."""
        by_index = self.observe is None or getattr(self.observe, "ndim", None) == 1
        return by_index and self.predicted is None

    @property
    def measured(self) -> Float[Array, " obs"]:
        """The values, with those that are withheld."""
        if self.withheld is None:
            return self.values
        return jnp.where(self.present, self.values, self.withheld)

    def wanted(self, predicted: Any, has_mask: Array) -> Bool[Array, " obs"]:
        """Those that are present, and that do not observe a masked variable."""
        return self.present & ~(has_mask & jnp.isnan(predicted).all(axis=0))

    @property
    def R(self) -> Float[Array, "obs ..."]:
        """The errors' variances `(p,)`, or their covariance `(p, p)` if it was given so."""
        return self.error.R

    @property
    def present(self) -> Bool[Array, " obs"]:
        """Which values are not missing."""
        return ~jnp.isnan(self.values)

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the values that are present are finite, and their R is a covariance."""
        values = jnp.where(self.present, self.values, 0)
        (z,), log_det, valid = self.error.only(self.present).whiten(values)
        return valid & jnp.isfinite(z).all() & jnp.isfinite(log_det)

    def predict(self, state: State) -> Float[Array, " obs"]:
        """What one whole state predicts."""
        return self.predict_members(jax.tree.map(lambda x: jnp.asarray(x)[None], state))[0]

    def predict_members(self, ensemble: Ensemble) -> Float[Array, "members obs"]:
        """What each member predicts."""
        predicted = self.predicted
        if predicted is None:
            ensemble = (
                ensemble if self._before is None else jax.vmap(self._before)(ensemble)
            )
            predicted = predict(self.observe, ensemble, self.values.dtype, self.view)
            if predicted.shape[1:] != self.values.shape:
                raise ValueError(
                    f"observe gives shape {predicted.shape[1:]}, but obs "
                    f"{self.values.shape}."
                )
            predicted = to_error_scale(self.observe, predicted)
        if self.period is None:
            return predicted
        target = jnp.where(jnp.isnan(self.measured), predicted[0], self.measured)
        return unwrapped(predicted, self.period, target)

    def log_density(self, state: State) -> Float[Array, ""]:
        """The log density of the values that are present, if this were the true state."""
        return self.error.log_density(self.values - self.predict(state), self.present)


def check_observation(
    ensemble: Ensemble, view: View | None, obs: Any, R: Any, observe: Any, predicted: Any
) -> tuple[Any, ...]:
    """A user's arguments, checked against the ensemble and cast, for `Observation.of`."""
    dtype = Layout.of(in_view(view, ensemble)).dtype
    obs = as_obs(obs, dtype)
    R = as_covariance(R, obs, dtype, observe=observe)
    if isinstance(without_scale(observe), PerTime):
        raise TypeError(
            "observe is PerTime, but this is a single time. Pass that time's operator."
        )
    observe = None if observe is None else cast_leaves(as_operator(observe), dtype)
    check_scale(observe, obs, "obs")
    if predicted is None:
        check_operator(observe, ensemble, len(obs), view)
    elif without_scale(observe) is not None:
        raise ValueError("Pass observe or predicted, not both: predicted replaces it.")
    else:
        predicted = _as_predicted(predicted, member_count(ensemble), obs, dtype)
    return obs, R, observe, view, predicted


def _as_predicted(predicted: Any, members: int, obs: Any, dtype: DTypeLike) -> Any:
    predicted = as_floats(predicted, "predicted", dtype)
    if predicted.shape != (members, len(obs)):
        raise ValueError(
            f"predicted has shape {predicted.shape}, but must be (members, observations) "
            f"= {(members, len(obs))}."
        )
    known, seen = concrete(predicted), concrete(obs)
    if known is not None and seen is not None:
        bad = ~np.isfinite(known) & ~np.isnan(seen) & ~np.isnan(known).all(axis=0)
        if bad.any():
            raise ValueError(
                f"{first_entry('predicted', known, bad)}, but each member's prediction "
                "of an observation that is present must be finite."
            )
    return predicted
