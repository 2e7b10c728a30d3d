"""Equal steps of a diffrax solver, without the cost of `diffeqsolve`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._base.ensembles import State
from .._base.inputs import as_count, as_floats, concrete
from .._base.loops import bounded_while, if_needed, select
from .._base.model import inputs_of
from .._base.times import rounding_of
from ._field import AbstractField
from ._rk4 import RK4, agree, stable_limits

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


class _Progress(NamedTuple):
    """`lost` is what rounding has kept out of `y`, if that is being carried."""

    steps: Array
    t: Array
    y: State
    lost: State | None
    memory: Any
    ok: Array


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
    """The state at `t1`, and whether the solver got there.

    A step that would pass a time of an `Input` is cut in two there.
    """
    is_watched, inputs = _is_users(terms), inputs_of((terms, args))
    is_sde = isinstance(terms, diffrax.MultiTerm) and not any(
        isinstance(x, diffrax.ODETerm) for x in terms.terms[1:]
    )
    is_apart = isinstance(solver, RK4) and _is_by_variable(terms, t0, y0, args)
    if is_apart:
        terms = diffrax.ODETerm(functools.partial(_by_variable, terms.vector_field))
    solver, start = _with_bounded_stages(solver), tuple(y0) if is_apart else y0
    if isinstance(solver, _STAGED):
        # These solvers need their stages in the times' dtype, as diffeqsolve arranges.
        start = jax.tree.map(lambda y: y.astype(jnp.result_type(y, t0)), y0)
    limits = stable_limits(solver)
    count: Any = steps if max_step is None else _steps_needed(t0, t1, max_step)

    def time(index: Any) -> Array:
        return jnp.where(index == count, t1, t0 + index * ((t1 - t0) / count))

    def step(now: _Progress) -> _Progress:
        end = goal = time(now.steps + 1)
        for series in inputs:
            turn = series.next_time(now.t).astype(end.dtype)
            end = jnp.where(turn < end - rounding_of(end), turn, end)
        following = _step(terms, solver, now, end, args, bool(inputs), limits)
        return following._replace(steps=now.steps + (end == goal if inputs else 1))

    memory, lost = solver.init(terms, t0, time(1), start, args), None
    if is_watched and limits and isinstance(solver, RK4):
        memory = _no_rates(start)
    is_coarse = any(jnp.finfo(y.dtype).bits < 64 for y in jax.tree.leaves(start))
    is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    if is_watched and is_coarse and steps != 1 and not is_implicit:
        lost = jax.tree.map(jnp.zeros_like, start)
    now = _Progress(
        jnp.int32(0), jnp.asarray(t0, time(0).dtype), start, lost, memory, jnp.asarray(True)
    )
    if steps is None or inputs:
        now = bounded_while(
            lambda now: now.steps < count,
            lambda now: select(now.steps < count, step(now), now),
            now,
            MOST_STEPS + (steps or 0) + sum(len(x.times) for x in inputs),
        )
    elif steps == 1:
        now = step(now)
    else:
        now = lax.scan(lambda now, _: (step(now), None), now, length=steps)[0]
    drift = terms.terms[0] if is_sde else terms
    if (is_watched or (is_sde and _is_users(drift))) and limits:
        last = now._replace(t=time(now.steps - 1).astype(now.t.dtype))
        if not isinstance(solver, RK4):  # whose stages are not in sight
            probe = last._replace(lost=None, memory=_no_rates(now.y))
            probe = jax.tree.map(lax.stop_gradient, probe)
            last = _step(drift, RK4(), probe, now.t, args, False, limits)._replace(t=last.t)
        # If only the last step looked unstable, it is taken once more to be sure.
        rates = jax.tree.leaves(last.memory)
        ok = if_needed(
            jnp.stack([jnp.isfinite(x).any() for x in rates]).any(),
            lambda _: _step(drift, RK4(), last, now.t, args, False, limits).ok,
            now.ok,
        )
        now = now._replace(ok=ok)
    y1 = jnp.stack(now.y) if is_apart else now.y
    return _cast_like(y1, y0), now.ok & (now.steps == count)


def _is_users(term: Any) -> bool:
    """Built-in fields have no slow trend to lose, and overflow once they are unstable."""
    is_ode = type(term) is diffrax.ODETerm
    return is_ode and not isinstance(term.vector_field, AbstractField)


def _no_rates(state: State) -> State:
    return jax.tree.map(lambda y: jnp.full_like(y.real, jnp.nan), state)


def _step(
    terms: Any, solver: Any, now: _Progress, end: Array, args: Any, has_jumps: bool,
    limits: Any,
) -> _Progress:  # fmt: skip
    if has_jumps:  # an input may jump at either end, so no stage may look there
        low, high = jnp.minimum(now.t, end), jnp.maximum(now.t, end)
        inset = lax.stop_gradient(jnp.minimum(4 * rounding_of(end), (high - low) / 4))
        terms = _calling(terms, lambda t, y: (jnp.clip(t, low + inset, high - inset), y))
    if now.lost is not None:
        # The change alone is solved for, so that what is too small to add yet is kept.
        terms = _calling(terms, lambda t, change: (t, jax.tree.map(jnp.add, now.y, change)))
    start = now.y if now.lost is None else now.lost
    y, _, _, memory, result = solver.step(
        terms, now.t, end, start, args, now.memory, has_jumps
    )
    y, lost, ok = _cast_like(y, now.y), None, result == diffrax.RESULTS.successful
    if now.lost is not None:
        change, y = y, jax.tree.map(jnp.add, now.y, y)
        lost = jax.tree.map(lambda d, new, old: d - (new - old), change, y, now.y)
    if isinstance(solver, RK4) and memory is not None:
        memory = jax.tree.map(
            lambda x: jnp.where((x > limits[0] ** 2) | (-x > limits[1] ** 2), x, jnp.nan),
            memory,
        )
        # Chance can mimic an unstable mode in one step, or among the last digits.
        for new, old, rate, before in zip(
            *map(jax.tree.leaves, (y, now.y, memory, now.memory)), strict=True
        ):
            is_large = abs(new - old) > 100 * jnp.finfo(new.dtype).eps * abs(new)
            ok &= ~jnp.any(agree(rate, before) & is_large)
    return _Progress(now.steps, end, y, lost, memory, now.ok & ok)


def _calling(terms: Any, arguments: Callable[[Any, State], tuple[Any, State]]) -> Any:
    """The terms, with each vector field given these in place of the time and the state."""

    def is_ode(node: Any) -> bool:
        return type(node) is diffrax.ODETerm

    def wrap(term: Any) -> Any:
        return diffrax.ODETerm(lambda t, y, args: term.vector_field(*arguments(t, y), args))

    return jax.tree.map(lambda x: wrap(x) if is_ode(x) else x, terms, is_leaf=is_ode)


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
