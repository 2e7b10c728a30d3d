"""The deterministic ensemble Kalman filter."""

from typing import final

from jaxtyping import PRNGKeyArray

from ..._base.linalg.products import LowRank, dot, identity_like
from .base import AbstractTransform, Problem, Solution


@final
class DEnKF(AbstractTransform):
    """Update the anomalies with half of the Kalman gain (Sakov and Oke 2008a).

        T = I − ½ SSᵀ(I + SSᵀ)⁻¹

    It is unbiased but no square root: its covariance is too large by ¼ KHPHᵀKᵀ, which
    acts as a built-in inflation.
    """

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        factor = problem.factor
        Z = factor.root()
        if isinstance(Z, LowRank):
            return factor.weights(), LowRank(-problem.S / 2, factor.gain())
        return factor.weights(), (identity_like(Z) + dot(Z, Z)) / 2
