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


@final
class LeftMultiplied(AbstractTransform):
    """Each anomaly x becomes (I − KH)^½x (Sakov and Oke 2008).

    For a linear H that gives exactly the members of `ETKF`. So it is computed as `ETKF`,
    which forms no n × n matrix and also serves a nonlinear operator.
    """

    is_etkf: ClassVar[bool] = True

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        return ETKF().solve(problem, key)
