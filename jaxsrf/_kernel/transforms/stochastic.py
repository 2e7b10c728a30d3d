"""The ensemble Kalman filter with perturbed observations."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.ensembles import anomalies
from ..._base.linalg.lapack import leading_axes, pseudo_inverse
from ..._base.linalg.products import LowRank, dot, from_centred_basis, to_centred_basis
from ..._base.random import require_key
from .base import AbstractTransform, Problem, Solution, check_switches


@final
class Stochastic(AbstractTransform):
    """Each member assimilates its own perturbed observation (Burgers et al. 1998).

        w = SD⁻¹s        T = I + (E − S)D⁻¹Sᵀ        D = SᵀS + I

    where E holds the whitened perturbations over √(m − 1). The covariance is Kalman's
    only in expectation. The options are those of Livings (2005, section 2.3.3). Sizes at
    which one of them breaks down are refused, and missing observations count towards p.

    Attributes:
        centred: take the perturbations' mean out. Without that the filter is biased.
        orthogonal: also make them orthogonal to the state's anomalies, and restore their
            variance. It needs m > n + 1.
        sample_R: use the perturbations' own covariance, D = SᵀS + EᵀE. It needs m > p,
            or with `orthogonal` m > n + p.
        svd_shortcut: with `sample_R`, take D = (S + E)ᵀ(S + E) and invert it through the
            SVD of S + E (Evensen 2003). With `orthogonal` that is exact. Without, it
            needs p ≤ (m − 1)/4 or p ≥ 2(m − 1).
    """

    centred: bool = eqx.field(default=True, static=True, kw_only=True)
    orthogonal: bool = eqx.field(default=False, static=True, kw_only=True)
    sample_R: bool = eqx.field(default=False, static=True, kw_only=True)
    svd_shortcut: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_switches(self, "centred", "orthogonal", "sample_R", "svd_shortcut")
        if self.orthogonal and not self.centred:
            raise ValueError(
                "Stochastic has orthogonal=True but centred=False. Orthogonal "
                "perturbations are always centred: leave centred out."
            )
        if self.svd_shortcut and not self.sample_R:
            raise ValueError(
                "Stochastic has svd_shortcut=True but sample_R=False. The shortcut "
                "inverts the perturbations' own covariance: pass sample_R=True too."
            )

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        S, factor = problem.S, problem.factor
        if reason := self.why_not_sizes(len(S), problem.X.shape[1], len(problem.s)):
            raise ValueError(f"Stochastic refuses these sizes: {reason}.")
        require_key(key, "Stochastic")
        E = self._perturbations(problem)
        if self.sample_R:
            gain = self._sample_gain(S, E)
            return dot(problem.s, gain), LowRank(E - S, gain)
        return factor.weights(), factor.perturbed(E)

    def _perturbations(self, problem: Problem) -> Float[Array, "members obs"]:
        assert problem.perturbations is not None
        draws, freedom = problem.perturbations, len(problem.S) - 1
        if not self.orthogonal:
            return (anomalies(draws) if self.centred else draws) / math.sqrt(freedom)
        X, draws = to_centred_basis(problem.X), to_centred_basis(draws)
        X /= _column_scale(X)  # so that the rank does not depend on units
        # Directions of mere rounding would count as rank, and have huge derivatives.
        X = dot(X, leading_axes(lax.stop_gradient(X.T)))
        X = jnp.where(jnp.sum(X**2, axis=0) > jnp.finfo(X.dtype).eps, X, 0)
        projector = dot(X, pseudo_inverse(X))
        rank = jnp.round(jnp.trace(projector))
        return from_centred_basis(draws - dot(projector, draws)) * lax.rsqrt(freedom - rank)

    def _sample_gain(self, S: Array, E: Array) -> Float[Array, "obs members"]:
        """D⁺Sᵀ, where D = BᵀB."""
        S, E = to_centred_basis(S), to_centred_basis(E)
        B = S + E if self.svd_shortcut else jnp.concatenate([S, E])
        # Scaling columns leaves a true inverse as it is, and keeps small columns in it.
        scale = _column_scale(B) if B.shape[1] <= len(B) else jnp.ones_like(B[0])
        inverse = pseudo_inverse(B / scale) / scale[:, None]
        if self.svd_shortcut:
            return from_centred_basis(dot(S, inverse, inverse.T)).T
        return from_centred_basis(inverse[:, : len(S)].T).T

    def why_not_sizes(self, members: int, n: int, p: int) -> str | None:
        freedom = members - 1 - (n if self.orthogonal else 0)
        if freedom < 1:
            return (
                f"{members} members leave no room for perturbations orthogonal to {n} "
                f"variables. Use at least {n + 2} members, or orthogonal=False"
            )
        if self.svd_shortcut and not self.orthogonal:
            if freedom / 4 < p < 2 * freedom:
                return (
                    f"the SVD shortcut blows up when observations ({p}) and members "
                    f"({members}) are of like number. Use at least {4 * p + 1} members, or "
                    "the true R"
                )
        elif self.sample_R and p > freedom:
            return (
                f"the sample R of {p} observations from {members} members is singular, so "
                f"the ensemble would lose rank. Use at least {members + p - freedom} "
                "members, or sample_R=False"
            )
        return None

    def why_not_local(self) -> str | None:
        if self.orthogonal:
            return "orthogonal perturbations of one observation would differ between points"
        return None

    def why_not_kalman_mean(self) -> str | None:
        return "its gain uses the sample R" if self.sample_R else None


def _column_scale(matrix: Array) -> Array:
    largest = jnp.max(abs(lax.stop_gradient(matrix)), axis=0)
    return jnp.where(largest > 0, largest, 1)
