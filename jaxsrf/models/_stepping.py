"""Equal steps of a diffrax solver, without the cost of `diffeqsolve`."""

import dataclasses
import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._compute.loops import bounded_while, select
from .._inputs.arrays import as_count, as_floats, concrete
from .._states.ensembles import State
from ._rk4 import RK4

MOST_STEPS = 4096  # in one forecast under `max_step`, as in diffrax
_MOST_APART = 4
_STAGED = diffrax.AbstractRungeKutta, diffrax.AbstractImplicitSolver


def as_step_rule(steps: Any, max_step: Any) -> tuple[int | None, Any]:
    """Check a count of steps, or a longest step."""
    if steps is not None and max_step is not None:
        raise ValueError(
            f"Pass steps or max_step, not both: found steps={steps} and "
            f"max_step={max_step}."
        )
    if max_step is not None:
        max_step = as_floats(max_step, "max_step")
        known = concrete(max_step)
        if max_step.ndim or (known is not None and not 0 < known < float("inf")):
            raise ValueError(f"max_step must be one positive number, but is {max_step}.")
    return None if steps is None else as_count(steps, "steps"), max_step


def check_can_step_alone(solver: diffrax.AbstractSolver[Any]) -> None:
    """Raise if the solver needs a controller's tolerances, which equal steps lack."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        check_can_step_alone(solver.solver)
    elif isinstance(solver, diffrax.AbstractImplicitSolver) and not (
        eqx.is_array_like(solver.root_finder.rtol)
        and eqx.is_array_like(solver.root_finder.atol)
    ):
        raise ValueError(
            f"{type(solver).__name__} is implicit, so with steps or max_step it needs "
            "tolerances of its own. Give it root_finder=diffrax.VeryChord(rtol=1e-8, "
            "atol=1e-8), or use an adaptive stepsize_controller."
        )


def take_equal_steps(
    terms: Any,
    solver: diffrax.AbstractSolver[Any],
    y0: State,
    t0: Array,
    t1: Array,
    args: Any,
    steps: int | None,
    max_step: Array | None,
) -> tuple[State, Bool[Array, ""]]:
    """The state at `t1`, and whether the solver got there."""
    if isinstance(solver, RK4) and _is_by_variable(terms, t0, y0, args):
        field = functools.partial(_by_variable, terms.vector_field)
        parts, ok = take_equal_steps(
            diffrax.ODETerm(field), solver, tuple(y0), t0, t1, args, steps, max_step
        )
        return jnp.stack(parts), ok
    solver, start = _with_bounded_stages(solver), y0
    if isinstance(solver, _STAGED):
        # These solvers need their stages in the times' dtype, as diffeqsolve arranges.
        start = jax.tree.map(lambda y: y.astype(jnp.result_type(y, t0)), y0)
    count: Any = steps if max_step is None else _steps_needed(t0, t1, max_step)

    def time(index: Any) -> Array:
        return jnp.where(index == count, t1, t0 + index * ((t1 - t0) / count))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, y, memory, ok = carry
        y, _, _, memory, result = solver.step(
            terms, time(index), time(index + 1), y, args, memory, False
        )
        y = _cast_like(y, start)
        return index + 1, y, memory, ok & (result == diffrax.RESULTS.successful)

    memory = solver.init(terms, t0, time(1), start, args)
    carry = jnp.int32(0), start, memory, jnp.asarray(True)
    if steps == 1:
        carry = step(carry)
    elif steps is not None:
        carry = lax.scan(lambda c, _: (step(c), None), carry, length=steps)[0]
    else:
        carry = bounded_while(
            lambda c: c[0] < count,
            lambda c: select(c[0] < count, step(c), c),
            carry,
            MOST_STEPS,
        )
    index, y1, _, ok = carry
    return _cast_like(y1, y0), ok & (index == count)


def _is_by_variable(term: Any, t: Array, y: State, args: Any) -> bool:
    """Whether a field picks a few variables, computes with scalars and stacks them."""
    is_small = eqx.is_array(y) and y.ndim == 1 and 1 < len(y) <= _MOST_APART
    if not is_small or type(term) is not diffrax.ODETerm:
        return False
    program: Any = jax.make_jaxpr(lambda t, y: term.vector_field(t, y, args))(t, y)
    return all(
        all(result.aval.size == 1 for result in step.outvars)
        and not step.primitive.name.startswith(("reduce", "dot"))
        for step in program.eqns[:-1]
        if step.primitive.name not in ("concatenate", "stack")
    )


def _by_variable(field: Any, t: Array, parts: tuple[Array, ...], args: Any) -> Any:
    """A field on separate variables. Each then fills a CPU's vectors with its members."""
    return tuple(jnp.broadcast_to(field(t, jnp.stack(parts), args), len(parts)))


def _with_bounded_stages(solver: Any) -> Any:
    """diffrax's default loop over stages has no forward derivatives."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _with_bounded_stages(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        return dataclasses.replace(solver, scan_kind="bounded")
    return solver


def _cast_like(state: State, other: State) -> State:
    return jax.tree.map(lambda new, old: new.astype(old.dtype), state, other)


def _steps_needed(t0: Array, t1: Array, max_step: Array) -> Array:
    # Rounding in the times must not buy an extra step.
    rounding = 4 * jnp.finfo(t1.dtype).eps * jnp.maximum(abs(t0), abs(t1))
    slack = jnp.minimum(rounding + 1e-6 * abs(t1 - t0), max_step / 2)
    count = jnp.ceil(lax.stop_gradient((abs(t1 - t0) - slack) / max_step))
    return jnp.clip(count, 1, MOST_STEPS + 1).astype(jnp.int32)
