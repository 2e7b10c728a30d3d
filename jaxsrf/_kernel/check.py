"""Tell the author of a transform whether it is unbiased, a square root, and smooth."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compute.compiling import quick_options
from .._compute.promotion import standard_promotion
from .._inputs.arrays import x64_mode
from .._linalg.products import dense, dot
from .._parameters.leaves import cast_leaves
from .._random.keys import as_key
from .._tables import Table, Tabular
from .._transforms.base import AbstractTransform, Problem, check_is_transform
from .check_cases import (
    MEMBERS,
    Case,
    Posed,
    direction,
    hard_cases,
    kalman_answer,
    pose_case,
)
from .weights import solve

_TOLERANCES = {"unbiased": 1e-8, "square_root": 1e-8, "differentiable": 1e-5}
_STEP = 1e-6


@final
@dataclasses.dataclass(frozen=True, repr=False)
class TransformReport(Tabular):
    """What `check_transform` found. Print it for a table.

    Attributes:
        unbiased: the new anomalies sum to zero, and the members' mean is the Kalman mean.
        square_root: their covariance about x̄ + wX is the Kalman covariance. So a bias
            does not count twice.
        differentiable: derivatives exist in both modes, and match finite differences.
        residuals: the largest relative error behind each of those three names. It is NaN
            where there was no finite result to measure.
        broken_by: for each name, the plainest input that failed, or None. It has a `name`
            and the `ensemble`, `obs`, `R` and `observe` to pass to `analysis`.
        notes: explanations, which print below the table.
    """

    name: str
    unbiased: bool
    square_root: bool
    differentiable: bool
    residuals: dict[str, float]
    broken_by: dict[str, Case | None]
    notes: tuple[str, ...]

    def _table(self) -> Table:
        rows = [
            [
                verdict.replace("_", " "),
                "yes" if getattr(self, verdict) else "NO",
                "n/a" if math.isnan(residual) else f"{residual:.1e}",
                case.name if (case := self.broken_by[verdict]) else "",
            ]
            for verdict, residual in self.residuals.items()
        ]
        header = ["property", "holds", "residual", "broken by"]
        return Table(f"Check of {self.name}", header, rows, self.notes)

    def __repr__(self) -> str:
        return str(self)


class _Trial(NamedTuple):
    """One case's residuals. The first three are named for the verdicts."""

    unbiased: float
    square_root: float
    differentiable: float
    off_centre: float
    case: Case


@standard_promotion
def check_transform(
    transform: AbstractTransform, *, key: PRNGKeyArray | None = None
) -> TransformReport:
    """Try a transform on hard inputs, and compare its analyses with the Kalman equations.

    The inputs have ten members, with n and p on each side of that, low rank, repeated
    eigenvalues, missing values and a large mean. The check runs in float64, whether or not
    64-bit mode is on. It judges the analysed ensemble, so T need only be a square root on
    the range of X.

    Args:
        transform: the filter.
        key: draws the inputs, and serves a random transform. By default it is key 0.
    """
    check_is_transform(transform)
    key = jax.random.key(0) if key is None else as_key(key)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    trials: list[_Trial] = []
    notes = []
    rough = transform.why_not_differentiable()
    with x64_mode(True):
        transform = cast_leaves(transform, jnp.float64)
        for (n, p), cases in hard_cases(rng).items():
            if reason := transform.why_not_sizes(MEMBERS, n, p):
                notes.append(f"Left out {len(cases)} inputs that it refuses: {reason}.")
                continue
            run, rough = _compile(transform, key, pose_case(cases[0], rng), rough)
            trials += [_try(run, case, rng) for case in cases]
    if reason := transform.why_not_kalman_mean():
        notes.append(f"Its mean is judged against its own w, since {reason}.")
        trials = [trial._replace(unbiased=trial.off_centre) for trial in trials]
    return _report(type(transform).__name__, trials, rough, notes)


