"""Smooth a whole record in one pass backwards, by the running product of its analyses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._cycle.estimate import StateEstimate
from .._kernel.weights import Weights
from .._linalg.products import dot, identity_like
from .._states.ensembles import Ensemble, anomalies, finite_anomalies
from .._states.space import Space
from .._states.view import View


def backward_pass(
    view: View | None, bounds: Any, estimates: StateEstimate
) -> StateEstimate:
    """Apply all later analyses to each of the stacked estimates."""
    if estimates.backward is None:  # the record has no columns
        return estimates

    def step(change: Array, row: tuple[Ensemble, Weights]) -> tuple[Array, StateEstimate]:
        # The later analyses together add `change @ anomalies` to an ensemble.
        (ensemble, own), space = row, Space.of(row[0], view, bounds)
        posterior, later = space.flatten(ensemble), identity_like(change) + change
        smoothed = space.unflatten(
            posterior + dot(change, finite_anomalies(posterior)), ensemble
        )
        (added,) = jax.linear_transpose(own.increments, later)(later.T)
        return change + anomalies(added).T, StateEstimate.of(smoothed, view)

    w = estimates.backward.w
    start = jnp.zeros((w.shape[1], w.shape[1]), w.dtype)
    return lax.scan(step, start, (estimates.ensemble, estimates.backward), reverse=True)[1]
