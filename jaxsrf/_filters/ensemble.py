"""The ensemble filter, and its parts."""

import dataclasses
import functools
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.bounds import check_is_bounds, check_within_bounds
from .._base.compiling import standard_promotion
from .._base.ensembles import (
    Ensemble,
    as_arrays,
    is_sound,
    masked_variables,
    member_count,
    repeated,
)
from .._base.inputs import concrete
from .._base.loops import select
from .._base.model import Model, advance_member, as_model, check_is_model, is_random
from .._base.parameters import check_part, is_numbers, tunable
from .._base.random import Stream, fold, member_keys
from .._base.ranges import Variance
from .._base.space import Space, View, as_members, in_view
from .._base.status import Cause, Failure, Place
from .._kernel.inflater import schemes
from .._kernel.interfaces import (
    AbstractInflation,
    AbstractLocalization,
    AbstractQualityControl,
    check_localization,
)
from .._kernel.iteration import AbstractIteration
from .._kernel.step import Carries, Method, prepare
from .._kernel.transforms.base import AbstractTransform, check_is_transform
from .._kernel.transforms.etkf import ETKF
from .._observations.observation import Observation
from .._parts.hybrid import Hybrid
from .._parts.inflation import Multiplicative
from .._parts.model_noise import AbstractModelNoise, SampledNoise
from .cycle import Cycle, StateEstimate
from .filter import AbstractFilter, cast_for, refuse_smoothing
from .state import EnsembleBelief, FilterState
from .window import assimilate_in_window, opened, slid


