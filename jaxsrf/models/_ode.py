"""A model from a diffrax term and solver."""

from typing import Any, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base.digests import reachable
from .._base.ensembles import State
from .._base.inputs import as_sparse
from .._base.loops import select
from .._base.model import Input, inputs_of
from .._base.parameters import Fixed, fixed, static_functions
from ._base import AbstractSolvedModel
from ._rk4 import RK4
from ._stepping import as_step_rule, check_can_step_alone, take_equal_steps

_RESERVED = frozenset({"t0", "t1", "y0", "saveat"})


@final
class ODEModel(AbstractSolvedModel):
    """Advance a member by solving an ordinary differential equation.

    Args:
        term: a `diffrax.ODETerm`, or any other term that the solver takes.
        solver: any diffrax solver; `RK4()` by default.
        steps: take this many equal steps in each forecast. This is the fastest path.
        max_step: take as few equal steps as keep each this short, up to 4,096 in one
            forecast. Use it when the times are irregular. Under either rule, a step also
            ends at each time of an `Input`.
        args: passed to the vector field, with any estimated constants.
        **options: without `steps` or `max_step`, keywords of `diffrax.diffeqsolve`, such
            as `stepsize_controller`. The defaults are `dt0=None`, `throw=False` and an
            adjoint that allows forward and reverse mode. An adaptive controller is told of
            the jumps of each `Input`. An event that ends the solve is a failure.
    """

    term: diffrax.AbstractTerm[Any, Any]
    args: Any
    steps: int | None = eqx.field(static=True)
    solver: diffrax.AbstractSolver[Any] = fixed(Fixed.VERBATIM)
    max_step: Array | None = fixed()
    options: dict[str, Any] = fixed(Fixed.VERBATIM)

    def __init__(
        self,
        term: diffrax.AbstractTerm[Any, Any],
        solver: diffrax.AbstractSolver[Any] | None = None,
        steps: int | None = None,
        *,
        max_step: float | None = None,
        args: Any = None,
        **options: Any,
    ) -> None:
        terms = jax.tree.leaves(term, is_leaf=lambda x: isinstance(x, diffrax.AbstractTerm))
        if not terms or not all(isinstance(x, diffrax.AbstractTerm) for x in terms):
            raise TypeError(
                f"term must be a diffrax term, but is a {type(term).__name__}. Wrap a "
                "vector field f(t, y, args) as diffrax.ODETerm(f)."
            )
        if any(isinstance(x, diffrax.AbstractBrownianPath) for x in reachable(term)):
            raise TypeError(
                "term holds a Brownian path, which every member would share. Use "
                "srf.SDEModel(drift, diffusion), which gives each its own."
            )
        self.term, self.args = as_sparse((static_functions(term), args))
        self.options = static_functions(options)
        self.solver = RK4() if solver is None else static_functions(solver)
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be a diffrax solver, such as srf.RK4(), but is {solver!r}."
            )
        self.steps, self.max_step = as_step_rule(steps, max_step)
        self._check_options()

    def _check_options(self) -> None:
        controller = self.options.get("stepsize_controller", diffrax.ConstantStepSize())
        if isinstance(
            controller, diffrax.AbstractAdaptiveStepSizeController
        ) and isinstance(self.solver, RK4):
            raise ValueError(
                "RK4 has no error estimate, so it cannot use an adaptive "
                "stepsize_controller. Pass steps=, or a solver such as diffrax.Dopri5()."
            )
        if self.steps is not None or self.max_step is not None:
            if self.options:
                raise ValueError(
                    f"steps and max_step bypass diffeqsolve, so {sorted(self.options)} "
                    "would be ignored. Pass one or the other."
                )
            check_can_step_alone(self.solver)
        elif reserved := _RESERVED & set(self.options):
            raise ValueError(f"{sorted(reserved)} cannot be options: the filter sets them.")
        elif (
            isinstance(controller, diffrax.ConstantStepSize)
            and self.options.get("dt0") is None
        ):
            raise ValueError(
                "ODEModel has no step size. Pass steps=, max_step=, or an adaptive "
                "stepsize_controller such as diffrax.PIDController(rtol=1e-6, atol=1e-9)."
            )

    def _deterministic_term(self) -> Any:
        return self.term

    def _integrate(
        self, y0: State, t0: Array, t1: Array, args: Any, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        if self.steps is not None or self.max_step is not None:
            rule = self.steps, self.max_step
            return take_equal_steps(self.term, self.solver, y0, t0, t1, args, *rule)

        # An adaptive solver would spend all its steps on a member that has already
        # failed, and stall the batch. One that is only partly NaN is masked, and must move.
        alive = jnp.stack([jnp.isfinite(y).any() for y in jax.tree.leaves(y0)]).any()
        start = select(alive, y0, jax.tree.map(jnp.ones_like, y0))
        options = {"dt0": None, "throw": False, "adjoint": diffrax.DirectAdjoint()}
        options = _minding_inputs(options | self.options, (self.term, args), t0.dtype)
        solution = diffrax.diffeqsolve(
            self.term, self.solver, t0, jnp.where(alive, t1, t0),
            y0=start, args=args, **options,
        )  # fmt: skip
        y1 = jax.tree.map(lambda ys, y: ys[-1].astype(y.dtype), solution.ys, y0)
        return select(alive, y1, y0), ~alive | diffrax.is_successful(solution.result)


def _minding_inputs(options: dict[str, Any], field: Any, dtype: Any) -> dict[str, Any]:
    """The options, with an adaptive controller told when each input turns."""
    controller, inputs = options.get("stepsize_controller"), inputs_of(field)
    if not inputs or not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return options
    times = jnp.concatenate([_turns(series) for series in inputs]).astype(dtype)
    clipped = diffrax.ClipStepSizeController(controller, jump_ts=times)
    return options | {"stepsize_controller": clipped}


def _turns(series: Input) -> Array:
    """The times at which it is not flat, and infinity for the rest, which cost no step."""
    values = jnp.reshape(series.values, (len(series.times), -1))
    changes = jnp.any(values[1:] != values[:-1], axis=1)
    if series.relative_deviation is not None:
        changes |= jnp.any(values[1:] != 0, axis=1)
    turns = jnp.pad(changes, (1, 0)) | (jnp.pad(changes, (0, 1)) & series.interpolate)
    return jnp.where(turns, series.start_of(jnp.arange(len(turns))), jnp.inf)
