"""The problem that every filter solves, and the interface of a solution."""

import abc
import dataclasses
from typing import TypeAlias, final

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.leaves import Checked
from .._linalg.axes import refuse_derivative
from .._linalg.factor import AbstractFactor, factorize
from .._linalg.products import Matrix, dense

Solution: TypeAlias = tuple[Float[Array, " members"], Matrix]


@final
class Problem(eqx.Module):
    """One analysis in ensemble space, with members as rows.

    Attributes:
        S: `(members, p)` whitened anomalies of the predicted observations over
            √(m − 1); zero where missing.
        s: `(p,)` whitened innovation; zero where missing.
        X: `(members, n)` anomalies of the state over √(m − 1).
        present: `(p,)` which observations count.
        perturbations: `(members, p)` standard normal draws, zero where missing, or None
            without a key. Each belongs to its observation, so local solves agree.
    """

    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    X: Float[Array, "members state"]
    present: Bool[Array, " obs"]
    perturbations: Float[Array, "members obs"] | None
    # Shared by the transform and the likelihood. XLA drops it if neither reads it.
    _factor: AbstractFactor

    def __init__(
        self,
        S: Array,
        s: Array,
        X: Array,
        present: Array,
        perturbations: Array | None,
        _factor: object = None,  # the stale one, which `dataclasses.replace` passes
    ) -> None:
        self.S, self.s, self.X = S, s, X
        self.present, self.perturbations = present, perturbations
        self._factor = factorize(S, s)


class AbstractTransform(Checked):
    """A filter's analysis in ensemble space. A subclass defines `__call__` alone."""

    @abc.abstractmethod
    def __call__(
        self, problem: Problem, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, " members"], Float[Array, "members members"]]:
        """Return `w` and `T`: the mean gains `w @ X`, and `X` becomes `T @ X`."""

    def _solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        """As `__call__`, but T may be identity plus low rank."""
        return self(problem, key)

    def _why_not_local(self) -> str | None:
        """Why solving separately at each grid point makes no sense, if it does not."""
        return None

    def _why_not_smooth(self) -> str | None:
        """Why derivatives through this transform cannot be trusted, if they cannot."""
        return None

    def _why_not_sizes(self, members: int, n: int, p: int) -> str | None:
        """Why it refuses n variables and p observations with these members, if it does."""
        return None

    def _why_not_kalman_mean(self) -> str | None:
        """Why w is not meant to be the Kalman filter's, if it is not."""
        return None


class AbstractBuiltIn(AbstractTransform):
    """A transform that keeps T in low-rank form for the kernel when it can."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution: ...

    def __call__(self, problem: Problem, key: PRNGKeyArray | None) -> tuple[Array, Array]:
        factor = problem._factor
        if factor.S is not problem.S or factor.s is not problem.s:
            problem = dataclasses.replace(problem)  # edited since it was factorized
        w, T = self._solve(problem, key)
        return w, dense(T)


class AbstractEigenvectorForm(AbstractBuiltIn):
    """A transform that depends on single eigenvectors, which jump as eigenvalues cross."""

    def _why_not_local(self) -> str:
        return "its eigenvectors would mix the members differently at neighbouring points"

    def _why_not_smooth(self) -> str:
        return "it depends on single eigenvectors, which jump where eigenvalues cross"

    def _frozen(self, matrix: Array) -> Array:
        """The matrix, for a decomposition whose derivative must be an error."""
        return refuse_derivative(
            matrix,
            f"{type(self).__name__} has no derivative: {self._why_not_smooth()}. "
            "Differentiate through ETKF(), which has the same Kalman update.",
        )


def check_switches(transform: AbstractTransform, *names: str) -> None:
    """Raise unless each of these options is True or False."""
    for name in names:
        if not isinstance(value := getattr(transform, name), bool):
            raise TypeError(
                f"{type(transform).__name__}'s {name} must be True or False, but is "
                f"{value!r}."
            )


def check_is_transform(transform: object) -> None:
    """Raise unless this is an instance of `AbstractTransform`."""
    if not isinstance(transform, AbstractTransform):
        is_class = isinstance(transform, type)
        hint = " Add parentheses to make an instance." if is_class else ""
        raise TypeError(
            "transform must be an AbstractTransform, such as srf.ETKF(), but is "
            f"{transform!r}.{hint}"
        )
