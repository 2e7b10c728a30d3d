"""The one analysis step: `prepare` it from the observations, then apply it to any states.

Arrays, cycles, calibrations and members in files all come this way.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.bounds import is_far_outside
from .._base.ensembles import (
    Ensemble,
    Layout,
    blanked,
    finite_anomalies,
    is_sound,
    masked_variables,
    member_mean,
)
from .._base.random import Stream, fold, member_normals
from .._base.space import Space, floats_out_of_view
from .._base.status import Cause, Failure, Place
from .._observations.observation import Observation
from .inflater import Inflater, like_inflation, schemes, zero_for_nan
from .innovation import Innovation, Innovations, centred, innovation_statistics
from .interfaces import (
    AbstractInflation,
    AbstractLocalization,
    AbstractQualityControl,
)
from .iteration import AbstractIteration
from .neighbourhood import AbstractNeighbourhood, Everywhere, Neighbourhood, Solved
from .transforms.base import AbstractTransform, Problem
from .transforms.etkf import ETKF
from .transforms.serial import Serial
from .transforms.two_step import (
    AbstractTwoStep,
    Scale,
    Turns,
    limits_of,
    observed_limits,
    scale_for,
)

#: Takes the members that are analysed to those that meet the observations.
Forecaster = Callable[[Ensemble], tuple[Ensemble, Failure]]

_NO_FAULT = max(Cause) + 1


class Carries(NamedTuple):
    """What the parts of a `Method` keep from one analysis to the next."""

    inflation: Any = None
    quality_control: Any = None
    iteration: Any = None
    localization: Any = None
    correction: Any = None


class Method(NamedTuple):
    """The parts of an analysis, checked and cast, as `EnsembleFilter` names them."""

    transform: AbstractTransform
    localization: AbstractLocalization | None = None
    iterate: AbstractIteration | None = None
    inflation: Any = None
    quality_control: AbstractQualityControl | None = None
    hybrid: Any = None
    correction: AbstractInflation | None = None

    def start(self, matrix: Array, layout: Layout, key: PRNGKeyArray | None) -> Carries:
        """The first carries. That of quality control waits for the observations' number."""
        parts = self.iterate, self.localization, *schemes(self.inflation)
        iteration, localization, *inflation = (
            part and part.start(matrix, layout, fold(key, i))
            for i, part in enumerate(parts, 1)
        )
        inflation = like_inflation(self.inflation, inflation)
        correction = self.correction and self.correction.start(
            matrix, layout, fold(key, 0, 0)
        )
        return Carries(inflation, None, iteration, localization, correction)


class Step(NamedTuple):
    """An analysis that is ready to be applied.

    Attributes:
        background: the matrix to analyse, after any prior inflation.
        prior: the whole members that met the observations.
        used: their innovation, after quality control.
        obs_weight: as in `StateEstimate`, and so is `innovations`.
        solution: what all variables share, or None if there are no observations.
        increment: for a hybrid, the change of the mean.
        scale: that of the regression, for a two-step filter with bounds.
        turns: as in `Problem`.
    """

    background: Float[Array, "members state"]
    prior: Ensemble
    used: Innovation
    obs_weight: Float[Array, " obs"]
    innovations: Innovations
    near: AbstractNeighbourhood
    solution: Solved | None
    increment: Float[Array, " state"] | None
    inflater: Inflater
    corrector: Inflater
    carries: Carries
    failure: Failure
    scale: Scale | None
    turns: Turns | None

    def apply(self, *earlier: Array) -> tuple[list[Array], Failure]:
        """The analysis of the background, and of any earlier states of its members."""
        matrices, failure = [self.background, *earlier], self.failure
        if self.solution is None:
            return matrices, failure
        matrices, is_finite = applied(self.near, self.solution, matrices, self.scale)
        if self.increment is not None:
            matrices[0] += self.increment - member_mean(matrices[0] - self.background)
            is_finite &= jnp.isfinite(self.increment).all()
        return matrices, failure.unless(is_finite, Cause.ANALYSIS)

    def correct(self, analysed: Array, failure: Failure) -> tuple[Array, Any, Failure]:
        """The analysis after any correction, its carry, and the failure so far."""
        seen = self._evidence(self.background)
        corrected, carry = self.corrector.after(
            analysed, self.carries.correction, seen, self.scale
        )
        return corrected, carry, self.corrector.checked(failure, analysed, corrected)

    def inflate(
        self, prior: Array, posterior: Array, failure: Failure
    ) -> tuple[Array, Any, Failure]:
        """The same for any inflation of the posterior."""
        seen = self._evidence(prior)
        inflated, carry = self.inflater.after(
            posterior, self.carries.inflation, seen, self.scale
        )
        return inflated, carry, self.inflater.checked(failure, posterior, inflated)

    def _evidence(self, prior: Array) -> tuple[Array, Array, Array, Array]:
        return zero_for_nan(prior), self.used.S, self.used.s, self.used.present


