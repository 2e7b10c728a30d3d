"""The Kalman filter and the extended Kalman filter, in square root form."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.ensembles import (
    Ensemble,
    finite_anomalies,
    is_sound,
    masked_variables,
    member_mean,
    root_sum_squares,
)
from .._base.linalg.gaussian import check_covariance
from .._base.linalg.lapack import square_factor
from .._base.linalg.products import dense, dot
from .._base.model import Model, advance_member, as_required_model
from .._base.parameters import tunable
from .._base.ranges import InflationFactor, Variance
from .._base.space import Space, View, floats_out_of_view
from .._base.status import Cause, Failure, first_cause
from .._kernel.innovation import Innovation, innovation_statistics
from .._observations.observation import Observation
from .._parts.hybrid import covariance_root
from .cycle import StateEstimate
from .filter import AbstractFilter


@final
class KalmanBelief(eqx.Module):
    """The mean, as one whole member, and a root X of the covariance XᵀX of its view."""

    member: Ensemble
    root: Float[Array, "state state"]
    cause: Int[Array, ""]


@final
class KalmanFilter(AbstractFilter):
    """The Kalman filter, which is exact for a linear model and operator.

    Otherwise it is the extended Kalman filter, with Jacobians by forward-mode autodiff. It
    keeps an n × n square root of the covariance, whose rows go through the same analysis
    as an ensemble's anomalies, so it suits small problems.

    Args:
        model: as in `EnsembleFilter`. It gets no key.
        model_noise: a variance per unit of time: one number, variances or a matrix.
        inflation: multiplies the standard deviations after each analysis.
        covariance: at the start, likewise. By default it is that of the first members.
        view: the part of the state that is analysed. It must take in every float.
    """

    model: Model
    model_noise: Any = tunable(Variance(), default=None)
    inflation: Any = tunable(InflationFactor(), default=1.0)
    covariance: Any = tunable(Variance(), default=None)
    has_members: ClassVar[bool] = False

    def __init__(
        self,
        model: Model,
        model_noise: Any = None,
        inflation: Any = 1.0,
        covariance: Any = None,
        *,
        view: View | None = None,
    ) -> None:
        self.model, self.view = as_required_model(model), view
        self.model_noise, self.inflation, self.covariance = (
            model_noise,
            inflation,
            covariance,
        )

    def __check_init__(self) -> None:
        check_covariance(self.model_noise, "model_noise")
        check_covariance(self.covariance, "covariance")

    def start(self, ensemble: Ensemble, key: Any) -> KalmanBelief:
        belief = self.with_ensemble(None, ensemble, key)
        if self.covariance is None:
            return belief
        root = covariance_root(
            self.covariance, Space.of(ensemble, self.view).layout, "covariance"
        )
        return dataclasses.replace(belief, root=root)

    def with_ensemble(self, belief: Any, ensemble: Ensemble, key: Any) -> KalmanBelief:
        if lost := floats_out_of_view(self.view, ensemble):
            raise ValueError(
                f"The view leaves out floats in {lost}, but KalmanFilter could keep no "
                "covariance for them. Put them in view, or use an EnsembleFilter."
            )
        space = Space.of(ensemble, self.view)
        matrix, first = space.flatten(ensemble), jax.tree.map(lambda x: x[:1], ensemble)
        rows = finite_anomalies(matrix - matrix[0]) / math.sqrt(len(matrix) - 1)
        root = square_factor(
            jnp.pad(rows, ((0, max(0, space.layout.size - len(rows))), (0, 0)))
        )
        masked = masked_variables(matrix)
        if belief is not None:
            masked &= jnp.isnan(space.flatten(belief.member)[0])
        cause = first_cause(0, is_sound(matrix, masked), Cause.INVALID_INPUT)
        return KalmanBelief(
            space.unflatten(matrix[:1] + member_mean(matrix - matrix[0]), first),
            root,
            cause,
        )

    def predict(self, belief: KalmanBelief, t0: Array, t1: Array, key: Any) -> KalmanBelief:
        space = Space.of(belief.member, self.view)

        def move(member: Ensemble) -> tuple[Array, Any]:
            moved, solved = jax.vmap(lambda x: advance_member(self.model, x, t0, t1, None))(
                member
            )
            return space.flatten(moved)[0], (moved, solved[0])

        root, (member, solved) = _along_root(move, space, belief)
        if self.model_noise is not None:
            noise = covariance_root(self.model_noise, space.layout, "model_noise")
            root = square_factor(
                jnp.vstack([root, noise * jnp.sqrt(t1 - t0).astype(root.dtype)])
            )
        cause = first_cause(belief.cause, solved, Cause.SOLVER)
        return _checked(KalmanBelief(member, root, cause), belief, space, Cause.FORECAST)

    def update(
        self, belief: KalmanBelief, observation: Observation, key: Any
    ) -> tuple[KalmanBelief, StateEstimate]:
        space, X = Space.of(belief.member, self.view), belief.root
        Y, predicted = _along_root(
            lambda x: (observation.predict_members(x)[0],) * 2, space, belief
        )
        observation = observation.expecting(predicted, Y)
        residual = observation.values - predicted
        innovation = Innovation.given(Y, residual, observation, observation.present)
        problem = innovation.problem(X)
        mean, observed = space.flatten(belief.member), innovation.present.any()
        if predicted.size:
            mean += dot(problem.factor.weights(), X)
            X = jnp.where(observed, dot(dense(problem.factor.root()), X), X)
        finite = jnp.isfinite(predicted + Y.sum(axis=0)) | ~observation.present
        cause = first_cause(belief.cause, finite.all(), Cause.PREDICTION)
        cause = first_cause(cause, innovation.valid, Cause.INVALID_INPUT)
        swamped = innovation.swamped(observation)
        cause = first_cause(cause, ~swamped.any(), Cause.PRECISION)
        analysed = KalmanBelief(space.unflatten(mean, belief.member), X, cause)
        belief = _checked(analysed, belief, space, Cause.ANALYSIS)
        innovations = innovation_statistics(innovation, innovation, problem)
        estimate = dataclasses.replace(
            self.summarize(belief),
            log_likelihood=innovations.log_likelihood,
            innovations=innovations,
            obs_weight=jnp.where(innovation.present, 1, jnp.nan).astype(X.dtype),
        )
        factor = jnp.where(
            observed, space.layout.per_variable(self.inflation, "inflation", 1), 1
        )
        return dataclasses.replace(belief, root=X * factor), estimate

    def summarize(self, belief: KalmanBelief) -> StateEstimate:
        space, X = Space.of(belief.member, self.view), belief.root
        mean = space.layout.unflatten(space.flatten(belief.member)[0])
        spread = space.layout.unflatten(root_sum_squares(X))
        return StateEstimate(mean, spread, covariance=dot(X.T, X))

    def failure(
        self, belief: KalmanBelief, observation: Any = None, estimate: Any = None
    ) -> Failure:
        return Failure(belief.cause != 0, belief.cause)

    def for_observations(self, belief: Any, count: int) -> Any:
        if not isinstance(belief, KalmanBelief):
            raise TypeError(
                f"The state is another kind of filter's: a {type(belief).__name__}."
            )
        return belief

    def default_parameters(self) -> Any:
        return self.inflation


def _checked(
    new: KalmanBelief, old: KalmanBelief, space: Space, cause: Cause
) -> KalmanBelief:
    masked = jnp.isnan(space.flatten(old.member)[0])
    sound = is_sound(space.flatten(new.member), masked) & jnp.isfinite(new.root).all()
    return dataclasses.replace(new, cause=first_cause(new.cause, sound, cause))


def _along_root(
    function: Callable[[Ensemble], tuple[Array, Any]], space: Space, belief: KalmanBelief
) -> tuple[Array, Any]:
    """A function's first result, differentiated along the root's rows, and its second."""

    def along(row: Array) -> Any:
        mean = space.flatten(belief.member)
        return jax.jvp(
            lambda x: function(space.unflatten(x, belief.member)),
            (mean,),
            (row[None],),
            has_aux=True,
        )[1:]

    result: tuple[Array, Any] = jax.vmap(along, out_axes=(0, None))(belief.root)
    return result
