"""The symmetric square root, as a map of the state."""

from typing import ClassVar, final

from jaxtyping import PRNGKeyArray

from .base import AbstractTransform, Problem, Solution
from .etkf import ETKF


@final
class LeftMultiplied(AbstractTransform):
    """Each anomaly x becomes (I − KH)^½x (Sakov and Oke 2008).

    For a linear H that gives exactly the members of `ETKF`. So it is computed as `ETKF`,
    which forms no n × n matrix and also serves a nonlinear operator.
    """

    is_etkf: ClassVar[bool] = True

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        return ETKF().solve(problem, key)