def applied(
    near: AbstractNeighbourhood,
    solution: Solved,
    matrices: list[Array],
    scale: Scale | None,
) -> tuple[list[Array], Array]:
    """`near.apply`, with each variable of each time on the scale of its own members."""
    if scale is None:
        return near.apply(solution, matrices)

    def scale_of(matrix: Array) -> Scale:
        lower, upper = (jnp.repeat(x, math.prod(matrix.shape[2:])) for x in scale.limits)
        return Scale(scale.transform, matrix.reshape(len(matrix), -1), (lower, upper))

    scales = list(map(scale_of, matrices))
    free = [
        x.forward(x.members).reshape(E.shape) for x, E in zip(scales, matrices, strict=True)
    ]
    analysed, is_finite = near.apply(solution, free)
    return [
        x.back(E.reshape(len(E), -1), x.members).reshape(E.shape)
        for x, E in zip(scales, analysed, strict=True)
    ], is_finite


def prepare(
    method: Method,
    space: Space,
    ensemble: Ensemble,
    observation: Observation,
    carries: Carries,
    key: PRNGKeyArray | None,
    forecast: Forecaster = lambda ensemble: (ensemble, Failure(jnp.asarray(False))),
) -> Step:
    """Localize, inflate, control, linearize and solve. XLA drops whatever goes unused."""
    _check_parts_agree(method, space, ensemble, observation)
    background = space.flatten(ensemble)
    # A sound ensemble is NaN only where it is masked, so one member shows the mask.
    has_mask = jnp.isnan(background[0]).any()

    def meet(matrix: Array) -> tuple[Ensemble, Failure, Array]:
        prior, failure = forecast(space.unflatten(matrix, ensemble))
        return prior, failure, observation.predict_members(prior)

    prior, failure = forecast(ensemble)
    if (predicted := observation.predicted) is None:
        predicted = observation.predict_members(prior)
    observation = observation.expecting_members(predicted)
    raw = Innovation.of(predicted, observation, has_mask)
    near, localization = _localize(
        method.localization,
        background,
        raw,
        observation,
        carries.localization,
        space.layout,
    )
    inflater = Inflater(method.inflation, space.layout, near, fold(key, Stream.INFLATION))
    limits = limits_of(method.transform, space, ensemble)
    if any(part.acts_before for part in schemes(method.inflation)):
        scale = scale_for(method.transform, background, limits)
        plain, background = (
            background,
            inflater.before(background, carries.inflation, raw.present, scale),
        )
        prior, failure, predicted = meet(background)
        failure = inflater.checked(failure, plain, background)
        raw = Innovation.of(predicted, observation, has_mask)

    # A hybrid's innovations are judged by the blended covariance.
    root, judged = None, raw
    if method.hybrid is not None:
        root, judged = method.hybrid.blended(space, prior, raw, observation)
    weight, control = _weigh(method.quality_control, judged, carries.quality_control, near)

    def controlled(innovation: Innovation) -> Innovation:
        return innovation if weight is None else innovation.weighted(weight)

    def whiten(matrix: Array) -> tuple[Array, Array]:
        return controlled(Innovation.of(meet(matrix)[2], observation, has_mask)).whitened()

    counted = used = controlled(raw)
    linear = problem = _problem_of(background, used, key)
    iteration = solution = increment = None
    if method.iterate is not None:
        linear, iteration = method.iterate.linearize(
            background, problem, whiten, near, carries.iteration
        )
    if isinstance(method.transform, AbstractTwoStep):
        none = jnp.full_like(raw.residual, jnp.inf)
        observed = observation.limits or (-none, none)
        if limits is not None and observation.predicted is None:
            observed = observed_limits(lambda x: meet(x)[2], background, limits)
        turns = Turns.of(method.transform, predicted, used, observed)
        linear = dataclasses.replace(linear, turns=turns)
    if linear.s.size:
        solution = near.solve(linear, method.transform, fold(key, Stream.TRANSFORM))
    if root is not None and linear.s.size:
        counted = controlled(judged)
        increment, problem = _kalman_increment(root, counted, method.transform, near)

    is_even, place = space.evenness(prior)
    failure = failure.unless(is_even | ~used.present.any(), Cause.BOUNDS, place)
    if limits is not None:
        failure = failure.unless(~is_far_outside(background, *limits).any(), Cause.BOUNDS)
    failure = failure.unless(*_observation_faults(predicted, observation, has_mask, used))
    failure = failure.unless(used.valid & near.valid, Cause.INVALID_INPUT)
    failure = failure.unless(jnp.isfinite(linear.s).all(), Cause.ANALYSIS)
    for reached in near.complete, linear.converged:
        if reached is not None:
            failure = failure.unless(reached, Cause.INCOMPLETE)
    trust = jnp.ones_like(raw.residual) if weight is None else weight
    corrector = Inflater(
        method.correction, space.layout, near, fold(key, Stream.CORRECTION)
    )
    carries = Carries(
        carries.inflation, control, iteration, localization, carries.correction
    )
    return Step(
        background, prior, used, jnp.where(raw.present, trust, jnp.nan),
        innovation_statistics(judged, counted, problem), near, solution, increment,
        inflater, corrector, carries, failure,
        scale_for(method.transform, background, limits), linear.turns,
    )  # fmt: skip


