"""The serial square root filter, which takes one observation at a time."""

from typing import final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.core.small import rank_one_steps
from ..._base.linalg.factor import is_narrow
from ..._base.linalg.products import LowRank, RankOneSteps, dot, identity_like, times
from ..._base.linalg.refinement import unless_swamped
from .base import AbstractTransform, Problem, Solution


def serial_gains(y: Float[Array, " members"]) -> tuple[Array, Array]:
    """For one whitened observation with anomalies y: 1/d and 1/(d + √d), d = yᵀy + 1."""
    d = jnp.sum(y**2) + 1
    # The other root, with d − √d, is as valid on paper and cancels catastrophically.
    return 1 / d, 1 / (d + jnp.sqrt(d))


@final
class Serial(AbstractTransform):
    """One whitened observation after another (Whitaker and Hamill 2002).

        T = Tₚ ⋯ T₁        Tⱼ = I − yyᵀ/(d + √d)        d = yᵀy + 1

    where y holds the anomalies of observation j after the updates before it. The mean
    and covariance do not depend on the order, but the members do. Under localization it
    tapers the gain of each observation, where the other filters taper its precision.
    """

    @property
    def tapers_gain(self) -> bool:
        return True

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        if problem.taper is not None:
            return _with_tapered_gains(problem.S.T, problem.s, problem.taper)
        if is_narrow(problem.S):
            return _in_low_rank(problem)

        def assimilate(
            carry: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            (w, T), (prior_y, s) = carry, row
            y = dot(T, prior_y)
            mean_gain, root_gain = serial_gains(y)
            direction = dot(y, T)
            w += mean_gain * (s - dot(w, prior_y)) * direction
            return (w, T - root_gain * jnp.outer(y, direction)), None

        identity = identity_like(problem.S)
        start = jnp.zeros_like(identity[0]), identity
        w, T = lax.scan(assimilate, start, (problem.S.T, problem.s))[0]
        return unless_swamped(
            w, problem.S, problem.s - dot(w, problem.S), problem.magnitude, T
        ), T


def _in_low_rank(problem: Problem) -> Solution:
    """The same steps, with T kept as I and one outer product for each observation."""
    S, s = problem.S, problem.s

    def assimilate(j: Array, carry: tuple[Array, LowRank]) -> tuple[Array, LowRank]:
        w, T = carry
        y = times(T, S.T[j])
        (mean_gain, root_gain), direction = serial_gains(y), times(T, y, transposed=True)
        w += mean_gain * (s[j] - dot(w, S.T[j])) * direction
        return w, LowRank(T.left.at[:, j].set(-root_gain * y), T.right.at[j].set(direction))

    start = jnp.zeros(len(S), S.dtype), LowRank(jnp.zeros_like(S), jnp.zeros_like(S.T))
    w, T = lax.fori_loop(0, len(s), assimilate, start)
    return unless_swamped(w, S, s - dot(w, S), problem.magnitude), T


def _with_tapered_gains(
    Y: Float[Array, "obs members"], s: Float[Array, " obs"], taper: Float[Array, " obs"]
) -> Solution:
    """The update of one site, where row j of Y has been through the updates before it."""
    mean_gain, root_gain = (taper * gain for gain in jax.vmap(serial_gains)(Y))
    return in_steps(Y, -root_gain[:, None] * Y, mean_gain * s)


def in_steps(Y: Float[Array, "obs members"], left: Array, shifts: Array) -> Solution:
    """For each j in turn, X gains leftⱼ (Yⱼ X), and the mean gains shiftsⱼ (Yⱼ X)."""
    # The weights of each step's shift, carried back through the steps before it.
    nothing = jnp.zeros((1, Y.shape[1]), Y.dtype)
    (w,) = rank_one_steps(Y[::-1], left[::-1], shifts[::-1], nothing)
    return w, RankOneSteps(left, Y)
