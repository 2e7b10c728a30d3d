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

from .._base.ensembles import Layout, blanked, finite_anomalies, unit_columns
from .._base.inputs import as_count
from .._base.linalg.factor import factorize
from .._base.linalg.lapack import pseudo_inverse
from .._base.linalg.products import dot, times
from .._base.linalg.refinement import COARSE
from .._base.parameters import Checked
from .neighbourhood import AbstractNeighbourhood
from .transforms.base import Problem
from .transforms.etkf import ETKF

Whitening: TypeAlias = tuple[Float[Array, "members obs"], Float[Array, " obs"]]

#: An iteration has not converged if its last step moves a prediction by so many standard
#: deviations, of the analysis and the error together.
#: Lapses of three come in long chaotic runs, which recover from them.
_UNSETTLED = 10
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
        whiten: Callable[[Float[Array, "members state"]], Whitening],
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

        def step(carry: tuple[Whitening, Array], _: None) -> tuple[Any, Array]:
            current, before = carry
            linear = Problem(*current, problem.X, problem.present, None)
            S, s = whiten(
                *neighbourhood.analyse([background], linear, ETKF(), None).ensembles
            )
            moves = (s - before) ** 2 > _UNSETTLED**2 * (1 + jnp.sum(S**2, axis=0))
            about = neighbourhood.at_observations(_about_prior, *current, project(S), s)
            return (about, s), moves.any()

        # The first step has none before it to be compared with.
        start = (project(problem.S), problem.s), jnp.full_like(problem.s, jnp.nan)
        ((S, s), _), moves = lax.scan(step, start, length=self.iterations - 1)
        # Sensitivities come from the analysed members, whose digits must resolve R.
        coarse = jnp.finfo(s.dtype).eps * problem.magnitude > COARSE
        s = blanked(~coarse.any(), s)
        return dataclasses.replace(problem, S=S, s=s, converged=~moves[-1]), None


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


def _onto_span(prior: Float[Array, "members state"]) -> Callable[[Array], Array]:
    """Keep the part of S that is linear in the state (Evensen et al. 2019).

    With members to spare, the rest is curvature that no analysis shrinks. Undoing the
    analysis would amplify it at every step, until the iteration blew up.
    """
    members, size = prior.shape
    if size >= members - 1:
        return lambda S: S
    X = unit_columns(finite_anomalies(prior))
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
