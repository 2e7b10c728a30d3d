"""The ensemble filter, and its parts."""

import dataclasses
import functools
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compute.loops import select
from .._cycle.estimate import StateEstimate
from .._cycle.filter import AbstractFilter
from .._cycle.state import Cause, EnsembleBelief, Failure
from .._inflation.base import AbstractInflation
from .._inflation.inflater import like_inflation, schemes
from .._inflation.multiplicative import Multiplicative
from .._inputs.arrays import concrete
from .._inputs.warning import warn
from .._kernel.iteration import AbstractIteration
from .._kernel.localization import AbstractLocalization, check_localization
from .._model_noise import AbstractModelNoise, SampledNoise
from .._observations.observation import Observation
from .._parameters.leaves import check_part, is_numbers, tunable
from .._parameters.ranges import Variance
from .._quality_control import AbstractQualityControl
from .._random.keys import Stream, fold, member_keys
from .._states.bounds import (
    Angle,
    check_is_bounds,
    check_within_bounds,
    has_bounds,
    map_bounds,
    nearest,
    period_of,
)
from .._states.ensembles import (
    Augmented,
    Ensemble,
    State,
    as_arrays,
    dynamic_part,
    is_sound,
    masked_variables,
    member_count,
    repeated,
)
from .._states.place import Place
from .._states.space import Space
from .._states.view import View, in_view
from .._transforms.base import AbstractTransform, check_is_transform
from .._transforms.etkf import ETKF
from ..models._base import Model, advance_member
from ..models._input import inputs_of
from ..models._mistakes import as_model, check_is_model
from ..models._sde import SDEModel
from .assimilation import assimilate
from .backward import backward_pass
from .hybrid import Hybrid
from .window import assimilate_in_window, opened, slid


