"""The one kernel: from whitened observations to analysed ensembles."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.keys import Stream, fold
from .._base.normals import member_normals
from .._localization.neighbourhood import Neighbourhood
from .._observations.whitening import Whitened
from .._transforms.base import AbstractTransform, Problem
from .application import apply, finite_anomalies
from .local import local_increments
from .weights import Weights, solve


class Update(NamedTuple):
    """The analysed ensembles, and whether every solve gave finite weights."""

    ensembles: list[Float[Array, "members state *times"]]
    solved: Bool[Array, ""]
    #: None under localization, where each site has weights of its own.
    weights: Weights | None


def pose(
    ensemble: Float[Array, "members state"], whitened: Whitened, key: PRNGKeyArray | None
) -> Problem:
    """The problem in ensemble space."""
    members, p = whitened.S.shape
    perturbations = None
    if key is not None:
        draws = member_normals(fold(key, Stream.PERTURBATIONS), members, p, ensemble.dtype)
        perturbations = jnp.where(whitened.present, draws, 0)
    X = finite_anomalies(ensemble) / math.sqrt(members - 1)
    return Problem(whitened.S, whitened.s, X, whitened.present, perturbations)


def update(
    ensembles: Sequence[Float[Array, "members state *times"]],
    problem: Problem,
    transform: AbstractTransform,
    neighbourhood: Neighbourhood | None,
    key: PRNGKeyArray | None,
) -> Update:
    """Apply one analysis to each ensemble: the state, and any earlier states."""
    if not problem.s.size:
        return Update(list(ensembles), jnp.asarray(True), None)
    key = fold(key, Stream.TRANSFORM)
    if neighbourhood is None:
        weights = solve(transform, problem, key)
        return Update([apply(weights, E) for E in ensembles], weights.is_finite(), weights)

    fields = [finite_anomalies(E).reshape(*E.shape[:2], -1) for E in ensembles]
    increments = local_increments(
        jnp.concatenate(fields, -1), problem, transform, neighbourhood, key
    )
    parts = jnp.split(
        increments, list(itertools.accumulate(f.shape[-1] for f in fields[:-1])), -1
    )
    analysed = [E + part.reshape(E.shape) for E, part in zip(ensembles, parts, strict=True)]
    return Update(analysed, jnp.isfinite(increments.sum()) & neighbourhood.valid, None)
