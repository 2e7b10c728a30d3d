"""The problem that every filter solves, and the interface of a solution."""

import abc
import dataclasses
from typing import Any, ClassVar, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.linalg.factor import AbstractFactor, factorize
from ..._base.linalg.lapack import refuse_derivative
from ..._base.linalg.products import Matrix, dense
from ..._base.parameters import Checked, check_part, parts_of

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
        taper: `(p,)` each observation's weight at this site, for a transform that
            `tapers_gain`. Otherwise None, and any taper is already in `S` and `s`.
        magnitude: `(p,)` the size of each whitened mean prediction, which sets its
            rounding.
        converged: False if an iteration gave it, and had not settled.
        turns: for an `AbstractTwoStep`, the observations before it has taken any.
        increments: `(p, members)` in their place at a site, what each did in its turn.
    """

    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    X: Float[Array, "members state"]
    present: Bool[Array, " obs"]
    perturbations: Float[Array, "members obs"] | None
    taper: Float[Array, " obs"] | None
    magnitude: Float[Array, " obs"]
    converged: Bool[Array, ""] | None
    turns: Any
    increments: Float[Array, "obs members"] | None
    # Shared by the transform and the likelihood. XLA drops it if neither reads it.
    _factor: AbstractFactor

    def __init__(
        self,
        S: Array,
        s: Array,
        X: Array,
        present: Array,
        perturbations: Array | None,
        taper: Array | None = None,
        _factor: object = None,  # the stale one, which `dataclasses.replace` passes
        magnitude: Array | None = None,
        converged: Array | None = None,
        turns: Any = None,
        increments: Array | None = None,
    ) -> None:
        self.S, self.s, self.X, self.converged = S, s, X, converged
        self.present, self.perturbations, self.taper = present, perturbations, taper
        self.turns, self.increments = turns, increments
        self.magnitude = jnp.zeros_like(s) if magnitude is None else magnitude
        self._factor = factorize(S, s, self.magnitude)

    @property
    def factor(self) -> AbstractFactor:
        """I + SSᵀ factorized, with the methods `weights()`, `root()` and `gain()`."""
        is_fresh = self._factor.S is self.S and self._factor.s is self.s
        return self._factor if is_fresh else factorize(self.S, self.s)


class AbstractTransform(Checked):
    """A filter's analysis in ensemble space. A subclass defines `solve`.

    A transform that holds others in its fields inherits their abilities and refusals.
    """

    #: Whether its w and T are exactly the ETKF's, so the kernel may take a shorter way.
    is_etkf: ClassVar[bool] = False

    @abc.abstractmethod
    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        """Return `w` and `T`: the mean gains `w @ X`, and `X` becomes `T @ X`.

        T is an array or, to save work, a `LowRank` or `RankOneSteps`.
        """

    @final
    def __call__(
        self, problem: Problem, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, " members"], Float[Array, "members members"]]:
        """The result of `solve`, with T as an array."""
        w, T = self.solve(problem, key)
        return w, dense(T)

    def _wrapped(self) -> list["AbstractTransform"]:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return parts_of(fields, AbstractTransform)

    @property
    def tapers_gain(self) -> bool:
        """Whether localization tapers each observation's gain, and not its precision.

        Each site's problem then has a `taper`, and `S` and `s` are as the serial updates
        by the earlier observations left them.
        """
        return any(inner.tapers_gain for inner in self._wrapped())

    @property
    def acts_everywhere(self) -> bool:
        """Whether it also mixes the members where the observations tell nothing."""
        return any(inner.acts_everywhere for inner in self._wrapped())

    @property
    def needs_gaussian_errors(self) -> bool:
        """Whether it uses their density, and not just their variances."""
        return any(inner.needs_gaussian_errors for inner in self._wrapped())

    def why_not_local(self) -> str | None:
        """Why solving separately at each site makes no sense, if it does not."""
        if len({inner.tapers_gain for inner in self._wrapped()}) > 1:
            return "it joins a transform that tapers the gain with one that does not"
        return _first([inner.why_not_local() for inner in self._wrapped()])

    def why_not_differentiable(self) -> str | None:
        """Why derivatives through it cannot be trusted, if they cannot."""
        return _first([inner.why_not_differentiable() for inner in self._wrapped()])

    def why_not_sizes(self, members: int, n: int, p: int) -> str | None:
        """Why it refuses n variables and p observations with these members, if it does."""
        return _first([inner.why_not_sizes(members, n, p) for inner in self._wrapped()])

    def why_not_kalman_mean(self) -> str | None:
        """Why w is not meant to be the Kalman filter's, if it is not."""
        return _first([inner.why_not_kalman_mean() for inner in self._wrapped()])


def _first(reasons: list[str | None]) -> str | None:
    return next(filter(None, reasons), None)


class AbstractEigenvectorForm(AbstractTransform):
    """A transform that depends on single eigenvectors, which jump as eigenvalues cross."""

    @property
    def acts_everywhere(self) -> bool:
        return True

    def why_not_local(self) -> str:
        return "its eigenvectors would mix the members differently at neighbouring points"

    def why_not_differentiable(self) -> str:
        return "it depends on single eigenvectors, which jump where eigenvalues cross"

    def _frozen(self, matrix: Array) -> Array:
        """The matrix, for a decomposition whose derivative must be an error."""
        return refuse_derivative(
            matrix,
            f"{type(self).__name__} has no derivative: {self.why_not_differentiable()}. "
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
    check_part("transform", transform, AbstractTransform, "srf.ETKF()", optional=False)
