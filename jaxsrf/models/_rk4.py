"""The classical Runge–Kutta method, as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._compute.platforms import stored_on_cpu


@final
class RK4(diffrax.AbstractSolver[None]):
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
        solver_state: None,
        made_jump: Any,
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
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
        return y1, None, dense_info, None, diffrax.RESULTS.successful


def _stored(tree: Any) -> Any:
    """A scalar has no neighbours, and is cheaper to compute again than to store."""
    arrays, scalars = eqx.partition(tree, lambda x: jnp.ndim(x) > 0)
    return eqx.combine(stored_on_cpu(arrays), scalars) if jax.tree.leaves(arrays) else tree