def _compile(
    transform: AbstractTransform, key: PRNGKeyArray, example: Posed, rough: str | None
) -> tuple[Callable[[Posed, np.ndarray], Any], str | None]:
    """One program that gives w, TX and a gradient; and why it has no gradient, if so."""

    @jax.jit
    def analyse(posed: Posed) -> tuple[Array, Array]:
        problem = Problem(*map(jnp.asarray, posed))
        weights = solve(transform, problem, key)
        return dot(weights.w, problem.X), dot(dense(weights.T), problem.X)

    def score(SsX: Sequence[Any], posed: Posed, probe: Any) -> tuple[Array, Any]:
        shift, anomalies = analyse(Posed._make([*SsX, *posed[3:]]))
        return jnp.sum(probe * (shift + anomalies)), (shift, anomalies)

    def without_gradient(posed: Posed, probe: Array) -> Any:
        return score(posed[:3], posed, probe), None

    def with_gradient(posed: Posed, probe: Array) -> Any:
        return jax.value_and_grad(score, has_aux=True)(posed[:3], posed, probe)

    def traced(program: Callable[[Posed, Array], Any]) -> Any:
        return jax.jit(program).trace(example, example.X)

    # Errors here are the transform's own, and reach its author as they are.
    program = traced(without_gradient)
    if rough is None:
        try:
            jax.eval_shape(
                lambda *SsX: jax.jvp(lambda *x: score(x, example, example.X), SsX, SsX),
                *example[:3],
            )
            program = traced(with_gradient)
        except (TypeError, ValueError, NotImplementedError) as error:
            rough = f"JAX raised {str(error).strip().splitlines()[0]!r}"
    # It runs a few dozen times on tiny arrays, so optimizing it is wasted.
    return program.lower().compile(quick_options()), rough


def _try(
    run: Callable[[Posed, np.ndarray], Any], case: Case, rng: np.random.Generator
) -> _Trial:
    posed = pose_case(case, rng)
    probe, along = rng.normal(size=posed.X.shape), direction(posed, rng)
    (_, (shift, anomalies)), gradient = jax.device_get(run(posed, probe))
    kalman_shift, covariance = kalman_answer(posed)
    off_centre = anomalies.mean(axis=0) * math.sqrt(MEMBERS - 1)
    spread = math.sqrt(np.trace(covariance))

    def score_at(step: float) -> float:
        moved = (x + step * dx for x, dx in zip(posed[:3], along, strict=True))
        return float(run(Posed._make([*moved, *posed[3:]]), probe)[0][0])

    slope_error = math.nan
    if gradient is not None:
        slope = sum(np.sum(g * dx) for g, dx in zip(gradient, along, strict=True))
        difference = (score_at(_STEP) - score_at(-_STEP)) / (2 * _STEP)
        slope_error = abs(slope - difference) / max(abs(difference), 1)
    return _Trial(
        float(np.linalg.norm(shift + off_centre - kalman_shift) / spread),
        float(np.linalg.norm(anomalies.T @ anomalies - covariance) / spread**2),
        float(slope_error),
        float(np.linalg.norm(off_centre) / spread),
        case,
    )


def _report(
    name: str, trials: list[_Trial], rough: str | None, notes: list[str]
) -> TransformReport:
    residuals, broken_by = {}, {}
    for verdict, tolerance in _TOLERANCES.items():
        errors = np.array([getattr(trial, verdict) for trial in trials])
        failed = np.flatnonzero(~(errors <= tolerance))
        residuals[verdict] = float(errors.max())
        broken_by[verdict] = trials[failed[0]].case if failed.size else None
    holds = [case is None for case in broken_by.values()]

    if math.isnan(residuals["unbiased"]):
        notes.append("Some analyses are not finite.")
    elif not holds[0]:
        centred = max(trial.off_centre for trial in trials) <= _TOLERANCES["unbiased"]
        notes.append(
            "The new anomalies sum to zero, but w is not the Kalman filter's."
            if centred
            else "The new anomalies TX do not sum to zero, so they move the mean."
        )
    if rough is not None:
        broken_by["differentiable"] = None
        notes.append(f"It has no derivative: {rough}.")
    elif math.isnan(residuals["differentiable"]):
        notes.append(
            "Some gradients are not finite, as those of eigh and svd are at repeated "
            "eigenvalues, and that of sqrt is at zero."
        )
    unbiased, square_root, smooth = holds
    return TransformReport(
        name, unbiased, square_root, smooth, residuals, broken_by, tuple(notes)
    )
