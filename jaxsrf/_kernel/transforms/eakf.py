"""The ensemble adjustment Kalman filter."""

from typing import final

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._base.linalg.lapack import leading_axes, principal_axes
from ..._base.linalg.products import (
    dense,
    dot,
    from_centred_basis,
    identity_like,
    to_centred_basis,
)
from .base import AbstractEigenvectorForm, Problem, Solution


@final
class EAKF(AbstractEigenvectorForm):
    """The adjustment filter of Anderson (2001), as Grooms (2020) corrects it.

        T = W(I + Γ)^-½CᵀWᵀ        X = WGFᵀ        WᵀSSᵀW = CΓCᵀ

    The thin SVD of X is taken in the basis orthogonal to **1**, so the filter is unbiased
    and needs no rank threshold. G and Γ fall along their diagonals, and the signs of C
    make its diagonal positive.

    It is computed as the symmetric root followed by the rotation WCᵀWᵀ within the range
    of W. For a linear operator that is the same. For a nonlinear one it adjusts the state
    augmented with the predicted observations, and is still an exact square root.
    """

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        W = from_centred_basis(leading_axes(to_centred_basis(self._frozen(problem.X))))
        C = principal_axes(dot(W.T, self._frozen(problem.S)), problem.present)
        C = jnp.where(jnp.diag(C) < 0, -C, C)
        root = dense(problem.factor.root())
        turn = dot(W, dot(C.T - identity_like(C), dot(W.T, root)))
        return problem.factor.weights(), root + turn
