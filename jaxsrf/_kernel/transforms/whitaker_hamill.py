"""The square root filter with a reduced gain."""

from typing import final

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .base import AbstractTransform, Problem, Solution, check_switches
from .etkf import ETKF
from .serial import Serial


@final
class WhitakerHamill(AbstractTransform):
    """The filter of Whitaker and Hamill (2002), for all observations at once.

        Tᵀ = I − S(√Dᵀ)⁻¹(√D + I)⁻¹Sᵀ        √D√Dᵀ = D = SᵀS + I

    With the symmetric root of D this equals `ETKF`, and with the Cholesky root it equals
    `Serial`. It is computed as those are, without a p × p matrix.

    Attributes:
        cholesky: take the lower triangular root of D, and not the symmetric one.
    """

    cholesky: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_switches(self, "cholesky")

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        return (Serial() if self.cholesky else ETKF()).solve(problem, key)
