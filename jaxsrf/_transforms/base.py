"""The problem that every filter solves, and the interface of a solution."""

import dataclasses
from typing import ClassVar, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg.axes import refuse_derivative
from .._linalg.factor import AbstractFactor, factorize
from .._linalg.products import Matrix, dense
from .._parameters.leaves import Checked, check_part, parts_of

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
    """

    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    X: Float[Array, "members state"]
    present: Bool[Array, " obs"]
    perturbations: Float[Array, "members obs"] | None
    taper: Float[Array, " obs"] | None
    magnitude: Float[Array, " obs"]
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
    ) -> None:
        self.S, self.s, self.X = S, s, X
        self.present, self.perturbations, self.taper = present, perturbations, taper
        self.magnitude = jnp.zeros_like(s) if magnitude is None else magnitude
        self._factor = factorize(S, s, self.magnitude)

    @property
    def factor(self) -> AbstractFactor:
        """I + SSᵀ factorized, with the methods `weights()`, `root()` and `gain()`."""
        is_fresh = self._factor.S is self.S and self._factor.s is self.s
        return self._factor if is_fresh else factorize(self.S, self.s)


class AbstractTransform(Checked):
    """A filter's analysis in ensemble space. A subclass defines `__call__` or `solve`.

    A transform that holds others in its fields inherits their abilities and refusals.
    """

    #: Whether its w and T are exactly the ETKF's, so the kernel may take a shorter way.
    is_etkf: ClassVar[bool] = False

    def __check_init__(self) -> None:
        own, base = type(self), AbstractTransform
        if own.__call__ is base.__call__ and own.solve is base.solve:
            raise TypeError(f"{own.__name__} must define __call__(problem, key), or solve.")

    def __call__(
        self, problem: Problem, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, " members"], Float[Array, "members members"]]:
        """Return `w` and `T`: the mean gains `w @ X`, and `X` becomes `T @ X`."""
        w, T = self.solve(problem, key)
        return w, dense(T)

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        """As `__call__`, but T may be a `LowRank` or `RankOneSteps`, which saves work."""
        return self(problem, key)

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
        """Whether it also moves members at the sites that no observation reaches."""
        return any(inner.acts_everywhere for inner in self._wrapped())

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
