"""A model from a stochastic differential equation."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base.ensembles import State
from .._base.inputs import as_count, as_sparse
from .._base.parameters import Fixed, fixed, static_functions
from .._base.random import require_key
from ._base import AbstractSolvedModel
from ._stepping import as_step_rule, take_equal_steps


@final
class SDEModel(AbstractSolvedModel):
    """Advance a member by dy = f(t, y, args) dt + g(t, y, args) dW, in equal steps.

    Each member and forecast gets its own Brownian path.

    Args:
        drift: f, as a `diffrax.ODETerm`.
        diffusion: g. For independent noise on each variable, it returns one number or a
            value shaped like the state. Otherwise it returns what a `diffrax.ControlTerm`
            takes: a matrix `(n, noise_size)` or a lineax operator.
        solver: a diffrax solver of SDEs. The default, `diffrax.Euler()`, gives the Itô
            solution, and `diffrax.Heun()` gives the Stratonovich one.
        steps: as in `ODEModel`.
        max_step: as in `ODEModel`.
        noise_size: the dimension of W. By default W has the shape of the state.
        args: passed to f and g, with any estimated constants.
    """

    drift: diffrax.AbstractTerm[Any, Any]
    diffusion: Callable[[Any, State, Any], Any]
    args: Any
    steps: int | None = eqx.field(static=True)
    noise_size: int | None = eqx.field(static=True)
    solver: diffrax.AbstractSolver[Any] = fixed(Fixed.VERBATIM)
    is_random: ClassVar[bool] = True
    max_step: Array | None = fixed()

    def __init__(
        self,
        drift: diffrax.AbstractTerm[Any, Any],
        diffusion: Callable[[Any, State, Any], Any],
        solver: diffrax.AbstractSolver[Any] | None = None,
        steps: int | None = None,
        *,
        max_step: float | None = None,
        noise_size: int | None = None,
        args: Any = None,
    ) -> None:
        if not isinstance(drift, diffrax.AbstractTerm) or not callable(diffusion):
            raise TypeError(
                "SDEModel takes a diffrax.ODETerm and a function g(t, y, args), but got a "
                f"{type(drift).__name__} and a {type(diffusion).__name__}."
            )
        self.solver = diffrax.Euler() if solver is None else solver
        if not isinstance(
            self.solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver
        ):
            raise TypeError(
                "solver must be a diffrax solver of SDEs, such as diffrax.Euler(), but is "
                f"{solver!r}."
            )
        if steps is None and max_step is None:
            raise ValueError("SDEModel has no step size. Pass steps= or max_step=.")
        self.steps, self.max_step = as_step_rule(steps, max_step)
        self.drift, self.diffusion = static_functions((drift, diffusion))
        self.noise_size = None if noise_size is None else as_count(noise_size, "noise_size")
        self.args = as_sparse(args)

    def _deterministic_term(self) -> Any:
        return self.drift

    def _integrate(
        self, y0: State, t0: Array, t1: Array, args: Any, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        shape = jax.tree.map(lambda y: jax.ShapeDtypeStruct(y.shape, y.dtype), y0)
        if self.noise_size is not None:
            shape = jax.ShapeDtypeStruct((self.noise_size,), jax.tree.leaves(y0)[0].dtype)
        # Equal steps never return to an interval, which is all that makes this path unsafe.
        path = diffrax.UnsafeBrownianPath(
            shape,
            require_key(key, "SDEModel"),
            _levy_area(self.solver),
        )
        noise = self._noise_term(_Shifted(path, t0), t0, y0, args)
        terms: Any = diffrax.MultiTerm(self.drift, noise)
        return take_equal_steps(
            terms, self.solver, y0, t0, t1, args, self.steps, self.max_step
        )

    def _noise_term(self, path: "_Shifted", t0: Array, y0: State, args: Any) -> Any:
        g = eqx.filter_eval_shape(self.diffusion, t0, y0, args)
        found, state = jax.tree.map(jnp.shape, g), jax.tree.map(jnp.shape, y0)
        is_scalar = isinstance(found, tuple) and not found
        if self.noise_size is None and (is_scalar or found == state):
            return _DiagonalTerm(self.diffusion, path)
        if isinstance(g, jax.ShapeDtypeStruct) and eqx.is_array(y0):
            matrix = y0.shape + (
                y0.shape if self.noise_size is None else (self.noise_size,)
            )
            if g.shape != matrix:
                raise ValueError(
                    f"diffusion returns shape {g.shape}, but the state has shape "
                    f"{y0.shape} and noise_size is {self.noise_size}, so it must return "
                    f"{matrix}. Without noise_size, the state's own shape will also do."
                )
        return diffrax.ControlTerm(self.diffusion, path)


def _levy_area(solver: diffrax.AbstractSolver[Any]) -> Any:
    """The simplest kind of Brownian increment that serves the solver."""
    needed = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
    kinds = (
        diffrax.BrownianIncrement,
        diffrax.SpaceTimeLevyArea,
        diffrax.SpaceTimeTimeLevyArea,
    )
    return next(kind for kind in kinds if issubclass(kind, needed))


@final
class _Shifted(diffrax.AbstractPath[Any]):
    """A Brownian path that counts time from the start of the forecast.

    diffrax draws each increment from its times in float32. Far from zero, neighbouring
    steps would round to the same times, and so repeat one increment.
    """

    path: diffrax.UnsafeBrownianPath
    origin: Array

    @property
    def t0(self) -> float:  # type: ignore[override]
        return -float("inf")

    @property
    def t1(self) -> float:  # type: ignore[override]
        return float("inf")

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, **options: Any) -> Any:
        return self.path.evaluate(t0 - self.origin, t1 - self.origin, left, **options)


@final
class _DiagonalTerm(diffrax.AbstractTerm[Any, Any]):
    """g dW, entry by entry."""

    diffusion: Callable[[Any, State, Any], Any]
    path: _Shifted

    def vf(self, t: Any, y: State, args: Any) -> State:
        def spread(g: Any, part: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, g), part)

        return jax.tree.map(spread, self.diffusion(t, y, args), y)

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: State, control: State) -> State:
        return jax.tree.map(jnp.multiply, vf, control)
