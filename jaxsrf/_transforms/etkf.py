"""The ensemble transform Kalman filter with the symmetric square root."""

from typing import ClassVar, final

from jaxtyping import PRNGKeyArray

from .base import AbstractTransform, Problem, Solution


@final
class ETKF(AbstractTransform):
    """The symmetric square root (Wang, Bishop and Julier 2004; Sakov and Oke 2008).

        w = (I + SSᵀ)⁻¹Ss        T = (I + SSᵀ)^-½

    It is unbiased, smooth everywhere, and of all square roots the closest to I.
    """

    is_etkf: ClassVar[bool] = True

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        return problem.factor.weights(), problem.factor.root()
