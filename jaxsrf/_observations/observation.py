"""One time's observations as a filter meets them, and the checks of a user's."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._base.bounds import Angle, has_bounds, periods_of_array, unwrapped
from .._base.ensembles import (
    Augmented,
    Ensemble,
    Layout,
    State,
    anomalies,
    member_count,
    member_mean,
    root_sum_squares,
)
from .._base.inputs import as_floats, concrete, first_entry, safe_sqrt
from .._base.labels import errors_in_order, in_order, labels_of
from .._base.parameters import cast_leaves
from .._base.space import View, in_view
from .bias import ObservationBias
from .distributions import AbstractErrorDistribution
from .errors import AbstractErrors, as_covariance, errors_of
from .interpolation import Interpolation
from .operators import (
    AbstractScale,
    Angular,
    PerTime,
    as_operator,
    check_operator,
    check_scale,
    of_picked_variables,
    predict,
    to_error_scale,
    without_scale,
)


@final
class Observation(eqx.Module):
    """One time's data, as a filter's `update` gets it.

    Values and predictions are on the scale of the errors: under `LogScale`, logarithms.

    Attributes:
        values: `(p,)`. NaN means missing.
        variances: `(p,)` those of the errors.
        error: the form of `R`, which holds any correlations.
        predicted: `(members, p)` predictions that were made beforehand, or None. A filter
            that does not read them refuses `predicted=` and `analysis_times=`.
        cycle: the number of analyses before this one.
        rows: how many rows of the record lie end to end in it, under `analysis_times`.
        forecast: carries a belief to this time, for a filter with `forecasts_in_update`.
            For any other it changes nothing.
        time: that of the analysis, within a filter.
        period: `(p,)` one turn of each angle and 0 for the rest, if there are angles. Their
            predictions are moved by whole turns to lie near the values.
        withheld: `(p,)` values that are only evaluated, and are missing from `values`.
        limits: `(p,)` the lower and the upper bounds of the observed quantities, if given.
    """

    values: Float[Array, " obs"]
    variances: Float[Array, " obs"]
    error: AbstractErrors
    observe: Any
    view: View | None = None
    predicted: Float[Array, "members obs"] | None = None
    cycle: Int[Array, ""] | int = 0
    rows: int = eqx.field(default=1, static=True)
    forecast: Callable[[Any], Any] = eqx.field(default=lambda belief: belief, static=True)
    time: Float[Array, ""] | None = None
    period: Float[Array, " obs"] | None = None
    withheld: Float[Array, " obs"] | None = None
    _scale: Any = 1.0  # of the variances, beside those that `error` gives
    _before: Callable[[Any], State] | None = eqx.field(default=None, static=True)
    limits: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls, obs: Any, R: Any, observe: Any, view: View | None, predicted: Any = None
    ) -> Self:
        """From checked arguments, in natural units."""
        obs, period = jnp.asarray(obs), None
        if isinstance(operator := without_scale(observe), Interpolation):
            obs = jnp.where(operator.inside, obs, jnp.nan)
        values, error = to_error_scale(observe, obs), errors_of(R)
        variances = error.variances_at(jnp.where(jnp.isnan(obs), 1, obs))
        if isinstance(observe, Angular):
            period = jnp.where(observe.where, observe.period, jnp.zeros_like(values))
        variances = jnp.broadcast_to(variances, obs.shape)
        self = cls(values, variances, error, observe, view, period=period)
        return self if predicted is None else self.with_predictions(jnp.asarray(predicted))

    def with_predictions(self, predicted: Float[Array, "members obs"]) -> Self:
        """With the members' predictions, which are given in natural units."""
        return dataclasses.replace(self, predicted=self._comparable(predicted))

    def scaled(self, factor: Float[Array, "*obs"]) -> Self:
        """With the errors' variances multiplied, and their correlations kept."""
        return dataclasses.replace(
            self, variances=self.variances * factor, _scale=self._scale * factor
        )

    def variances_at(self, values: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """The errors' variances, had these been the values."""
        return jnp.broadcast_to(self._scale * self.error.variances_at(values), values.shape)

    def expecting(self, mean: Float[Array, " obs"], Y: Float[Array, "rank obs"]) -> Self:
        """With the variances that predictions of this mean and covariance YᵀY expect."""
        if not self.error.is_relative:
            return self
        mean, spread = jnp.nan_to_num(mean), root_sum_squares(jnp.nan_to_num(Y))
        variances = self.variances_at(jnp.stack([mean - spread, mean + spread])).mean(0)
        # If the forecast is far too low, the reading shows how large the value must be.
        reading = abs(jnp.nan_to_num(self.values))
        least = jnp.maximum(reading - 3 * safe_sqrt(self.variances_at(reading)), 0)
        return self._with_variances(jnp.maximum(variances, self.variances_at(least)))

    def _with_variances(self, variances: Float[Array, " obs"]) -> Self:
        # A prediction of zero has no relative error, and the reading's stands in.
        kept = jnp.where(variances > 0, variances, self.variances)
        return dataclasses.replace(self, variances=kept)

    def expecting_members(self, predicted: Float[Array, "members obs"]) -> Self:
        """The same, for the members' predictions."""
        Y = anomalies(predicted) / math.sqrt(len(predicted) - 1)
        return self.expecting(member_mean(predicted), Y)

    def under(self, bounds: Any) -> Self:
        """With each observation of one variable an angle, if these bounds make it one."""
        observe = without_scale(self.observe)
        if isinstance(observe, ObservationBias):
            _check_suits_biases(bounds, self.period)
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
        return not isinstance(self.error, AbstractErrorDistribution)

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
        if (C := self.error.correlations()) is None:
            return self.variances
        deviations = jnp.sqrt(self.variances)
        return C * jnp.outer(deviations, deviations)

    @property
    def present(self) -> Bool[Array, " obs"]:
        """Which values are not missing."""
        return ~jnp.isnan(self.values)

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the values that are present are finite, and their R is a covariance."""
        z, log_det, valid = self.whitened(self.values)
        return valid & jnp.isfinite(z).all() & jnp.isfinite(log_det)

    def whitened(self, errors: Float[Array, "... obs"]) -> tuple[Array, Array, Any]:
        """These errors times L⁻ᵀ, for R = LLᵀ; log det R; and whether R is a covariance."""
        errors = jnp.where(self.present, errors, 0)
        (z,), log_det, valid = self.error.whitened([errors], self.variances, self.present)
        return z, log_det, valid

    def predict(self, state: State) -> Float[Array, " obs"]:
        """What one whole state predicts."""
        return self.predict_members(jax.tree.map(lambda x: jnp.asarray(x)[None], state))[0]

    def predict_members(self, ensemble: Ensemble) -> Float[Array, "members obs"]:
        """What each member predicts."""
        if self.predicted is not None:
            raise ValueError(
                "predicted and analysis_times cannot be used with this filter. They fix "
                "the members' predictions before the analysis, but it calls observe "
                "itself, as do prior inflation, iterate, hybrid and the other filters."
            )
        ensemble = ensemble if self._before is None else jax.vmap(self._before)(ensemble)
        predicted = predict(self.observe, ensemble, self.values.dtype, self.view)
        if predicted.shape[1:] != self.values.shape:
            raise ValueError(
                f"observe gives shape {predicted.shape[1:]}, but obs {self.values.shape}."
            )
        return self._comparable(predicted)

    def _comparable(self, predicted: Array) -> Array:
        predicted = to_error_scale(self.observe, predicted)
        if self.period is None:
            return predicted
        target = jnp.where(jnp.isnan(self.measured), predicted[0], self.measured)
        return unwrapped(predicted, self.period, target)

    def log_density(self, state: State) -> Float[Array, ""]:
        """The log density of the values that are present, if this were the true state."""
        predicted = self.predict(state)
        own = self
        if self.error.is_relative:
            own = self._with_variances(self.variances_at(jnp.nan_to_num(predicted)))
        z, log_det, valid = own.whitened(self.values - predicted)
        terms = jnp.where(self.present, self.error.log_density(z).astype(z.dtype), 0)
        return jnp.where(valid, terms.sum() - log_det / 2, jnp.nan)


def _check_suits_biases(bounds: Any, period: Array | None) -> None:
    if not (bounds is None or isinstance(bounds, Augmented)):
        raise ValueError(
            f"bounds is {bounds}, which would bound the observations' biases too. Pass "
            "Augmented(bounds, None)."
        )
    if has_bounds(bounds, Angle) and period is None:
        raise ValueError(
            "The state has an Angle, but an ObservationBias cannot tell which observations "
            "are angles. Pass observe=Angular(bias, period, where)."
        )


def check_observation(
    ensemble: Ensemble, view: View | None, obs: Any, R: Any, observe: Any, predicted: Any
) -> tuple[Any, ...]:
    """A user's arguments, checked against the ensemble and cast, for `Observation.of`."""
    dtype = Layout.of(in_view(view, ensemble)).dtype
    labels = labels_of(obs)
    R, observe = (
        errors_in_order(R, labels, "obs"),
        in_order(observe, labels, "observe", "obs", 0),
    )
    predicted, obs = in_order(predicted, labels, "predicted", "obs"), as_obs(obs, dtype)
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


def labelled_operator(observe: Any, ensemble: Any, obs: Any) -> Any:
    """The operator, with its variables matched to any labels of the ensemble's columns."""
    variables, observed = labels_of(ensemble), labels_of(obs)
    if observe is None and variables and observed and set(observed) <= set(variables):
        return np.array([variables.index(label) for label in observed])
    is_matrix = getattr(observe, "ndim", None) == 2
    return in_order(observe, variables, "observe", "ensemble") if is_matrix else observe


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


def as_obs(obs: Any, dtype: DTypeLike) -> Any:
    """The values of one time, as a vector."""
    obs = as_floats(obs, "obs", dtype)
    if obs.ndim > 1:
        raise ValueError(
            f"obs has shape {obs.shape}, but must be a vector with one value for each "
            "observation. Use run_filter for a series of times, or jax.vmap for a batch."
        )
    obs = obs if obs.ndim else obs.reshape(1)
    check_not_infinite(obs, "obs")
    return obs


def check_not_infinite(values: Any, name: str) -> None:
    """Raise if a concrete observation is infinite."""
    known = concrete(values)
    if known is not None and np.isinf(known).any():
        raise ValueError(
            f"{first_entry(name, known, np.isinf(known))}, but an observation must be "
            "finite. Use NaN for a missing one."
        )
