"""The public analysis and its innovation statistics."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.loops import if_needed
from .._compute.promotion import standard_promotion
from .._inputs.arrays import ENABLE_X64, concrete
from .._observations.innovation import Innovation
from .._observations.observation import Observation, check_observation
from .._parameters.leaves import cast_leaves, check_leaves, check_part, leaves_in_range
from .._random.keys import as_key
from .._states.bounds import check_is_bounds, check_within_bounds
from .._states.ensembles import (
    Ensemble,
    Layout,
    as_ensemble,
    blanked,
    is_sound,
    masked_variables,
    member_mean,
)
from .._states.space import Space
from .._transforms.base import AbstractTransform, check_is_transform
from .._transforms.etkf import ETKF
from .iteration import PLAIN, AbstractIteration
from .localization import AbstractLocalization, check_localization, localize
from .sharding import keep_explicit_sharding
from .statistics import Innovations, innovation_statistics
from .update import problem_of, update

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
    parts = transform, localization, iterate or PLAIN, bounds
    if jax.tree.leaves(parts):  # the defaults have none, and an eager call is brief
        parts = cast_leaves(parts, Layout.of(ensemble).dtype)
        for part in parts:
            check_leaves(part)
    posterior, ok = _analyse(ensemble, given, *parts, None if key is None else as_key(key))
    if _known_to_fail(ok):
        _explain_failure(ensemble, Observation.of(*given), type(transform).__name__)
    return posterior


@standard_promotion
def innovations(
    ensemble: Ensemble, obs: Any, R: Any, *, observe: Any = None, predicted: Any = None
) -> Innovations:
    """Compare an ensemble's predictions with observations, as `analysis` would.

    Takes the arguments of `analysis`, and treats bad input in the same way.
    """
    ensemble = as_ensemble(ensemble)
    given = check_observation(ensemble, None, obs, R, observe, predicted)
    statistics = _innovations(ensemble, given)
    if _known_to_fail(~jnp.isnan(statistics.log_likelihood)):
        _explain_failure(ensemble, Observation.of(*given), "The factorization")
    return statistics


def innovations_of(ensemble: Ensemble, observation: Observation) -> Innovations:
    """The statistics of these members, or NaN if they or the observation are not valid."""
    matrix = Space.of(ensemble, observation.view).flatten(ensemble)
    masked = masked_variables(matrix)
    innovation = Innovation.of(ensemble, observation, masked.any())
    found = innovation_statistics(
        innovation, innovation, problem_of(matrix, innovation, None)
    )
    ok = (
        is_sound(matrix, masked) & innovation.valid & ~innovation.swamped(observation).any()
    )
    statistics: Innovations = blanked(ok, found)
    return statistics


@compiled
def _innovations(ensemble: Ensemble, given: tuple[Any, ...]) -> Innovations:
    return innovations_of(ensemble, Observation.of(*given))


@compiled
@keep_explicit_sharding
def _analyse(
    ensemble: Ensemble,
    given: tuple[Any, ...],
    transform: AbstractTransform,
    localization: AbstractLocalization | None,
    iterate: AbstractIteration,
    bounds: Any,
    key: PRNGKeyArray | None,
) -> tuple[Ensemble, Bool[Array, ""]]:
    space, observation = (
        Space.of(ensemble, None, bounds),
        Observation.of(*given).under(bounds),
    )
    ensemble, layout = space.project(ensemble), space.layout
    prior = space.flatten(ensemble)
    # A large ensemble is read again only if it holds NaN.
    finite = jnp.isfinite(member_mean(prior))
    masked = if_needed(
        ~finite.all(),
        lambda _: masked_variables(layout.flatten(ensemble)),
        jnp.zeros_like(finite),
    )

    def to_members(matrix: Array) -> Ensemble:
        return space.unflatten(matrix, ensemble)

    def whiten(matrix: Array) -> tuple[Array, Array]:
        return Innovation.of(to_members(matrix), observation, masked.any()).whitened()

    innovation = Innovation.of(ensemble, observation, masked.any())
    carry = localization and localization.start(prior, layout, key)
    near, _ = localize(localization, prior, innovation, observation, carry, layout)
    problem = problem_of(prior, innovation, key)
    problem, _ = iterate.linearize(
        prior, problem, whiten, near, iterate.start(prior, layout, key)
    )
    ok = jnp.all(finite | masked) & innovation.valid & near.valid
    ok &= leaves_in_range((transform, localization, iterate))
    ok &= space.evenness(ensemble)[0] & ~innovation.swamped(observation).any()
    result = update([prior], problem, transform, near, key)
    ok &= result.solved
    return to_members(blanked(ok, result.ensembles[0])), ok


def _known_to_fail(ok: Bool[Array, ""]) -> bool:
    known = concrete(ok)
    return known is not None and not known


def _explain_failure(ensemble: Ensemble, observation: Observation, solver: str) -> NoReturn:
    """Name a cause that only computing could reveal."""
    predicted = np.asarray(observation.predict_members(ensemble))
    has_mask = masked_variables(Layout.of(ensemble).flatten(ensemble)).any()
    present = np.asarray(observation.wanted(predicted, has_mask))
    if (bad := ~np.isfinite(predicted) & present).any():
        member, j = np.argwhere(bad)[0]
        raise ValueError(
            f"Member {member} predicts {predicted[member, j]} for observation {j}, but "
            "observe must give finite values (and positive ones on a log scale)."
        )
    R = np.asarray(observation.error.variances)
    ratio = (predicted.astype(np.float64).var(axis=0, ddof=1) / R)[present].max(initial=0)
    remedy = f", or run {ENABLE_X64} and pass float64" if R.dtype == np.float32 else ""
    distance = np.abs(observation.values - predicted.mean(axis=0)) / np.sqrt(R)
    raise ValueError(
        f"{solver} gave no finite result. The ensemble's variance is up to {ratio:.1e} "
        f"times R, and observations lie up to {distance[present].max(initial=0):.1e} of "
        f"their standard deviations from its mean. If that is too much for {R.dtype}, use "
        f"a larger R{remedy}."
    )