@final
class EnsembleFilter(AbstractFilter):
    """A model, a transform, and what keeps them honest.

    Args:
        model: `(state, t0, t1, key) -> state` on one member, such as an `ODEModel`. With
            None, step your own program and hand its forecasts to `assimilate`.
        transform: the analysis; `ETKF()` by default.
        inflation: a factor for the analysis anomalies, which becomes `Multiplicative`;
            any inflation scheme; a tuple of them, applied in order; or None. It acts
            only on variables that an observation reached.
        localization: limits each observation to its neighbourhood.
        model_noise: a variance per unit of time, which becomes `SampledNoise`; or
            `SquareRootNoise` or `ProportionalNoise`.
        R_scale: multiplies the R that the filter assumes: one number, or one for each
            observation.
        quality_control: `KFactor()` or `Reject()`.
        bounds: a bound or None for each part of the state, or a list of them for the
            entries of a vector. `Clip` and `Angle` keep natural units. Under `Positive` and
            `Interval`, the analysis, inflation and additive noise act on the logarithm or
            logit, while the model, `observe` and the results see natural units.
        iterate: `MLEF()` or `IEnKF()`, for strongly nonlinear problems.
        hybrid: a `Hybrid`, which blends a static covariance with the ensemble's.
        view: the part of the state that is analysed. Inflation, noise, bounds and
            localization are in it.
    """

    model: Model | None
    transform: AbstractTransform
    inflation: Any
    localization: AbstractLocalization | None
    model_noise: AbstractModelNoise | None
    quality_control: AbstractQualityControl | None
    bounds: Any
    iterate: AbstractIteration | None
    R_scale: Array = tunable(Variance())
    hybrid: Hybrid | None = None

    def __init__(
        self,
        model: Model | None,
        transform: AbstractTransform | None = None,
        inflation: Any = 1.0,
        localization: AbstractLocalization | None = None,
        model_noise: Any = None,
        R_scale: Any = 1.0,
        *,
        quality_control: AbstractQualityControl | None = None,
        bounds: Any = None,
        iterate: AbstractIteration | None = None,
        view: View | None = None,
        hybrid: Hybrid | None = None,
    ) -> None:
        self.model, self.view = as_model(model), view
        self.transform = ETKF() if transform is None else transform
        self.inflation = _as_inflation(inflation)
        self.localization = localization
        self.model_noise = as_model_noise(model_noise)
        self.R_scale, self.hybrid = R_scale, hybrid
        self.quality_control, self.bounds, self.iterate = quality_control, bounds, iterate

    def __check_init__(self) -> None:
        check_is_model(self.model)
        check_is_transform(self.transform)
        check_localization(self.localization, self.transform)
        check_is_bounds(self.bounds)
        check_part("iterate", self.iterate, AbstractIteration, "MLEF() or IEnKF()")
        check_part(
            "quality_control",
            self.quality_control,
            AbstractQualityControl,
            "KFactor() or Reject()",
        )
        example = "SampledNoise(0.1) (with eqx.tree_at, set filt.model_noise.variance)"
        check_part("model_noise", self.model_noise, AbstractModelNoise, example)
        example = "Multiplicative(1.05) (with eqx.tree_at, set filt.inflation.factor)"
        for scheme in schemes(self.inflation):
            check_part("inflation", scheme, AbstractInflation, example, optional=False)
        scale = concrete(self.R_scale)
        if np.ndim(self.R_scale) > 1 or (scale is not None and not np.all(scale > 0)):
            raise ValueError(
                "R_scale must be one positive number, or one for each observation, but is "
                f"{self.R_scale}."
            )
        if self.model is None and self.model_noise is not None:
            raise ValueError(
                "model_noise is added in a forecast, but model is None. Add the noise in "
                "your own program, or use Additive inflation."
            )
        check_part("hybrid", self.hybrid, Hybrid, "Hybrid(B, weight=0.5)")
        if self.hybrid is not None and (
            reason := self.transform.why_not_kalman_mean()
            or (self.iterate and "iterate follows the members alone")
        ):
            raise ValueError(
                f"hybrid replaces the Kalman mean, so it cannot be used here: {reason}."
            )
        if self._lag > 1 and self.model is None:
            raise ValueError(f"iterate has a lag of {self._lag}, which needs a model.")
        if self._lag and (
            self.model_noise is not None
            or isinstance(self.model, SDEModel)
            or any(x.relative_deviation is not None for x in inputs_of(self.model))
        ):
            raise ValueError(
                f"{type(self.iterate).__name__} would take model noise for a response to "
                "the starting state, so it needs a deterministic model. Use Additive "
                "inflation instead."
            )

    @property
    def _lag(self) -> int:
        return 0 if self.iterate is None else self.iterate.forecasts

    def start(self, ensemble: Ensemble, key: Any) -> EnsembleBelief:
        space = Space.of(ensemble, self.view, self.bounds)
        parts = self.model_noise, self.iterate, self.localization, *schemes(self.inflation)
        noise, iteration, localization, *inflation = (
            part and part.start(space.flatten(ensemble), space.layout, fold(key, i))
            for i, part in enumerate(parts)
        )
        carries = (
            like_inflation(self.inflation, inflation),
            None,
            noise,
            iteration,
            localization,
        )
        return self.with_ensemble(
            EnsembleBelief(None, *carries, place=Place.unknown()), ensemble, key
        )

    def with_ensemble(
        self, belief: EnsembleBelief, ensemble: Ensemble, key: Any
    ) -> EnsembleBelief:
        space = Space.of(ensemble, self.view, self.bounds)
        masked = masked_variables(space.natural.flatten(ensemble))
        if belief.ensemble is not None:
            masked &= jnp.isnan(space.flatten(belief.ensemble)[0])
        belief = _holding(belief, space, ensemble, masked, Cause.INVALID_INPUT)
        window = opened(belief.ensemble, self._lag) if self._lag > 1 else None
        return dataclasses.replace(belief, window=window)

    def split_key(self, key: Any, forecasts: Array) -> tuple[Any, Any]:
        return (
            fold(key, Stream.MODEL, forecasts),
            fold(key, Stream.MODEL_NOISE, forecasts),
        ), key

    def predict(
        self, belief: EnsembleBelief, t0: Array, t1: Array, key: Any
    ) -> EnsembleBelief:
        if (model := self.model) is None:
            return belief
        model_key, noise_key = (
            key if isinstance(key, tuple) else self.split_key(key, jnp.int32(0))[0]
        )
        space, carry = Space.of(belief.ensemble, self.view, self.bounds), belief.model_noise
        masked = jnp.isnan(space.flatten(belief.ensemble)[0])
        ensemble, solved = jax.vmap(
            lambda member, key: advance_member(model, member, t0, t1, key)
        )(belief.ensemble, member_keys(model_key, member_count(belief.ensemble)))
        if (noise := self.model_noise) is not None:
            own = space.natural if noise.natural_units else space
            matrix = own.flatten(ensemble := space.project(ensemble))
            interval = jnp.asarray(t1 - t0, matrix.dtype)
            added, carry = noise.increments(matrix, carry, interval, own.layout, noise_key)
            noisy = own.unflatten(matrix + added, ensemble)
            # A member that has failed is left as it is, to show where.
            ensemble = select(is_sound(matrix, masked), noisy, ensemble)
        belief = belief.requiring(solved.all(), Cause.SOLVER, Place(solved.argmin()))
        window = belief.window and slid(self, belief.window, t0, t1)
        belief = dataclasses.replace(belief, model_noise=carry, window=window)
        return _holding(belief, space, ensemble, masked, Cause.FORECAST)

    def update(
        self, belief: EnsembleBelief, observation: Observation, key: Any
    ) -> tuple[EnsembleBelief, StateEstimate]:
        analyse = assimilate if belief.window is None else assimilate_in_window
        return analyse(self, belief, observation, key)

    def summarize(self, belief: EnsembleBelief) -> StateEstimate:
        return StateEstimate.of(belief.ensemble, self.view)

    def failure(
        self, belief: EnsembleBelief, observation: Any = None, estimate: Any = None
    ) -> Failure:
        return Failure(belief.cause != 0, belief.cause, belief.place)

    def default_parameters(self) -> Any:
        if self.hybrid is None:
            return self.inflation
        return *schemes(self.inflation), self.hybrid.weight, self.hybrid.scale

    def as_assumed(self, observation: Observation) -> Observation:
        if np.shape(self.R_scale) not in ((), observation.values.shape):
            raise ValueError(
                f"R_scale has {len(self.R_scale)} entries, but there are "
                f"{len(observation.values)} observations."
            )
        error = observation.error.scaled(self.R_scale)
        return dataclasses.replace(observation, error=error).under(self.bounds)

    def aligned(self, truth: State, mean: State) -> State:
        if not has_bounds(self.bounds, Angle):
            return truth
        periods = map_bounds(
            self.bounds, repeated(mean, 1), lambda b, x: jnp.full_like(x, period_of(b))
        )
        turned = jax.tree.map(
            lambda x, period, target: nearest(x, period[0], target),
            *map(dynamic_part, (truth, periods, mean)),
        )
        return truth._replace(state=turned) if isinstance(truth, Augmented) else turned

    def for_observations(self, belief: EnsembleBelief, count: int) -> EnsembleBelief:
        if not isinstance(belief, EnsembleBelief):
            raise TypeError(
                f"The state is another kind of filter's: a {type(belief).__name__}."
            )
        shapes = functools.partial(jax.tree.map, jnp.shape)
        fresh = jax.eval_shape(self.start, belief.ensemble, jax.random.key(0))
        for name in "inflation", "model_noise", "iteration", "localization", "window":
            found, expected = (shapes(getattr(each, name)) for each in (belief, fresh))
            if found != expected:
                raise ValueError(
                    f"The state comes from a filter with another kind of {name}: it "
                    f"carries {found}, and this filter needs {expected}. Start afresh with "
                    "filt.init(state.ensemble, state.time)."
                )
        carry = self.quality_control and as_arrays(self.quality_control.start(count))
        fits = shapes(carry) == shapes(belief.quality_control)
        return belief if fits else dataclasses.replace(belief, quality_control=carry)

    def check_ensemble(self, ensemble: Ensemble) -> None:
        check_within_bounds(self.bounds, in_view(self.view, ensemble))
        if self.model_noise is not None:
            space = Space.of(ensemble, self.view, self.bounds)
            if (known := concrete(space.flatten(ensemble))) is not None:
                self.model_noise.check_ensemble(known, space.layout)

    def check_record(self, observe: Any, values: Any, cycles: int) -> None:
        if self.localization is not None:
            self.localization.check_record(observe, values, cycles)

    @property
    def forecasts_in_update(self) -> bool:
        return self._lag == 1

    @property
    def is_tied_to_columns(self) -> bool:
        return self.localization is not None or np.ndim(self.R_scale) > 0

    def why_not_forecast(self) -> str | None:
        if self.model is not None:
            return None
        return (
            "it needs a model, but the filter's is None. Step your own program, and pass "
            "each forecast to filt.assimilate as ensemble="
        )

    def why_not_predicted(self) -> str | None:
        if self.hybrid is not None:
            return "hybrid must call observe on its static part as well"
        if self.iterate is None and not any(x.acts_before for x in schemes(self.inflation)):
            return None
        return (
            "the predictions are fixed before the analysis, but prior inflation and "
            "iterate must predict again. Inflate after the analysis, and do not iterate"
        )

    def why_not_across_times(self) -> str | None:
        if self.hybrid is not None:
            return "hybrid has no static covariance between one time and another"
        if self.model_noise is None or not (
            reason := self.model_noise.why_not_across_times()
        ):
            return None
        return (
            f"model_noise is {type(self.model_noise).__name__}, which {reason} and so "
            "corrupts covariances across time. It needs SampledNoise"
        )

    def remember(self, belief: EnsembleBelief, lag: int) -> EnsembleBelief:
        # Until the lag fills, real members stand in: `observe` may be singular at zero.
        earlier = repeated(belief.ensemble, lag + 1) if lag else None
        return dataclasses.replace(belief, earlier=earlier)

    def recall(self, belief: EnsembleBelief, lag: Array | int) -> StateEstimate:
        return StateEstimate.of(
            jax.tree.map(lambda x: x[-1 - lag], belief.earlier), self.view
        )

    @property
    def backward_pass(self) -> Any:
        if self.localization is not None:
            return None  # each site has weights of its own, which are too many to keep
        return functools.partial(backward_pass, self.view, self.bounds)


def _holding(
    belief: EnsembleBelief, space: Space, ensemble: Ensemble, masked: Array, cause: Cause
) -> EnsembleBelief:
    """The belief with these members, which must be finite and within their bounds."""
    finite, place = space.natural.soundness(ensemble, masked)
    belief, ensemble = belief.requiring(finite, cause, place), space.project(ensemble)
    if space.bounds is not None:
        inside, place = space.soundness(ensemble, masked)
        belief = belief.requiring(inside, Cause.BOUNDS, place)
    return dataclasses.replace(belief, ensemble=ensemble)


def as_model_noise(noise: Any) -> Any:
    """A variance stands for `SampledNoise`."""
    return SampledNoise(noise) if is_numbers(noise) else noise


def _as_inflation(inflation: Any) -> Any:
    if isinstance(inflation, list | tuple) and not is_numbers(inflation):
        return tuple(map(_as_inflation, inflation))
    if not is_numbers(inflation):
        return inflation
    if isinstance(inflation, float) and 0 < inflation < 0.5:
        warn(
            f"inflation is {inflation}, which collapses the ensemble. It is a factor, so "
            f"for {inflation:.0%} more spread pass {1 + inflation}."
        )
    return Multiplicative(inflation)