def prepare_for_any_state(
    method: Method, observation: Observation, carries: Carries, key: PRNGKeyArray | None
) -> Step:
    """From predictions alone. The state is taken to span the whole of ensemble space."""
    assert observation.predicted is not None
    members = jnp.eye(len(observation.predicted), dtype=observation.values.dtype)
    return prepare(method, Space.of(members, None), members, observation, carries, key)


def innovations_of(ensemble: Ensemble, observation: Observation) -> Innovations:
    """The statistics of these members, or NaN if they or the observation are not valid."""
    space = Space.of(ensemble, observation.view)
    step = prepare(Method(ETKF()), space, ensemble, observation, Carries(), None)
    is_valid = is_sound(step.background, masked_variables(step.background))
    statistics: Innovations = blanked(is_valid & ~step.failure.failed, step.innovations)
    return statistics


def _check_parts_agree(
    method: Method, space: Space, ensemble: Ensemble, observation: Observation
) -> None:
    """Raise if the transform cannot honour the errors, the view or the inflation."""
    transform, name = method.transform, type(method.transform).__name__
    if transform.needs_gaussian_errors and not observation.is_gaussian:
        raise ValueError(
            f"{name} weighs the members by Gaussian errors, but R is a "
            f"{type(observation.error).__name__}. Use a ParticleFilter, or pass variances."
        )
    if isinstance(transform, AbstractTwoStep):
        if method.iterate is not None:
            raise ValueError(
                f"{name} takes a nonlinear observe as it is. Leave iterate out."
            )
        if jax.eval_shape(observation.error.correlations) is not None:
            raise ValueError(
                f"{name} takes one observation at a time, but R has correlations. Pass "
                "variances, or use ETKF()."
            )
    if not transform.acts_everywhere:
        return
    if space.view is not None and (lost := floats_out_of_view(space.view, ensemble)):
        raise ValueError(
            f"{name} mixes the members, which would part each from its own {lost} outside "
            "the view. Put those in view, or use ETKF()."
        )
    for part in *schemes(method.inflation), *schemes(method.correction):
        if part._pairs_members:
            raise ValueError(
                f"{name} mixes the members, so {type(part).__name__} would shrink them. "
                "Use RelaxToPriorSpread, or ETKF()."
            )


