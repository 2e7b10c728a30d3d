"""The nonlinear ensemble transform filter."""

import math
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._base.linalg.lapack import one_at_a_time, refuse_derivative
from ..._base.linalg.products import dot, lift, to_centred_basis
from .base import AbstractTransform, Problem, Solution


@final
class NETF(AbstractTransform):
    """Give the members a particle filter's mean and covariance (Tödter and Ahrens 2015).

        pᵢ ∝ exp(−½ |s − √(m − 1) Sᵢ|²)        T = √m (diag p − ppᵀ)^½

    It assumes no Gaussian prior. Its weights collapse unless few observations count, so
    localize it, and wrap it in `Rotated`.
    """

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        members = len(problem.S)
        scale = math.sqrt(members - 1)
        # The |s|² that all members share is left out, as it would swamp their differences.
        Y = refuse_derivative(
            scale * problem.S, f"NETF has no derivative: {self.why_not_differentiable()}."
        )
        p = jax.nn.softmax(dot(Y, problem.s) - jnp.sum(Y**2, axis=1) / 2)
        covariance = members * (jnp.diag(p) - jnp.outer(p, p))
        values, vectors = one_at_a_time(lambda A: tuple(jnp.linalg.eigh(A)))(
            to_centred_basis(to_centred_basis(covariance).T)
        )
        root = dot(vectors * jnp.sqrt(jnp.maximum(values, 0)), vectors.T)
        return scale * (p - 1 / members), lift(root)

    @property
    def needs_gaussian_errors(self) -> bool:
        return True

    def why_not_differentiable(self) -> str:
        return "the root of its weights' covariance has an infinite slope as they collapse"

    def why_not_kalman_mean(self) -> str:
        return "its mean is a particle filter's"
