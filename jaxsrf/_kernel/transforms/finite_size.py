"""The finite-size ensemble Kalman filter, which finds its own inflation."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.compiling import standard_promotion
from ..._base.linalg.factor import factorize
from ..._base.linalg.products import dot, scaled, times
from ..._base.parameters import tunable
from ..._base.ranges import Positive
from .base import AbstractTransform, Problem, Solution

_MAX_STEPS = 200  # doubling and then bisection cover any float in fewer


@final
class FiniteSize(AbstractTransform):
    """The EnKF-N of Bocquet (2011), which needs no inflation for sampling error.

    Allowing for the error in the ensemble's own moments gives the prior heavy tails:

        J(w) = ½‖s − Sᵀw‖² + (m/2) log(1 + ‖w‖²/m)

    The first minimum on the way out from w = 0 is that of an ETKF whose prior covariance
    is inflated by a factor a (Bocquet and Sakov 2012), and that ETKF gives T:

        w = (I/a + SSᵀ)⁻¹Ss        a = 1 + ‖w‖²/m        T = (I/a + SSᵀ)^-½

    The paper has 1 − 1/m² for the 1, which would shrink an ensemble that learns nothing.
    Under localization each site finds its own factor. Model error still needs inflation
    or noise.

    Attributes:
        certainty: multiplies m in J and in a, as if the prior rested on that many times
            more members. Above 1 it inflates less, which suits a nearly linear cycle.
    """

    certainty: Float[Array, ""] = tunable(Positive(), default=1.0)

    def __check_init__(self) -> None:
        if (shape := getattr(self.certainty, "shape", None)) != ():
            raise ValueError(
                f"FiniteSize's certainty must be one number, but has shape {shape}."
            )

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        scale = jnp.sqrt(_inflation(problem.S, problem.s, self.certainty * len(problem.S)))
        factor = factorize(scale * problem.S, problem.s, problem.magnitude)
        return scale * factor.weights(), scaled(factor.root(), scale)

    def why_not_kalman_mean(self) -> str:
        return "it inflates the prior"


class _Search(NamedTuple):
    a: Array
    lower: Array
    upper: Array
    change: Array
    steps: Array


@jax.custom_jvp
def _inflation(
    S: Float[Array, "members obs"], s: Float[Array, " obs"], m: Float[Array, ""]
) -> Float[Array, ""]:
    """The root of a = 1 + ‖w(a)‖²/m, by Newton's method kept within a bracket."""
    # The root's eigenvalues lie in (0, 1], so accurate observations cost no digits.
    z, squares = factorize(S, s).modes()
    kept, energy = jnp.minimum(z**2, 1), squares / m
    tolerance = 16 * jnp.finfo(S.dtype).eps

    def step(search: _Search) -> _Search:
        a, lower, upper, _, steps = search
        shrink = 1 - kept + kept / a
        excess = 1 + jnp.sum(energy / shrink**2) - a
        slope = 2 * jnp.sum(energy * kept / shrink**3) / a**2
        lower, upper = jnp.where(excess > 0, a, lower), jnp.where(excess > 0, upper, a)
        newton = a + excess / (1 - slope)
        # A plain step a + excess cannot pass the first root; doubling seldom does.
        reach = jnp.minimum(upper, jnp.maximum(2 * a, a + excess))
        trusted = (slope < 1) & (lower <= newton) & (newton <= reach)
        new = jnp.where(trusted, newton, jnp.minimum(reach, (lower + upper) / 2))
        return _Search(new, lower, upper, abs(new - a), steps + 1)

    def unfinished(search: _Search) -> Array:
        return (search.change > tolerance * search.a) & (search.steps < _MAX_STEPS)

    one = jnp.ones_like(z[0])
    start = _Search(one, one, one * jnp.inf, one, jnp.zeros_like(one, int))
    return lax.while_loop(unfinished, step, start).a


@_inflation.defjvp
@standard_promotion
def _inflation_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    # The implicit function theorem, in terms that are themselves differentiable.
    S, s, m = primals
    a = _inflation(S, s, m)
    factor = factorize(jnp.sqrt(a) * S, s)
    Z, w = factor.root(), jnp.sqrt(a) * factor.weights()
    v = a * times(Z, times(Z, w), transposed=True)  # (I/a + SSᵀ)⁻¹w

    def imbalance(S: Array, s: Array, m: Array) -> Array:
        return dot(dot(v, S), s - dot(w, S)) - (a - 1) * m / 2

    change = jax.jvp(imbalance, primals, tangents)[1]
    return a, change / (m / 2 - dot(v, w) / a**2)
