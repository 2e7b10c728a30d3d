"""Equal steps of a diffrax solver, without the cost of `diffeqsolve`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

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
from .._base.platforms import stored_on_cpu
from .._base.times import rounding_of
from ._field import AbstractField

MOST_STEPS = 4096  # in one forecast under `max_step`, as in diffrax
_MOST_APART = 4
#: RK4 is stable while rate × step stays below these, in a decay and in an oscillation.
_STABLE_DECAY, _STABLE_OSCILLATION = 2.785, 8**0.5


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
            solver_state = jax.tree.map(_unstable_rate, k1, k2, k3, k4)
        return y1, None, dense_info, solver_state, diffrax.RESULTS.successful


def _unstable_rate(*stages: Array) -> Array:
    """z² for each variable that follows one mode, of rate × step z, too fast for RK4.

    The stages' differences then hold z to z⁴ times that mode, in any units. Others get NaN.
    """
    k1, k2, k3, k4 = (lax.stop_gradient(k.real) for k in stages)
    first, second, third, fourth = k1, 2 * (k2 - k1), 4 * (k3 - k2), 4 * (k4 - 2 * k3 + k1)
    square = third / first
    decays = (square > _STABLE_DECAY**2) & (second / first < 0)
    is_fast = decays | (square < -(_STABLE_OSCILLATION**2))
    return jnp.where(is_fast & _agree(fourth / second, square), square, jnp.nan)


def _agree(a: Array, b: Array) -> Array:
    return abs(a - b) < 0.05 * abs(b)


def _stored(tree: Any) -> Any:
    """A scalar has no neighbours, and is cheaper to compute again than to store."""
    arrays, scalars = eqx.partition(tree, lambda x: jnp.ndim(x) > 0)
    return eqx.combine(stored_on_cpu(arrays), scalars) if jax.tree.leaves(arrays) else tree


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
    is_ode, inputs = type(terms) is diffrax.ODETerm, inputs_of((terms, args))
    # The built-in fields have no slow trend to lose, and overflow once they are unstable.
    is_watched = is_ode and not isinstance(terms.vector_field, AbstractField)
    is_apart = isinstance(solver, RK4) and _is_by_variable(terms, t0, y0, args)
    if is_apart:
        terms = diffrax.ODETerm(functools.partial(_by_variable, terms.vector_field))
    solver, start = _with_bounded_stages(solver), tuple(y0) if is_apart else y0
    if isinstance(solver, _STAGED):
        # These solvers need their stages in the times' dtype, as diffeqsolve arranges.
        start = jax.tree.map(lambda y: y.astype(jnp.result_type(y, t0)), y0)
    count: Any = steps if max_step is None else _steps_needed(t0, t1, max_step)

    def time(index: Any) -> Array:
        return jnp.where(index == count, t1, t0 + index * ((t1 - t0) / count))

    def step(now: _Progress) -> _Progress:
        end = goal = time(now.steps + 1)
        for series in inputs:
            turn = series.next_time(now.t).astype(end.dtype)
            end = jnp.where(turn < end - rounding_of(end), turn, end)
        following = _step(terms, solver, now, end, args, bool(inputs))
        return following._replace(steps=now.steps + (end == goal if inputs else 1))

    memory, lost = solver.init(terms, t0, time(1), start, args), None
    if is_watched and isinstance(solver, RK4):
        memory = jax.tree.map(lambda y: jnp.full_like(y.real, jnp.nan), start)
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
            MOST_STEPS + (steps or 0),
        )
    elif steps == 1:
        now = step(now)
    else:
        now = lax.scan(lambda now, _: (step(now), None), now, length=steps)[0]
    if is_watched and isinstance(solver, RK4):
        # If only the last step looked unstable, it is taken once more to be sure.
        again = now._replace(t=time(now.steps - 1).astype(now.t.dtype))
        looks = jnp.stack(
            [jnp.isfinite(x).any() for x in jax.tree.leaves(now.memory)]
        ).any()
        ok = if_needed(
            looks, lambda _: _step(terms, solver, again, now.t, args, False).ok, now.ok
        )
        now = now._replace(ok=ok)
    y1 = jnp.stack(now.y) if is_apart else now.y
    return _cast_like(y1, y0), now.ok & (now.steps == count)


def _step(
    terms: Any, solver: Any, now: _Progress, end: Array, args: Any, has_jumps: bool
) -> _Progress:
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
        # Chance can mimic an unstable mode in one step, or among the last digits.
        for new, old, rate, before in zip(
            *map(jax.tree.leaves, (y, now.y, memory, now.memory)), strict=True
        ):
            is_large = abs(new - old) > 100 * jnp.finfo(new.dtype).eps * abs(new)
            ok &= ~jnp.any(_agree(rate, before) & is_large)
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
