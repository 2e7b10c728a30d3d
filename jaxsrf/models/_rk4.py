"""The classical Runge–Kutta solver, whose stages also show when a step is unstable."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.platforms import stored_on_cpu

_WITH_EULERS_DRIFT = (
    diffrax.Euler, diffrax.EulerHeun, diffrax.ItoMilstein, diffrax.StratonovichMilstein,
)  # fmt: skip


@final
class RK4(diffrax.AbstractSolver[Any]):
    """The classical fourth-order Runge–Kutta method.

    It has no error estimate, so it takes fixed steps and refuses an adaptive controller.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        args: Any,
        solver_state: Any,
        made_jump: Any,
    ) -> tuple[Any, None, dict[str, Any], Any, Any]:
        # Left alone, a CPU fuses the stages, and recomputes each for its neighbours.
        control = stored_on_cpu(terms.contr(t0, t1))

        def stage(t: Any, y: Any) -> Any:
            k = terms.vf_prod(t, y, args, control)
            k = jax.tree.map(lambda k, y: k.astype(y.dtype), k, y0)
            return _stored(k)

        def ahead(fraction: float, k: Any) -> Any:
            y = jax.tree.map(lambda y, k: y + fraction * k, y0, k)
            return _stored(y)

        # Stay a few roundings inside the step, in case an input jumps at either end.
        eps = jnp.finfo(jnp.result_type(t0, t1, float)).eps
        reach = lax.stop_gradient(4 * eps * jnp.maximum(abs(t0), abs(t1)))
        inset = jnp.clip((t1 - t0) / 4, -reach, reach)
        middle = (t0 + t1) / 2
        k1 = stage(t0 + inset, y0)
        k2 = stage(middle, ahead(0.5, k1))
        k3 = stage(middle, ahead(0.5, k2))
        k4 = stage(t1 - inset, ahead(1.0, k3))
        y1 = jax.tree.map(
            lambda y, a, b, c, d: y + (a + 2 * (b + c) + d) * (1 / 6), y0, k1, k2, k3, k4
        )
        dense_info = {"y0": y0, "y1": y1, "k0": k1, "k1": k4}
        if solver_state is not None:  # which only `take_equal_steps` passes
            solver_state = jax.tree.map(_squared_rate, k1, k2, k3, k4)
        return y1, None, dense_info, solver_state, diffrax.RESULTS.successful


def _squared_rate(*stages: Array) -> Array:
    """(rate × step)² for each variable that follows one decay or one oscillation.

    The stages' differences then hold its powers times that mode, in any units. It is
    negative for an oscillation, and NaN for any other variable.
    """
    k1, k2, k3, k4 = (lax.stop_gradient(k.real) for k in stages)
    first, second, third, fourth = k1, 2 * (k2 - k1), 4 * (k3 - k2), 4 * (k4 - 2 * k3 + k1)
    square = third / first
    is_bounded = (square < 0) | (second / first < 0)
    return jnp.where(is_bounded & agree(fourth / second, square), square, jnp.nan)


def agree(a: Array, b: Array) -> Array:
    """Whether two estimates of a rate are of one mode."""
    return abs(a - b) < 0.05 * abs(b)


def stable_limits(solver: Any) -> tuple[float, float] | None:
    """The largest rate × step that a solver takes, in a decay and in an oscillation.

    Solvers of low order let any oscillation grow, so theirs ends where a step doubles its
    energy. It is None for a solver that is implicit, wrapped or of an unknown kind.
    """
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return None
    if isinstance(solver, RK4):
        return 2.785, 8**0.5
    if isinstance(solver, diffrax.AbstractERK):
        tableau: Any = solver.tableau
        weights, powers, series = tableau.b_sol, np.ones(len(tableau.b_sol)), [1.0]
        for _ in weights:
            series.append(weights @ powers)
            powers = np.array([0, *(row @ powers[: len(row)] for row in tableau.a_lower)])
    elif isinstance(solver, _WITH_EULERS_DRIFT):
        series = [1.0, 1.0]
    elif isinstance(solver, diffrax.AbstractSRK):
        return 2.785, 8**0.5  # none is more stable than RK4
    else:
        return None
    growth, z = np.polynomial.Polynomial(series), np.arange(1, 2000) / 100
    decay, oscillation = abs(growth(-z)) > 1, abs(growth(1j * z)) ** 2 > 2
    return float(z[decay.argmax()]), float(z[oscillation.argmax()])


def _stored(tree: Any) -> Any:
    """A scalar has no neighbours, and is cheaper to compute again than to store."""
    arrays, scalars = eqx.partition(tree, lambda x: jnp.ndim(x) > 0)
    return eqx.combine(stored_on_cpu(arrays), scalars) if jax.tree.leaves(arrays) else tree