@final
class EnsembleFilter(AbstractFilter):
    """A model, a transform, and parts such as inflation and localization.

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
        correction: a `LearnedCorrection`, or your own `AbstractInflation` with an `after`.
            Unlike inflation, it is part of the analysis that is reported and scored.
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
    correction: AbstractInflation | None = None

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
        correction: AbstractInflation | None = None,
    ) -> None:
        self.model, self.view = as_model(model), view
        self.transform = ETKF() if transform is None else transform
        self.inflation = _as_inflation(inflation)
        self.localization = localization
        self.model_noise = as_model_noise(model_noise)
        self.R_scale, self.hybrid, self.correction = R_scale, hybrid, correction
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
        example = "LearnedCorrection(places, key=key)"
        check_part("correction", self.correction, AbstractInflation, example)
        if self.correction is not None and self.correction.acts_before:
            raise ValueError(
                f"correction is a {type(self.correction).__name__} that acts before the "
                "analysis, but must act after it. Pass it as inflation."
            )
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
        if self._lag and (self.model_noise is not None or is_random(self.model)):
            raise ValueError(
                f"{type(self.iterate).__name__} would take model noise for a response to "
                "the starting state, so it needs a deterministic model. Use Additive "
                "inflation instead."
            )

    @property
    def _lag(self) -> int:
        return 0 if self.iterate is None else self.iterate.forecasts

    @property
    def _method(self) -> Method:
        return Method(*(getattr(self, name) for name in Method._fields))

    def start(self, ensemble: Ensemble, key: Any) -> EnsembleBelief:
        space, noise = Space.of(ensemble, self.view, self.bounds), self.model_noise
        matrix = space.flatten(ensemble)
        belief = EnsembleBelief(
            None,
            **self._method.start(matrix, space.layout, key)._asdict(),
            model_noise=noise and noise.start(matrix, space.layout, fold(key, 0)),
            place=Place.unknown(),
        )
        return self.with_ensemble(belief, ensemble, key)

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

    def predict(
        self, belief: EnsembleBelief, t0: Array, t1: Array, key: Any
    ) -> EnsembleBelief:
        if (model := self.model) is None:
            return belief
        model_key, noise_key = fold(key, Stream.MODEL), fold(key, Stream.MODEL_NOISE)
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
        window = belief.window and slid(model, space, belief.window, t0, t1)
        belief = dataclasses.replace(belief, model_noise=carry, window=window)
        return _holding(belief, space, ensemble, masked, Cause.FORECAST)

    def update(
        self, belief: EnsembleBelief, observation: Observation, key: Any
    ) -> tuple[EnsembleBelief, StateEstimate]:
        space = Space.of(belief.ensemble, self.view, self.bounds)
        if belief.window is None:
            return self._analyse(space, belief, observation, key)
        analyse = functools.partial(self._analyse, space, key=key)
        return assimilate_in_window(self.model, space, analyse, belief, observation)

    def _analyse(
        self, space: Space, belief: EnsembleBelief, observation: Observation, key: Any
    ) -> tuple[EnsembleBelief, StateEstimate]:
        """Under an iteration through the model, the belief is not yet forecast."""

        def forecast(ensemble: Ensemble) -> tuple[Ensemble, Failure]:
            moved = observation.forecast(dataclasses.replace(belief, ensemble=ensemble))
            return moved.ensemble, moved.failure

        carries = Carries(*(getattr(belief, name) for name in Carries._fields))
        step = prepare(
            self._method, space, belief.ensemble, observation, carries, key, forecast
        )
        earlier = jax.tree.map(lambda x: x[1:], belief.earlier)
        stacks = [] if earlier is None else [jax.vmap(space.flatten, out_axes=2)(earlier)]
        (analysed, *stacks), failure = step.apply(*stacks)
        analysed, correction, failure = step.correct(analysed, failure)
        posterior, later = forecast(space.unflatten(analysed, belief.ensemble))
        failure = failure.unless(~later.failed, later.cause, later.place)
        inflated, inflation, failure = step.inflate(
            space.flatten(step.prior), space.flatten(posterior), failure
        )
        carries = step.carries._replace(inflation=inflation, correction=correction)
        if stacks:
            smoothed = jax.vmap(space.unflatten, (2, 0))(stacks[0], earlier)
            earlier = jax.tree.map(
                lambda x, y: jnp.concatenate([x, y[None]]), smoothed, posterior
            )
        following = dataclasses.replace(
            belief, ensemble=space.unflatten(inflated, posterior), earlier=earlier,
            cause=failure.cause, place=failure.place, **carries._asdict(),
        )  # fmt: skip
        return following, self._estimate(
            posterior,
            log_likelihood=step.innovations.log_likelihood,
            prior=step.prior,
            innovations=step.innovations,
            obs_weight=step.obs_weight,
            backward=step.solution.weights
            if step.solution and not (self.localization or step.scale)
            else None,
        )

    def _estimate(self, ensemble: Ensemble, **fields: Any) -> StateEstimate:
        return StateEstimate.of(ensemble, self.view, bounds=self.bounds, **fields)

    def summarize(self, belief: EnsembleBelief) -> StateEstimate:
        return self._estimate(belief.ensemble)

    def failure(
        self, belief: EnsembleBelief, observation: Any = None, estimate: Any = None
    ) -> Failure:
        return belief.failure

    def default_parameters(self) -> Any:
        blend = () if self.hybrid is None else (self.hybrid.weight, self.hybrid.scale)
        others = *blend, *schemes(self.correction)
        return (*schemes(self.inflation), *others) if others else self.inflation

    def as_assumed(self, observation: Observation) -> Observation:
        if np.shape(self.R_scale) not in ((), observation.values.shape):
            raise ValueError(
                f"R_scale has {len(self.R_scale)} entries, but there are "
                f"{len(observation.values)} observations."
            )
        return observation.scaled(self.R_scale).under(self.bounds)

    def for_observations(self, belief: EnsembleBelief, count: int) -> EnsembleBelief:
        if not isinstance(belief, EnsembleBelief):
            raise TypeError(
                f"The state is another kind of filter's: a {type(belief).__name__}."
            )
        shapes = functools.partial(jax.tree.map, jnp.shape)
        fresh = jax.eval_shape(self.start, belief.ensemble, jax.random.key(0))
        for name in (
            "inflation",
            "model_noise",
            "iteration",
            "localization",
            "window",
            "correction",
        ):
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

    def init(
        self, ensemble: Ensemble, t0: Any, key: Any = None, *, observations: int = 0
    ) -> FilterState:
        return super().init(self._checked(ensemble), t0, key, observations=observations)

    def assimilate(
        self,
        state: FilterState,
        obs: Any,
        R: Any,
        observe: Any = None,
        predicted: Any = None,
        ensemble: Ensemble | None = None,
    ) -> tuple[FilterState, Cycle]:
        members = None if ensemble is None else self._checked(ensemble)
        return super().assimilate(state, obs, R, observe, predicted, members)

    @standard_promotion
    def _checked(self, ensemble: Any) -> Ensemble:
        """A user's members, once they are known to suit the bounds and the noise."""
        if self.bounds is None and self.model_noise is None:
            return ensemble
        ensemble = as_members(ensemble, self.view)
        filt = cast_for(self, ensemble)
        check_within_bounds(filt.bounds, in_view(self.view, ensemble))
        if filt.model_noise is not None:
            space = Space.of(ensemble, self.view, filt.bounds)
            if (known := concrete(space.flatten(ensemble))) is not None:
                filt.model_noise.check_ensemble(known, space.layout)
        return ensemble

    @property
    def forecasts_in_update(self) -> bool:  # type: ignore[override]
        return self._lag == 1

    @property
    def is_tied_to_columns(self) -> bool:  # type: ignore[override]
        return self.localization is not None or np.ndim(self.R_scale) > 0

    def remember(self, belief: EnsembleBelief, lag: int) -> EnsembleBelief:
        if lag and self.hybrid is not None:
            refuse_smoothing("hybrid has no static covariance between one time and another")
        if lag and (reason := self.model_noise and self.model_noise.why_not_across_times()):
            refuse_smoothing(
                f"model_noise is {type(self.model_noise).__name__}, which {reason} and so "
                "corrupts covariances across time. It needs SampledNoise"
            )
        # Until the lag fills, real members stand in: `observe` may be singular at zero.
        earlier = repeated(belief.ensemble, lag + 1) if lag else None
        return dataclasses.replace(belief, earlier=earlier)

    def recall(self, belief: EnsembleBelief, lag: Array | int) -> StateEstimate:
        return self._estimate(jax.tree.map(lambda x: x[-1 - lag], belief.earlier))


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
        raise ValueError(
            f"inflation is {inflation}, which would collapse the ensemble. It is a "
            f"factor, so for {inflation:.0%} more spread pass {1 + inflation}."
        )
    return Multiplicative(inflation)
