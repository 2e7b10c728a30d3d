"""Tell the author of a transform whether it is unbiased, a square root, and smooth."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.compiling import quick_options, standard_promotion
from .._base.descriptions import Result, Table
from .._base.inputs import x64_mode
from .._base.linalg.products import dense, dot
from .._base.parameters import cast_leaves
from .._base.random import as_key
from .transforms.base import AbstractTransform, Problem, check_is_transform
from .weights import Weights

MEMBERS = 10
# Every case is padded to one of two shapes (n, p), since compiling is most of the time.
SMALL, LARGE = (4, 2), (15, 13)
_TOLERANCES = {"unbiased": 1e-8, "square_root": 1e-8, "differentiable": 1e-5}
_STEP = 1e-6


class Case(NamedTuple):
    """An input to `analysis`, which also takes `observe` by that name."""

    name: str
    ensemble: np.ndarray
    obs: np.ndarray
    R: float
    observe: np.ndarray

    def __repr__(self) -> str:
        return f"Case({self.name!r})"


class Posed(NamedTuple):
    """A case in ensemble space: the arguments of a `Problem`."""

    S: np.ndarray
    s: np.ndarray
    X: np.ndarray
    present: np.ndarray
    perturbations: np.ndarray


def hard_cases(rng: np.random.Generator) -> dict[tuple[int, int], list[Case]]:
    """The cases of each shape, the plainest first."""

    def spread(n: int, rank: int = MEMBERS) -> np.ndarray:
        factors = rng.normal(size=(MEMBERS, rank)), rng.normal(size=(rank, n))
        return factors[0] @ factors[1] / math.sqrt(rank)

    def orthonormal(n: int) -> np.ndarray:
        draws = rng.normal(size=(MEMBERS, n))
        return np.linalg.qr(draws - draws.mean(axis=0))[0] * math.sqrt(MEMBERS - 1)

    def dense(p: int, n: int) -> np.ndarray:
        return rng.normal(size=(p, n)) / math.sqrt(n)

    def case(what: str, ensemble: np.ndarray, H: np.ndarray, R: float = 1.0) -> Case:
        p, n = H.shape
        full_n, full_p = SMALL if n <= SMALL[0] and p <= SMALL[1] else LARGE
        truth = ensemble.mean(axis=0) + (ensemble[0] - ensemble[1]) / 2
        obs = H @ truth + math.sqrt(R) * rng.normal(size=p)
        return Case(
            f"{what} (n, m, p = {n}, {MEMBERS}, {p})",
            np.pad(ensemble, ((0, 0), (0, full_n - n))),
            np.pad(obs, (0, full_p - p), constant_values=np.nan),
            R,
            np.pad(H, ((0, full_p - p), (0, full_n - n))),
        )

    cases = [
        case("a small state", spread(4), dense(2, 4)),
        case("one observation", spread(4), dense(1, 4)),
        case("rank 2", spread(4, 2), dense(2, 4)),
        case("repeated eigenvalues", orthonormal(4), np.eye(2, 4)),
        case("a mean of 10⁶ spreads", spread(4) + 1e6, dense(1, 4)),
        case("rank 2 and a mean of 10⁶ spreads", spread(4, 2) + 1e6, dense(2, 4)),
        case("a large state", spread(15), dense(13, 15)),
        case("few observations", spread(15), dense(2, 15)),
        case("many observations", spread(3), dense(13, 3)),
        case("as many of each", spread(10), dense(10, 10)),
        case("rank 2", spread(15, 2), dense(13, 15)),
        case("repeated eigenvalues", orthonormal(9), np.eye(9)),
        case("accurate observations", spread(15), dense(13, 15), 1e-4),
        case("no observed spread", spread(15), np.zeros((13, 15))),
        case("a mean of 10⁶ spreads", spread(15) + 1e6, dense(13, 15)),
    ]
    return {
        (n, p): [c for c in cases if c.observe.shape == (p, n)] for n, p in (SMALL, LARGE)
    }


def pose_case(case: Case, rng: np.random.Generator) -> Posed:
    """What the kernel would hand a transform, with the same rounding of a large mean."""
    present = ~np.isnan(case.obs)
    predicted = case.ensemble @ case.observe.T
    mean = predicted.mean(axis=0)
    return Posed(
        (predicted - mean) / math.sqrt((MEMBERS - 1) * case.R),
        np.where(present, case.obs - mean, 0) / math.sqrt(case.R),
        (case.ensemble - case.ensemble.mean(axis=0)) / math.sqrt(MEMBERS - 1),
        present,
        rng.normal(size=predicted.shape) * present,
    )


def kalman_answer(posed: Posed) -> tuple[np.ndarray, np.ndarray]:
    """The change of the mean, and the analysis covariance."""
    S, s, X = posed[:3]
    solved = np.linalg.solve(np.eye(MEMBERS) + S @ S.T, X)
    return S @ s @ solved, X.T @ solved


def direction(posed: Posed, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A change of S, s and X that splits eigenvalues, and leaves the padding alone."""
    dS = rng.normal(size=posed.S.shape) * posed.present
    dX = rng.normal(size=(MEMBERS, MEMBERS)) @ posed.X
    ds = rng.normal(size=posed.s.shape) * posed.present
    return dS - dS.mean(axis=0), ds, dX - dX.mean(axis=0)


@final
@dataclasses.dataclass(frozen=True, repr=False)
class TransformReport(Result):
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

    def summary(self) -> dict[str, Any]:
        """Each property's verdict, as the command prints it in JSON."""
        return {
            verdict: {
                "holds": getattr(self, verdict),
                "residual": residual,
                "broken_by": case.name if (case := self.broken_by[verdict]) else None,
            }
            for verdict, residual in self.residuals.items()
        }

    def table(self) -> Table:
        rows = [
            [
                verdict.replace("_", " "),
                "yes" if found["holds"] else "NO",
                "n/a" if math.isnan(found["residual"]) else f"{found['residual']:.1e}",
                found["broken_by"] or "",
            ]
            for verdict, found in self.summary().items()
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
        weights = Weights.of(transform, problem, key)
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
