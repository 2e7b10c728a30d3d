"""The one kernel: from an innovation to a problem, and on to analysed ensembles."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._observations.innovation import Innovation
from .._random.keys import Stream, fold
from .._random.normals import member_normals
from .._states.ensembles import finite_anomalies
from .._transforms.base import AbstractTransform, Problem
from .neighbourhood import AbstractNeighbourhood, Update


def problem_of(
    background: Float[Array, "members state"],
    innovation: Innovation,
    key: PRNGKeyArray | None,
) -> Problem:
    """The problem in ensemble space."""
    members, p = innovation.S.shape
    perturbations = None
    if key is not None:
        draws = member_normals(
            fold(key, Stream.PERTURBATIONS), members, p, background.dtype
        )
        perturbations = jnp.where(innovation.present, draws, 0)
    X = finite_anomalies(background) / math.sqrt(members - 1)
    return Problem(
        innovation.S,
        innovation.s,
        X,
        innovation.present,
        perturbations,
        magnitude=innovation.magnitude,
    )


def update(
    ensembles: Sequence[Float[Array, "members state *times"]],
    problem: Problem,
    transform: AbstractTransform,
    neighbourhood: AbstractNeighbourhood,
    key: PRNGKeyArray | None,
) -> Update:
    """Apply one analysis to each matrix: the state, and any earlier states."""
    if not problem.s.size:
        return Update(list(ensembles), jnp.asarray(True), None)
    return neighbourhood.analyse(ensembles, problem, transform, fold(key, Stream.TRANSFORM))