def _localize(
    localization: AbstractLocalization | None,
    background: Array,
    innovation: Innovation,
    observation: Observation,
    carry: Any,
    layout: Layout,
) -> tuple[Everywhere | Neighbourhood, Any]:
    """The neighbourhood of one analysis. After this, no code asks whether it is local."""
    if localization is None:
        return Everywhere(), None
    if not observation.error.keeps_places:
        raise ValueError(
            "R is a dense covariance, but localization needs independent errors: "
            "whitening would mix observations from different places. Pass variances, or "
            "a BlockCovariance for groups that each lie in one place."
        )
    return localization.neighbourhood(background, innovation.S, observation, carry, layout)


def _weigh(
    control: AbstractQualityControl | None,
    innovation: Innovation,
    carry: Any,
    near: Everywhere | Neighbourhood,
) -> tuple[Float[Array, " obs"] | None, Any]:
    """Each observation's weight, or None if all count in full; and the control's carry."""
    dtype = innovation.residual.dtype
    if control is None:
        return None if near.reached is None else near.reached.astype(dtype), None
    variances = innovation.background_variance, innovation.variances
    weight, carry = control.weigh(
        innovation.residual, *variances, innovation.present, carry
    )
    return weight.astype(dtype) * (1 if near.reached is None else near.reached), carry


def _problem_of(background: Array, used: Innovation, key: PRNGKeyArray | None) -> Problem:
    (members, p), perturbations = used.S.shape, None
    if key is not None:
        draws = member_normals(fold(key, Stream.PERTURBATIONS), members, p, used.S.dtype)
        perturbations = jnp.where(used.present, draws, 0)
    return used.problem(
        finite_anomalies(background) / math.sqrt(members - 1), perturbations
    )


def _kalman_increment(
    X: Array, used: Innovation, transform: AbstractTransform, near: AbstractNeighbourhood
) -> tuple[Float[Array, " state"], Problem]:
    """That of the mean under the covariance XᵀX, localized as the transform is."""
    problem, kalman = used.problem(X), Serial() if transform.tapers_gain else ETKF()
    (analysed,) = near.analyse([math.sqrt(len(X) - 1) * X], problem, kalman, None).ensembles
    return member_mean(analysed), problem


def _observation_faults(
    predicted: Array, observation: Observation, has_mask: Array, used: Innovation
) -> tuple[Array, Array, Place]:
    """Whether the members can meet these observations and, if not, why and where."""
    bad = observation.wanted(predicted, has_mask) & ~jnp.isfinite(centred(predicted)[0])
    causes = jnp.where(used.swamped(observation), Cause.PRECISION.value, _NO_FAULT)
    causes = jnp.where(bad, Cause.PREDICTION.value, causes)
    cause = causes.min(initial=_NO_FAULT)
    place = Place.of(causes == cause, predicted, predicted, "observation")
    member = jnp.where(cause == Cause.PREDICTION.value, place.member, -1)
    return cause == _NO_FAULT, cause, dataclasses.replace(place, member=member)
