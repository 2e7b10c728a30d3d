"""The optax loop of `tune`, in stages whose rate falls and whose window grows."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._base.compiling import compiled
from ..._base.inputs import as_count
from ..batches import over_devices
from .training import FEW, Batch, Contrast, Training
from .window import advance

_FEWEST_STEPS = 20  # that a budget of seconds should pay for
_USUAL_WINDOW = 64
_JITTER = 3
_SURE = 1.5  # standard errors


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class TuningPolicy:
    """How `tune` proceeds. Distances are in the units of `parameters`.

    Attributes:
        learning_rate: Adam's first rate, which crosses a factor of ten in one stage.
        decay: multiplies it after a stage at whose end the loss no longer fell.
        patience: how many such stages end the descent, once the rate is a quarter of the
            first or, on a record, near `resolution`.
        epoch: the steps of a stage, times log₂ of the number of parameters, since more of
            them have longer valleys to follow.
        slow_epoch: the fewest under your own optimizer, which may need them to warm up.
        most_epochs: ends a descent whose loss falls for ever.
        first_window: the cycles of the first gradients in reverse mode.
        longest_window: past this, more steps are worth more than longer ones.
        growth: a gradient that grows so many times when its window doubles is chaotic.
            A steady effect that builds up through the window can only double it.
        spacing: how far apart the two runs of a pair are: a third more inflation.
        tolerance: the share of the error that is given up for safety, unless `margin` says.
        resolution: a distance that is not worth a further step.
        short_record: a record of up to so many times has none to spare for validation.
    """

    learning_rate: float = 0.3
    decay: float = 0.5
    patience: int = 2
    epoch: int = 12
    slow_epoch: int = 64
    most_epochs: int = 40
    first_window: int = 8
    longest_window: int = 512
    growth: float = 3.0
    spacing: float = 0.3
    tolerance: float = 0.01
    resolution: float = 0.003
    short_record: int = 128

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = f"TuningPolicy.{field.name}", getattr(self, field.name)
            if field.type is int:
                as_count(value, name)
            elif not (isinstance(value, int | float) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, but is {value!r}.")


class Budget:
    """The steps and the seconds that a tuning may take. Either may be infinite."""

    def __init__(self, steps: int | None, seconds: float | None) -> None:
        self.steps, self.seconds = steps or math.inf, seconds or math.inf
        self._began = time.monotonic()
        #: The seconds that a batch took for one cycle, when last timed.
        self.pace = 0.0

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return self.seconds - (time.monotonic() - self._began)

    def affords(self, cycles: float) -> bool:
        """Whether the batch can run so many more."""
        return cycles * self.pace < self.left


class Stage(NamedTuple):
    """Steps at one rate and one window.

    Attributes:
        first: the number of its first step.
        idle: how many stages so far count towards the policy's `patience`.
        steepness: that of the gradients of the last stage, if its window was shorter.
    """

    number: int
    first: int
    steps: int
    rate: float
    window: int
    longest: int
    idle: int = 0
    steepness: float = math.inf


class State(NamedTuple):
    """All that the loop needs to go on. The lists have an entry for each step.

    Attributes:
        informed: which parameters the loss ever responded to.
        points: the parameters, less any large leaves; `recent` has the last ones whole.
        pulls: the gradients of this stage, as shares of the error, and their steepness.
        has_gradient: False once the derivative has proved to be of no use.
    """

    params: np.ndarray
    memory: Any
    batch: Batch
    stage: Stage
    informed: np.ndarray
    has_gradient: bool
    is_settled: bool
    points: list[np.ndarray]
    recent: list[np.ndarray]
    losses: list[float]
    skipped: list[bool]
    pulls: list[tuple[np.ndarray, float]]

    @property
    def best(self) -> np.ndarray:
        """The mean of the last steps, which is steadier than the very last."""
        count = min(self.stage.steps // 2, len(self.points) // 3)
        mean = np.mean(
            [*self.recent[max(len(self.recent) - count, 0) :], self.params], axis=0
        )
        return np.where(self.informed, mean, self.params)


@dataclasses.dataclass(frozen=True)
class Descent:
    """The loop. `optimizer` and `window` are the user's, or None."""

    training: Training
    policy: TuningPolicy
    optimizer: Any
    window: int | None
    margin: float
    budget: Budget

    def start(self) -> State:
        """Before the first step."""
        training, policy = self.training, self.policy
        params, rows = training.coordinates.inside(training.params), training.rows.stop
        window, longest = policy.first_window, training.window
        if (
            training.mode != "reverse"
        ):  # few parameters, which need few steps and little bias
            window = min(max(window, rows // 4), _USUAL_WINDOW)
            longest = longest if training.is_record else window
        if training.coordinates.crowding > 1:  # more steps are worth more
            longest = window
        elif training.is_record:
            window = max(window, rows // 16)
        window, longest = (
            self.window or min(x, training.window) for x in (window, longest)
        )
        stage = Stage(0, 0, self._usual_steps, policy.learning_rate, window, longest)
        memory = self._first_memory(params)
        informed, has_gradient = np.zeros(len(params), bool), training.obstacle is None
        return State(
            params, memory, training.start(), self._covering(stage), informed, has_gradient,
            False, [], [], [], [], [],
        )  # fmt: skip

    def steps(self, state: State) -> Iterator[State]:
        """The state after each step, until it has settled or the budget is spent."""
        budget, training = self.budget, self.training
        if budget.seconds < math.inf:
            began = time.monotonic()
            training.run(training.start(), state.params, 1, 0)
            budget.pace = time.monotonic() - began
        available, rows = budget.left, 2 * training.job.cycles
        while not state.is_settled and len(state.points) < budget.steps:
            paid = available / _FEWEST_STEPS / max(budget.pace, 1e-9)  # cycles of a step
            # Keep the time for a last word, if that takes no more than a few steps.
            kept = rows * (rows < paid * _FEWEST_STEPS / 4)
            window = int(min(state.stage.window, max(2, paid)))
            if not budget.affords(kept + window):
                return
            left = _share(budget.left - kept * budget.pace, available)
            annealing = min(1, 0.15 + 1.7 * min(left, 1 - len(state.points) / budget.steps))
            began, cycles = time.monotonic(), state.batch.cycles
            state = self._step(state, window, annealing, training.rows.start > 2 * paid)
            budget.pace = (
                (time.monotonic() - began) * training.lanes / (state.batch.cycles - cycles)
            )
            if len(state.pulls) >= state.stage.steps:
                state = self._next_stage(state)
            yield state

    @property
    def _usual_steps(self) -> int:
        size, crowding = len(self.training.params), self.training.coordinates.crowding
        steps = round(self.policy.epoch * max(1, math.log2(size)) * crowding)
        return steps if self.optimizer is None else max(steps, self.policy.slow_epoch)

    @functools.cached_property
    def _kept(self) -> np.ndarray:
        return self.training.coordinates.small()[1]

    def _optimizer(self) -> Any:
        return self.optimizer or _adam(self._usual_steps)

    def _first_memory(self, params: np.ndarray) -> Any:
        return self._optimizer().init(params.astype(self.training.coordinates.units.dtype))

    def _contrast(self, state: State) -> Contrast | None:
        """Pairs along each parameter or, if they are many, along the guard alone."""
        policy, safer = self.policy, self.training.coordinates.safer
        if state.has_gradient and self.optimizer is not None:  # it may search along a line
            return None
        if len(safer) <= FEW or not state.has_gradient:
            directions = np.roll(np.eye(len(safer)), state.batch.runs, axis=0)
        else:  # a factor that no observation reaches must not move with the rest
            directions = (safer * state.informed if state.informed.any() else safer)[None]
        if not directions.any():
            return None
        is_guard, narrow = directions @ safer > 0, state.stage.rate / policy.learning_rate
        spacing = policy.spacing * np.where(is_guard, 1, max(narrow, 1 / 4))
        return Contrast(directions.astype(float), spacing, is_guard)

    def _tilt(self, state: State, rate: float) -> np.ndarray:
        """The slope of the error that is accepted along the guard, in the last stages."""
        guard = self.training.coordinates.safer * state.informed
        is_late = rate <= self.policy.learning_rate / 4
        return np.asarray(
            is_late * self.margin / self.policy.spacing * guard / max(guard.sum(), 1)
        )

    def _step(self, state: State, window: int, annealing: float, is_hasty: bool) -> State:
        training, params, memory = self.training, state.params, state.memory
        slope, batch = training.slope(
            params, state.batch, window, self._contrast(state), is_hasty
        )
        moved, dtype = slope.gradient, training.coordinates.units.dtype
        if np.isfinite(slope.gradient).all():
            again = None  # only an optimizer of the user's may ask for the loss elsewhere
            if self.optimizer is not None:
                first, row = training.first_row(state.batch, is_hasty), state.batch.row
                length = min(max(first - row, 0) + window, training.rows.stop - row)
                length = (
                    min(length, training.window) if training.mode == "reverse" else length
                )
                again = (
                    training.mesh,
                    *training.window_of(state.batch, params, length, first),
                )
            tilted = slope.gradient - slope.unit * self._tilt(
                state, annealing * state.stage.rate
            )
            given = [np.asarray(x, dtype) for x in (tilted, slope.loss, params)]
            update, memory = _update(self._optimizer(), memory, given, again)
            rate = annealing * state.stage.rate / training.coordinates.crowding
            moved = params + (rate if self.optimizer is None else 1) * np.asarray(update)
        is_skipped = not np.isfinite(moved).all()
        pull = np.nan_to_num(slope.gradient) / slope.unit
        return state._replace(
            params=params if is_skipped else moved,
            memory=state.memory if is_skipped else memory,
            batch=batch,
            informed=state.informed | (pull != 0),
            points=[*state.points, params[self._kept]],
            recent=[
                *state.recent[max(len(state.recent) + 1 - state.stage.steps, 0) :],
                params,
            ],
            losses=[*state.losses, slope.loss],
            skipped=[*state.skipped, is_skipped],
            pulls=[*state.pulls, (pull, slope.steepness)],
        )

    def _next_stage(self, state: State) -> State:
        """The same again if the loss is still falling, and else a finer one."""
        policy, training, old = self.policy, self.training, state.stage
        stage = old._replace(number=old.number + 1, first=len(state.points))
        steepness = _median([x for _, x in state.pulls])
        if not state.informed.any():  # try without the derivative, and then give up
            is_over = not state.has_gradient or not np.isfinite(state.losses).any()
            state = state._replace(
                has_gradient=state.has_gradient and is_over,
                is_settled=is_over,
                batch=training.start()._replace(cycles=state.batch.cycles),
            )
        elif steepness > policy.growth * old.steepness:  # chaos, so go back
            stage = stage._replace(
                window=old.window // 2, longest=old.window // 2, steepness=math.inf
            )
            state = state._replace(params=state.recent[0])
        elif not self._is_falling(state):
            least = (
                4 * policy.resolution if training.is_record else policy.learning_rate / 4
            )
            is_fine = old.rate <= least and not self._is_jittery(state)
            idle = old.idle + (is_fine or self.optimizer is not None)
            if idle >= policy.patience:
                return state._replace(is_settled=True)
            window = min(2 * old.window, old.longest)
            # Where the window cannot grow, many parameters need more steps against noise.
            more = window == old.window and idle > old.idle and len(state.params) > FEW
            stage = stage._replace(
                rate=old.rate * policy.decay, idle=idle, window=window,
                steps=old.steps * (1 + more),
                steepness=steepness if window > old.window else math.inf,
            )  # fmt: skip
            state = state._replace(
                params=state.best if self.optimizer is None else state.params
            )
        if stage.number >= policy.most_epochs and not self.spends_all:
            return state._replace(is_settled=True)
        if self.optimizer is None:  # or one steep window would damp the later stages
            state = state._replace(memory=self._first_memory(state.params))
        return state._replace(stage=self._covering(stage), pulls=[])

    def _covering(self, stage: Stage) -> Stage:
        """Each half of a stage reads the whole of a record."""
        if not self.training.is_record:
            return stage
        whole = 2 * math.ceil(self.training.rows.stop / stage.window)
        return stage._replace(steps=whole * math.ceil(self._usual_steps / whole))

    @property
    def spends_all(self) -> bool:
        """A network gains from all of a budget, which then sets its rate alone."""
        has_budget = min(self.budget.seconds, self.budget.steps) < math.inf
        return has_budget and self.training.coordinates.crowding > 1

    def _is_jittery(self, state: State) -> bool:
        """Whether single steps still change the loss by far more than the tolerance."""
        moves = np.diff([*state.recent, state.params], axis=0)
        changes = [abs(pull @ x) for (pull, _), x in zip(state.pulls, moves, strict=True)]
        is_coarse = state.stage.rate > self.policy.resolution
        return is_coarse and bool(np.median(changes) > _JITTER * self.policy.tolerance)

    def _is_falling(self, state: State) -> bool:
        """Whether the stage's later gradients still point the way that it had gone.

        Unlike the loss itself, they show a small gain through much noise.
        """
        if (half := len(state.pulls) // 2) < 2:
            return False
        if self.training.coordinates.crowding > 1:  # whose own jitter would hide the way
            latest = state.losses[-2 * len(state.pulls) :]
            before, now = map(np.nanmean, np.array_split(latest, 2))
            return self.spends_all or bool(now < before)
        if self.optimizer is not None:  # which may have overshot, and not yet turned back
            pulls = np.array([pull for pull, _ in state.pulls[half:]])
            noise = _JITTER * pulls.std(axis=0) / len(pulls) ** 0.5
            if (abs(pulls.mean(axis=0)) > noise + self.policy.tolerance).any():
                return True
        way = state.recent[half] - state.recent[0]
        gains = np.array([-pull @ way for pull, _ in state.pulls[half:]])
        least = self.policy.tolerance * (1e-4 if self.training.is_record else 0.1)
        return bool(
            gains.mean() > max(least, _SURE * gains.std(ddof=1) / len(gains) ** 0.5)
        )


def _share(part: float, whole: float) -> float:
    return 1.0 if whole == math.inf else part / whole


def _median(values: list[float]) -> float:
    known = [x for x in values if math.isfinite(x) and x > 0]
    return float(np.median(known)) if known else math.inf


@functools.cache
def _adam(steps: int) -> Any:
    """Its momentum spans three steps, or more in a long stage."""
    import optax  # slow to import

    return optax.adam(1.0, b1=min(max(1 - 4 / steps, 0), 0.9), b2=1 - 1 / steps, eps=1e-30)


@compiled
def _update(optimizer: Any, memory: Any, given: list[Any], again: Any) -> Any:
    """One step, with all that an optimizer with a line search asks for."""
    import optax

    gradient, value, params = given

    def value_fn(at: Array) -> Array:
        (mesh, window, lanes), fixed = again, lax.stop_gradient(at)
        lanes = lanes._replace(params=jnp.broadcast_to(fixed, lanes.params.shape))
        found = over_devices(advance, mesh, window, lanes)
        slope = jnp.nanmean(found.gradient, axis=0)
        scored = jnp.clip(window.row + window.length - window.job.burn_in, 1, window.length)
        return (jnp.nanmean(found.loss) + jnp.sum(slope * (at - fixed))) / scored

    return optax.with_extra_args_support(optimizer).update(
        gradient, memory, params, value=value, grad=gradient, value_fn=value_fn
    )
