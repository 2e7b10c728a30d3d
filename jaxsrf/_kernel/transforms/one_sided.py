"""The original ensemble transform Kalman filter, which is biased."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._base.linalg.lapack import principal_axes
from ..._base.linalg.products import dense, dot
from .base import AbstractEigenvectorForm, Problem, Solution, check_switches


@final
class OneSidedETKF(AbstractEigenvectorForm):
    """The ETKF of Bishop, Etherton and Majumdar (2001). It is here to be studied.

        T = (I + Γ)^-½Cᵀ        SSᵀ = CΓCᵀ

    It is a square root, but biased (Livings, Dance and Nichols 2006, theorem 17). Its
    scores depend on the signs and the null basis of C, which the formula leaves open.
    Here Γ falls along its diagonal, a Householder QR of S gives the null basis, and the
    key draws the signs afresh at each analysis. Without a key, none is flipped.

    Attributes:
        svd: False draws the sign of every column, as an eigensolver in effect does, and
            reproduces Sakov and Oke (2008). True draws only the first p, as an SVD in
            effect does, and reproduces Livings (2005).
    """

    svd: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_switches(self, "svd")

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        C = principal_axes(self._frozen(problem.S), problem.present)
        if key is not None:
            flip = jax.random.uniform(key, (len(C),), jnp.float32) < 0.5
            if self.svd:
                flip &= jnp.arange(len(C)) < problem.present.sum()
            C = jnp.where(flip, -C, C)
        # Cᵀ(I + SSᵀ)^-½ is the same T, and stays a square root however inexact C is.
        return problem.factor.weights(), dot(C.T, dense(problem.factor.root()))
