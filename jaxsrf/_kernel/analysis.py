"""The public analysis and its innovation statistics."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._base.bounds import check_is_bounds, check_within_bounds
from .._base.compiling import compiled, standard_promotion
from .._base.ensembles import (
    Ensemble,
    Layout,
    as_ensemble,
    blanked,
    masked_variables,
    member_mean,
)
from .._base.inputs import ENABLE_X64, concrete
from .._base.loops import if_needed
from .._base.parameters import cast_leaves, check_leaves, check_part, leaves_in_range
from .._base.random import as_key
from .._base.space import Space
from .._base.status import EXPLANATIONS, Cause
from .._observations.observation import Observation, check_observation, labelled_operator
from .innovation import Innovations
from .interfaces import AbstractLocalization, check_localization
from .iteration import AbstractIteration
from .local import keep_explicit_sharding
from .step import Method, innovations_of, prepare
from .transforms.base import AbstractTransform, check_is_transform
from .transforms.etkf import ETKF

_DEFAULT_TRANSFORM = ETKF()


@standard_promotion
def analysis(
    ensemble: Ensemble,
    obs: Any,
    R: Any,
    transform: AbstractTransform = _DEFAULT_TRANSFORM,
    *,
    observe: Any = None,
    predicted: Any = None,
    localization: AbstractLocalization | None = None,
    key: PRNGKeyArray | None = None,
    iterate: AbstractIteration | None = None,
    bounds: Any = None,
) -> Ensemble:
    """Condition an ensemble on observations.

    Args:
        ensemble: `(members, state)`, or a pytree of arrays with a leading member axis.
            A variable that is NaN in every member is masked: it stays NaN, and
            observations of it count as missing.
        obs: `(p,)` observed values. NaN means missing.
        R: their error variances: a scalar, `(p,)`, a covariance `(p, p)`, a
            `BlockCovariance`, a `RelativeError` or a `StudentT`.
        transform: the filter.
        observe: None (every variable), integer indices, a matrix `(p, n)`, or a function
            of one member.
        predicted: `(members, p)` predictions made elsewhere, in place of `observe`.
        localization: limits each observation to its neighbourhood.
        key: needed by random transforms.
        iterate: `MLEF()` iterates the analysis, for a strongly nonlinear `observe`.
        bounds: as in `EnsembleFilter`.

    Returns:
        The analysed ensemble, with the structure and dtype of `ensemble`. Bad input
        raises an error. Under `jit` or `vmap`, where values are unknown, it makes that
        realization all NaN instead.
    """
    observe = labelled_operator(observe, ensemble, obs) if predicted is None else observe
    ensemble = as_ensemble(ensemble)
    given = check_observation(ensemble, None, obs, R, observe, predicted)
    check_is_transform(transform)
    check_is_bounds(bounds)
    check_within_bounds(bounds, ensemble)
    check_localization(localization, transform)
    if localization is not None:
        localization.check_record(None, None, None)
    check_part("iterate", iterate, AbstractIteration, "MLEF()")
    if iterate is not None and (iterate.through_model or predicted is not None):
        raise ValueError(
            f"iterate must be MLEF() together with observe, but is {iterate!r}. It calls "
            "observe again, so it cannot use predicted, and IEnKF needs an EnsembleFilter."
        )
    parts = Method(transform, localization, iterate), bounds
    if jax.tree.leaves(parts):  # the defaults have none, and an eager call is brief
        parts = cast_leaves(parts, Layout.of(ensemble).dtype)
        for part in *parts[0], parts[1]:
            check_leaves(part)
    posterior, cause = _analyse(
        ensemble, given, *parts, None if key is None else as_key(key)
    )
    if known := concrete(cause):
        if known in (Cause.INCOMPLETE.value, Cause.BOUNDS.value):
            raise ValueError(f"The analysis failed: {EXPLANATIONS[Cause(int(known))]}.")
        _explain_failure(ensemble, Observation.of(*given), type(transform).__name__)
    return posterior


@standard_promotion
def innovations(
    ensemble: Ensemble, obs: Any, R: Any, *, observe: Any = None, predicted: Any = None
) -> Innovations:
    """Compare an ensemble's predictions with observations, as `analysis` would.

    Takes the arguments of `analysis`, and treats bad input in the same way.
    """
    observe = labelled_operator(observe, ensemble, obs) if predicted is None else observe
    ensemble = as_ensemble(ensemble)
    given = check_observation(ensemble, None, obs, R, observe, predicted)
    statistics = _innovations(ensemble, given)
    if concrete(jnp.isnan(statistics.log_likelihood)):
        _explain_failure(ensemble, Observation.of(*given), "The factorization")
    return statistics


@compiled
def _innovations(ensemble: Ensemble, given: tuple[Any, ...]) -> Innovations:
    return innovations_of(ensemble, Observation.of(*given))


@compiled
@keep_explicit_sharding
def _analyse(
    ensemble: Ensemble,
    given: tuple[Any, ...],
    method: Method,
    bounds: Any,
    key: PRNGKeyArray | None,
) -> tuple[Ensemble, Int[Array, ""]]:
    space = Space.of(ensemble, None, bounds)
    ensemble, observation = space.project(ensemble), Observation.of(*given).under(bounds)
    prior = space.flatten(ensemble)
    # A large ensemble is read again only if it holds NaN.
    finite = jnp.isfinite(member_mean(prior))
    masked = if_needed(
        ~finite.all(),
        lambda _: masked_variables(space.layout.flatten(ensemble)),
        jnp.zeros_like(finite),
    )
    carries = method.start(prior, space.layout, key)
    (posterior,), failure = prepare(
        method, space, ensemble, observation, carries, key
    ).apply()
    is_valid = jnp.all(finite | masked) & leaves_in_range(method)
    failure = failure.unless(is_valid, Cause.INVALID_INPUT)
    return space.unflatten(blanked(~failure.failed, posterior), ensemble), jnp.asarray(
        failure.cause
    )


def _explain_failure(ensemble: Ensemble, observation: Observation, solver: str) -> NoReturn:
    """Name a cause that only computing could reveal."""
    given = observation.predicted
    predicted = np.asarray(
        observation.predict_members(ensemble) if given is None else given
    )
    has_mask = masked_variables(Layout.of(ensemble).flatten(ensemble)).any()
    present = np.asarray(observation.wanted(predicted, has_mask))
    if (bad := ~np.isfinite(predicted) & present).any():
        member, j = np.argwhere(bad)[0]
        raise ValueError(
            f"Member {member} predicts {predicted[member, j]} for observation {j}, but "
            "observe must give finite values (and positive ones on a log scale)."
        )
    R = np.asarray(observation.variances)
    ratio = (predicted.astype(np.float64).var(axis=0, ddof=1) / R)[present].max(initial=0)
    remedy = f", or run {ENABLE_X64} and pass float64" if R.dtype == np.float32 else ""
    distance = np.abs(observation.values - predicted.mean(axis=0)) / np.sqrt(R)
    raise ValueError(
        f"{solver} gave no finite result. The ensemble's variance is up to {ratio:.1e} "
        f"times R, and observations lie up to {distance[present].max(initial=0):.1e} of "
        f"their standard deviations from its mean. If that is too much for {R.dtype}, use "
        f"a larger R{remedy}."
    )
