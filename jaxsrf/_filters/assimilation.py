"""One analysis of an `EnsembleFilter`: inflation, quality control and the kernel."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._cycle.estimate import StateEstimate
from .._cycle.state import Cause, EnsembleBelief
from .._inflation.inflater import Inflater, schemes, unmasked
from .._kernel.iteration import PLAIN
from .._kernel.localization import localize
from .._kernel.statistics import innovation_statistics
from .._kernel.update import problem_of, update
from .._observations.innovation import Innovation, centred
from .._observations.observation import Observation
from .._random.keys import Stream, fold
from .._states.ensembles import member_mean
from .._states.place import Place
from .._states.space import Space
from .hybrid import blended, blended_increment

if TYPE_CHECKING:
    from .ensemble import EnsembleFilter

_NONE = max(Cause) + 1


def assimilate(
    filt: "EnsembleFilter", belief: EnsembleBelief, observation: Observation, key: Any
) -> tuple[EnsembleBelief, StateEstimate]:
    """Analyse the belief. Under an iteration through the model, it is not yet forecast."""
    space = Space.of(belief.ensemble, filt.view, filt.bounds)
    background = space.flatten(belief.ensemble)
    # A sound ensemble is NaN only where it is masked, so one member shows the mask.
    has_mask = jnp.isnan(background[0]).any()

    def forecast(matrix: Array) -> EnsembleBelief:
        ensemble = space.unflatten(matrix, belief.ensemble)
        moved: EnsembleBelief = observation.forecast(
            dataclasses.replace(belief, ensemble=ensemble)
        )
        return moved

    prior = observation.forecast(belief)
    raw = Innovation.of(prior.ensemble, observation, has_mask)
    near, localization = localize(
        filt.localization, background, raw, observation, belief.localization, space.layout
    )
    inflater = Inflater(filt.inflation, space.layout, near, fold(key, Stream.INFLATION))
    if any(part.acts_before for part in schemes(filt.inflation)):
        background = inflater.before(background, belief.inflation, raw.present)
        prior = forecast(background)
        raw = Innovation.of(prior.ensemble, observation, has_mask)

    # A hybrid's innovations are judged by the blended covariance.
    root, judged = None, raw
    if filt.hybrid is not None:
        root, judged = blended(filt.hybrid, space, prior.ensemble, raw, observation)

    weight, quality_control = jnp.ones_like(raw.residual), None
    if filt.quality_control is not None:
        weight, quality_control = filt.quality_control.weigh(
            raw.residual, judged.background_variance, raw.error.variances, raw.present,
            belief.quality_control,
        )  # fmt: skip
        weight = weight.astype(raw.residual.dtype)

    if (reached := near.reached) is not None:
        weight *= reached

    def controlled(innovation: Innovation) -> Innovation:
        is_plain = filt.quality_control is None and reached is None
        return innovation if is_plain else innovation.weighted(weight)

    def whiten(matrix: Array) -> tuple[Array, Array]:
        return controlled(
            Innovation.of(forecast(matrix).ensemble, observation, has_mask)
        ).whitened()

    used = controlled(raw)
    problem = problem_of(background, used, key)
    linear, iteration = (filt.iterate or PLAIN).linearize(
        background, problem, whiten, near, belief.iteration
    )
    earlier = (
        [] if belief.earlier is None else [jax.tree.map(lambda x: x[1:], belief.earlier)]
    )
    stacks = [jax.vmap(space.flatten, out_axes=2)(stack) for stack in earlier]
    result = update([background, *stacks], linear, filt.transform, near, key)
    analysed, counted = result.ensembles[0], used
    if root is not None:
        counted = controlled(judged)
        shift, problem = blended_increment(root, counted, filt.transform, near)
        analysed += shift - member_mean(analysed - background)
        result = result._replace(solved=result.solved & jnp.isfinite(shift).all())
    posterior = forecast(analysed)

    checked = _with_faults(prior, space, observation, has_mask, used)
    checked = checked.requiring(used.valid & near.valid, Cause.INVALID_INPUT)
    checked = checked.requiring(
        jnp.isfinite(linear.s).all() & result.solved, Cause.ANALYSIS
    )
    checked = checked.requiring(posterior.cause == 0, posterior.cause, posterior.place)
    evidence = unmasked(space.flatten(prior.ensemble)), used.S, used.s, used.present
    inflated, inflation = inflater.after(
        space.flatten(posterior.ensemble), belief.inflation, evidence
    )
    remembered = None
    if earlier:
        smoothed = jax.vmap(space.unflatten, (2, 0))(result.ensembles[1], *earlier)
        remembered = jax.tree.map(
            lambda x, y: jnp.concatenate([x, y[None]]), smoothed, posterior.ensemble
        )
    following = EnsembleBelief(
        space.unflatten(inflated, posterior.ensemble), inflation, quality_control,
        posterior.model_noise, iteration, localization, remembered,
        checked.cause, checked.place,
    )  # fmt: skip
    innovations = innovation_statistics(judged, counted, problem)
    return following, StateEstimate.of(
        posterior.ensemble,
        filt.view,
        log_likelihood=innovations.log_likelihood,
        prior=prior.ensemble,
        innovations=innovations,
        obs_weight=jnp.where(raw.present, weight, jnp.nan),
        backward=result.weights,
    )


def _with_faults(
    prior: EnsembleBelief,
    space: Space,
    observation: Observation,
    has_mask: Array,
    used: Innovation,
) -> EnsembleBelief:
    """The belief, failed if its members cannot meet these observations."""
    even, place = space.evenness(prior.ensemble)
    prior = prior.requiring(even | ~used.present.any(), Cause.BOUNDS, place)
    predicted = observation.predict_members(prior.ensemble)
    bad = observation.wanted(predicted, has_mask) & ~jnp.isfinite(centred(predicted)[0])
    swamped = used.swamped(observation)
    causes = jnp.where(
        bad, Cause.PREDICTION.value, jnp.where(swamped, Cause.PRECISION.value, _NONE)
    )
    cause = causes.min(initial=_NONE)
    place = Place.of(causes == cause, predicted, predicted, "observation")
    member = jnp.where(cause == Cause.PREDICTION.value, place.member, -1)
    return prior.requiring(cause == _NONE, cause, dataclasses.replace(place, member=member))
