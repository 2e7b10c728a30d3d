"""Gauss–Newton iterations for a nonlinear path from the state to the observations.

Each iteration analyses the prior, predicts the observations from that analysis, and
turns the result into a linear problem about the prior. Any transform then solves the
last of these problems.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import as_count, safe_sqrt
from .._linalg.factor import factorize
from .._linalg.lapack import pseudo_inverse
from .._linalg.products import dot, times
from .._linalg.refinement import COARSE
from .._parameters.leaves import Checked
from .._states.ensembles import Layout, blanked, finite_anomalies
from .._transforms.base import Problem
from .._transforms.etkf import ETKF
from .neighbourhood import AbstractNeighbourhood

Whitened: TypeAlias = tuple[Float[Array, "members obs"], Float[Array, " obs"]]

_REFINEMENTS = 3  # of a projection, which loses digits if variables are nearly collinear


class AbstractIteration(Checked):
    """Replaces the problem at the background by one linearized nearer the answer."""

    #: Whether it analyses the ensemble before the forecast, and so iterates the model too.
    through_model: ClassVar[bool] = False

    @property
    def forecasts(self) -> int:
        """How many forecasts back it analyses the ensemble."""
        return int(self.through_model)

    def start(self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None) -> Any:
        """What it carries from cycle to cycle, at the start."""
        return None

    @abc.abstractmethod
    def linearize(
        self,
        background: Float[Array, "members state"],
        problem: Problem,
        whiten: Callable[[Float[Array, "members state"]], Whitened],
        neighbourhood: AbstractNeighbourhood,
        carry: Any,
    ) -> tuple[Problem, Any]:
        """The problem for the transform to solve, and the next carry.

        `whiten(members)` gives `S` and `s` for any other members.
        """


class _AbstractGaussNewton(AbstractIteration):
    """A fixed number of steps. One step is the plain analysis."""

    iterations: int = eqx.field(
        default=10, static=True, converter=lambda count: as_count(count, "iterations")
    )

    def linearize(
        self,
        background: Array,
        problem: Problem,
        whiten: Any,
        neighbourhood: Any,
        carry: None,
    ) -> tuple[Problem, None]:
        if self.iterations == 1 or not problem.s.size:
            return problem, None
        project = _onto_span(background)

        def step(current: Whitened, _: None) -> tuple[Whitened, None]:
            linear = Problem(*current, problem.X, problem.present, None)
            S, s = whiten(
                *neighbourhood.analyse([background], linear, ETKF(), None).ensembles
            )
            return neighbourhood.at_observations(
                _about_prior, *current, project(S), s
            ), None

        S, s = lax.scan(step, (project(problem.S), problem.s), length=self.iterations - 1)[
            0
        ]
        # Sensitivities come from the analysed members, whose digits must resolve R.
        coarse = jnp.finfo(s.dtype).eps * problem.magnitude > COARSE
        return dataclasses.replace(problem, S=S, s=blanked(~coarse.any(), s)), None


@final
class MLEF(_AbstractGaussNewton):
    """Iterate through a nonlinear `observe`, toward the most likely state.

    This is the maximum likelihood ensemble filter (Zupanski 2005), with Gauss–Newton
    steps and sensitivities measured across the analysis ensemble.
    """


@final
class IEnKF(_AbstractGaussNewton):
    """Iterate through the model and `observe` (Sakov, Oliver and Bertino 2012).

    It analyses the ensemble at the start of each forecast, and runs the forecast again
    at every iteration. The model must be deterministic.

    Attributes:
        iterations: their number. One is the plain analysis.
        lag: how many forecasts back it starts. With more than one it is the iterative
            smoother of Bocquet and Sakov (2014), whose window slides by one forecast and
            uses each observation once. The model then gets no key.
    """

    lag: int = eqx.field(default=1, static=True, converter=lambda n: as_count(n, "lag"))
    through_model: ClassVar[bool] = True

    @property
    def forecasts(self) -> int:
        return self.lag


PLAIN = MLEF(1)


def _onto_span(prior: Float[Array, "members state"]) -> Callable[[Array], Array]:
    """Keep the part of S that is linear in the state (Evensen et al. 2019).

    With members to spare, the rest is curvature that no analysis shrinks. Undoing the
    analysis would amplify it at every step, until the iteration blew up.
    """
    members, size = prior.shape
    if size >= members - 1:
        return lambda S: S
    X = finite_anomalies(prior)
    lengths = safe_sqrt(jnp.sum(X**2, axis=0))
    X = X / jnp.where(lengths > 0, lengths, 1)
    inverse = pseudo_inverse(X)

    def project(S: Array) -> Array:
        kept = dot(X, dot(inverse, S))
        for _ in range(_REFINEMENTS):
            kept += dot(X, dot(inverse, S - kept))
        return kept

    return project


def _about_prior(S: Array, s: Array, seen_S: Array, seen_s: Array) -> tuple[Array, Array]:
    """Undo the analysis of (S, s) in what its members saw, using T⁻¹ = Tᵀ + S(TS)ᵀ."""
    factor = factorize(S, s)
    T = factor.root()
    # In this order, rounding grows only along the observations that shrink it again.
    sensitivity = times(T, seen_S, transposed=True) + dot(S, dot(times(T, S).T, seen_S))
    return sensitivity, seen_s + dot(factor.weights(), sensitivity)
