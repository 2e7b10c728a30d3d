"""The public calibration: by ask and tell, or of a JAX function."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.bounds import check_is_bounds, check_within_bounds
from ..._base.compiling import compiled, is_traced, standard_promotion
from ..._base.ensembles import (
    Ensemble,
    Layout,
    as_arrays,
    as_ensemble,
    checked_names,
    member_count,
)
from ..._base.inputs import (
    TRACING_ERRORS,
    as_count,
    as_floats,
    check_is_real,
    warn,
    widest_float,
)
from ..._base.labels import Labels, errors_in_order, in_order, labels_of
from ..._base.loops import bounded_while
from ..._base.parameters import cast_leaves, check_leaves, check_part
from ..._base.random import as_key
from ..._filters.state import FilterWarning
from ..._kernel.interfaces import AbstractLocalization, check_localization
from ..._kernel.transforms.base import AbstractTransform, check_is_transform
from ..._kernel.transforms.etkf import ETKF
from ..._observations.errors import as_covariance, errors_of
from ..._observations.observation import Observation, as_obs
from ..._observations.operators import LogScale, check_scale
from ..batches import cores, is_on_host, map_compiled
from ..journal import Inputs
from ..migrations import older_calibration_inputs
from .fit import Fit, reason
from .rounds import (
    InverseProblem,
    Round,
    Stage,
    advance_round,
    advance_round_traced,
    analysed,
    start,
)
from .schemes import ESMDA, IES, AbstractScheme

Forward = Callable[[Any], Float[Array, " obs"]]


def closed(forward: Forward, ensemble: Ensemble, count: int) -> Forward:
    """The function as a pytree of all that it closes over, once its result is checked."""
    if not callable(forward):
        raise TypeError(
            f"forward must be a function of one member, but is a {type(forward).__name__}."
        )
    member = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), ensemble)
    try:
        converted = eqx.filter_closure_convert(lambda x: jnp.asarray(forward(x)), member)
    except TRACING_ERRORS as error:
        raise TypeError(
            "JAX cannot trace forward. Write it with jax.numpy, or run it yourself through "
            "Calibration's ask and tell."
        ) from error
    found = eqx.filter_eval_shape(converted, member)
    check_is_real(found, "forward")
    if found.shape != (count,):
        raise ValueError(
            f"forward gives shape {found.shape} for one member, but obs has {(count,)}."
        )
    return converted


def _of_batch(forward: Forward, batch: Ensemble) -> Array:
    return jax.vmap(lambda member: jnp.asarray(forward(member)))(batch)


def predict_eagerly(
    forward: Forward, ensemble: Ensemble, rows: np.ndarray, size: int | None
) -> np.ndarray:
    """`(members, p)`, from batches of these rows on every core, and NaN for the others."""
    members, threads = member_count(ensemble), cores() if is_on_host(ensemble) else 1
    size, ensemble = min(size or -(-members // threads), members), jax.device_get(ensemble)

    def batch(start: int) -> Ensemble:
        return jax.tree.map(
            lambda x: x[np.resize(rows[start : start + size], size)], ensemble
        )

    starts = range(0, len(rows), size)
    found = np.concatenate([*map_compiled(_of_batch, [(forward,)], batch, starts, threads)])
    predicted = np.full((members, found.shape[1]), np.nan)
    predicted[rows] = found[: len(rows)]
    return predicted


@eqx.filter_custom_jvp
def predict_traced(
    forward: Forward, ensemble: Ensemble, present: Bool[Array, " obs"], *, size: int | None
) -> Float[Array, "members obs"]:
    """The same under `jit`. A member that fails spoils no derivative."""
    if size is None:
        return _of_batch(forward, ensemble)
    predicted: Array = jax.lax.map(forward, ensemble, batch_size=size)
    return predicted


@predict_traced.def_jvp
def _predict_traced_jvp(primals: Any, tangents: Any, *, size: int | None) -> Any:
    forward, ensemble, present = primals
    predicted = predict_traced(*primals, size=size)
    ok = (jnp.isfinite(predicted) | ~present).all(axis=1)
    rows = jnp.where(ok, jnp.arange(len(ok)), ok.argmax())

    def on_survivors(forward: Forward, ensemble: Ensemble) -> Array:
        members = jax.tree.map(lambda x: x[rows], ensemble)
        return jnp.where(
            ok[:, None], jax.lax.map(forward, members, batch_size=size or len(ok)), 0
        )

    return predicted, eqx.filter_jvp(on_survivors, (forward, ensemble), tangents[:2])[1]


_ETKF, _ESMDA = ETKF(), ESMDA()


@final
class Calibration(eqx.Module):
    """A calibration whose members you run yourself. It takes the arguments of `calibrate`.

    `ask` for the members, `tell` their predictions, and repeat until it is `done`. Between
    rounds, `files.save_checkpoint` keeps it.
    """

    _setup: InverseProblem
    _progress: Round
    _names: Labels = eqx.field(static=True)
    _observed: Labels = eqx.field(static=True)

    @standard_promotion
    def __init__(
        self,
        ensemble: Ensemble,
        obs: Any,
        R: Any,
        key: PRNGKeyArray | None = None,
        iterations: int | None = None,
        transform: AbstractTransform = _ETKF,
        bounds: Any = None,
        localization: AbstractLocalization | None = None,
        *,
        scheme: ESMDA | IES = _ESMDA,
        log_scale: Any = False,
        most_failed: float = 0.5,
        names: Sequence[str] | None = None,
    ) -> None:
        self._observed = labels_of(obs)
        R = errors_in_order(R, self._observed, "obs")
        ensemble = as_arrays(_fine_enough(as_ensemble(ensemble), obs, R))
        layout, members = Layout.of(ensemble), member_count(ensemble)
        _check_parts(ensemble, transform, bounds, localization, scheme)
        if not 0 <= most_failed <= 1:
            raise ValueError(
                f"most_failed must be a share from 0 to 1, but is {most_failed}."
            )
        self._names = None if names is None else checked_names(names, ensemble)
        scale = None if log_scale is False else LogScale(where=log_scale)
        obs = as_obs(obs, layout.dtype)
        R = as_covariance(R, obs, layout.dtype, observe=scale)
        check_scale(scale, obs, "obs")
        parts = cast_leaves((transform, bounds, localization), layout.dtype)
        check_leaves(parts)
        count = None if iterations is None else as_count(iterations, "iterations")
        factors, most = scheme.plan(count)
        sums = np.cumsum(1 / np.array(factors or [1.0]))
        self._setup = InverseProblem(
            ensemble, _observation(obs, R, scale), *parts,
            None if key is None else as_key(key), scheme,
            factors and tuple((sums / sums[-1]).tolist()), most, count is not None,
            max(2, members - math.floor(most_failed * members)),
        )  # fmt: skip
        self._progress = start(self._setup)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the posterior has been run, so that `fit` is ready."""
        return ~self._progress.is_unfinished

    @property
    def rounds(self) -> int:
        """The number of analyses so far."""
        return int(self._progress.rounds)

    def _pending(self) -> np.ndarray:
        if self.done:
            raise ValueError("The calibration is done, so it needs no run. Call fit().")
        return np.flatnonzero(np.asarray(self._progress.failed_in) < 0)

    def ask(self) -> dict[int, Any]:
        """The members to run now, as NumPy arrays, by their numbers. None has failed."""
        ensemble = jax.device_get(self._progress.ensemble)
        return {
            row: jax.tree.map(lambda x, row=row: x[row].copy(), ensemble)
            for row in self._pending().tolist()
        }

    def tell(self, predicted: Mapping[int, Any] | Iterable[Any]) -> Self:
        """The calibration after the next round. This one is left as it was.

        Args:
            predicted: `(p,)` for each member of `ask`, in that order or by its number. For
                one that failed, give None or NaN, or leave its number out.
                If `obs` has labels, so may these, in any order.
        """
        rows, shape = self._pending().tolist(), self._progress.predicted.shape
        if not isinstance(predicted, Mapping):
            if hasattr(predicted, "shape"):
                predicted = self._by_position(predicted, rows)
            listed = list(predicted)
            if len(listed) != len(rows):
                raise ValueError(
                    f"predicted has {len(listed)} entries, but ask gave {len(rows)} "
                    f"members."
                )
            predicted = dict(zip(rows, listed, strict=True))
        if unknown := set(predicted) - set(rows):
            raise ValueError(
                f"predicted has member {unknown.pop()!r}, which ask did not give."
            )
        matrix = np.full(shape, np.nan)
        for row, given in predicted.items():
            given = in_order(given, self._observed, f"Member {row}'s prediction", "obs")
            own = np.asarray(as_floats(np.nan if given is None else given, "predicted"))
            if own.shape != shape[1:] and (own.ndim or (shape[1] > 1 and np.isfinite(own))):
                raise ValueError(
                    f"Member {row} predicts shape {own.shape}, but obs has {shape[1:]}. If "
                    "it failed, give None."
                )
            matrix[row] = own
        return self._advanced(matrix)

    def _by_position(self, table: Any, rows: list[int]) -> np.ndarray:
        """A table of predictions, whose labels may be of observations and of members."""
        if table.ndim == 2:
            table = in_order(table, self._observed, "predicted", "obs")
        if set(labels_of(table, 0) or ()) == set(numbers := tuple(map(str, rows))):
            table = in_order(table, numbers, "predicted", "ask", 0)
        return np.asarray(table)

    @standard_promotion
    def _advanced(self, predicted: np.ndarray) -> Self:
        with np.errstate(over="ignore"):
            predicted = predicted.astype(self._progress.predicted.dtype)
        following = advance_round(self._setup, self._progress, predicted)
        if following.stage > Stage.DONE:
            raise ValueError(_why_stopped(self._setup, following, self.rounds))
        return self._at(following)

    def _at(self, progress: Round) -> Self:
        return eqx.tree_at(lambda x: x._progress, self, progress)

    @standard_promotion
    def fit(self) -> Fit:
        """The result, once it is `done`. It warns of whatever is in doubt."""
        if not is_traced(self._progress) and not self.done:
            raise ValueError(
                f"The calibration is not done after {self.rounds} rounds. Ask and tell "
                f"again."
            )
        fit = Fit._of(self._setup, self._progress, self._names)
        for doubt in fit.doubts:
            warn(doubt, FilterWarning)
        return fit


@standard_promotion
def calibrate(
    forward: Forward,
    ensemble: Ensemble,
    obs: Any,
    R: Any,
    key: PRNGKeyArray | None = None,
    iterations: int | None = None,
    transform: AbstractTransform = _ETKF,
    bounds: Any = None,
    localization: AbstractLocalization | None = None,
    *,
    scheme: ESMDA | IES = _ESMDA,
    log_scale: Any = False,
    most_failed: float = 0.5,
    names: Sequence[str] | None = None,
    batch_size: int | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit a model's parameters to all its observations at once.

    Args:
        forward: a JAX function that takes one member to its `(p,)` predictions. A member
            has failed if one is not finite where `obs` is present.
        ensemble: the prior: `(members, n)`, or a pytree with a leading member axis.
        obs: `(p,)`. NaN means missing, and such entries are still predicted.
        R: the errors' variances, a covariance, `BlockCovariance` or `RelativeError`.
        key: needed by random transforms.
        iterations: the number of analyses. By default the scheme chooses it.
        transform: the analysis.
        bounds: as in `EnsembleFilter`.
        localization: for `ESMDA`, such as `CorrelationLocalization()`.
        scheme: `ESMDA()` or `IES()`.
        log_scale: whether R describes the logarithms: of all observations, or of each.
        most_failed: the share of the members that may fail before it stops.
        names: one for each of the flattened parameters.
        batch_size: how many members a core runs at once; by default its whole share.
        progress: outside `jit`, called as `progress(round, misfit)` after each run.

    Returns:
        The posterior. Too many failures raise an error. Under `jit`, `vmap` or `grad`, they
        clear `fit.ok` and make it NaN instead.
    """
    loop = Calibration(
        ensemble, obs, R, key, iterations, transform, bounds, localization,
        scheme=scheme, log_scale=log_scale, most_failed=most_failed, names=names,
    )  # fmt: skip
    size = None if batch_size is None else as_count(batch_size, "batch_size")
    whole = closed(forward, loop._setup.prior, len(loop._setup.observation.values))
    if is_traced((whole, loop)):
        return loop._at(_in_place(whole, loop._setup, loop._progress, size)).fit()
    while not loop.done:
        run = loop.rounds
        loop = loop._advanced(
            predict_eagerly(forward, loop._progress.ensemble, loop._pending(), size)
        )
        if progress is not None:
            progress(run, float(loop._progress.misfit[run]))
    return loop.fit()


def _fine_enough(prior: Ensemble, obs: Any, R: Any) -> Ensemble:
    """The prior, in the widest float if the observations would lose digits in its own."""
    dtype = Layout.of(prior).dtype
    if dtype == widest_float() or is_traced((obs, R)):
        return prior
    obs = as_obs(obs, widest_float())
    deviations = errors_of(as_covariance(R, obs, None)).deviations_at(obs)
    is_coarse = np.any(np.finfo(dtype).eps * abs(obs) > 0.01 * np.asarray(deviations))
    return cast_leaves(prior, widest_float()) if is_coarse else prior


def _in_place(
    forward: Forward, setup: InverseProblem, first: Round, size: int | None
) -> Round:
    def step(now: Round) -> Round:
        predicted = predict_traced(
            forward, now.ensemble, setup.observation.present, size=size
        )
        return advance_round_traced(setup, now, predicted.astype(now.predicted.dtype))

    return bounded_while(lambda now: now.is_unfinished, step, first, setup.most + 1)


@compiled
def _observation(obs: Array, R: Any, scale: LogScale | None) -> Observation:
    return Observation.of(obs, errors_of(R, ~jnp.isnan(obs)), scale, None)


def inputs_of_calibration(loop: Calibration) -> Inputs:
    """What must be the same for its checkpoint to be taken up."""
    problem, observation = loop._setup, loop._setup.observation
    given = {
        "ensemble": problem.prior,
        "log_scale": observation.observe,
        "obs": observation.values,
        "R": (observation.variances, observation.error),
        "scheme or iterations": (
            problem.scheme,
            problem.totals,
            problem.most,
            problem.is_counted,
        ),
        "most_failed": problem.fewest,
        "names": loop._names,
    } | {
        name: getattr(problem, name)
        for name in ("bounds", "key", "transform", "localization")
    }
    program, *_ = eqx.filter_make_jaxpr(analysed)(problem, loop._progress, False)
    return Inputs(given, program, functools.partial(older_calibration_inputs, problem))


def _check_parts(
    ensemble: Ensemble, transform: Any, bounds: Any, localization: Any, scheme: Any
) -> None:
    check_is_transform(transform)
    check_is_bounds(bounds)
    check_within_bounds(bounds, ensemble)
    check_localization(localization, transform)
    check_part("scheme", scheme, AbstractScheme, "ESMDA() or IES()", optional=False)
    if localization is not None:
        localization.check_record(None, None, None)
        if isinstance(scheme, IES):
            raise ValueError(
                "IES works in the span of the prior's members, which localization leaves. "
                "Use scheme=ESMDA()."
            )


def _why_stopped(setup: InverseProblem, end: Round, run: int) -> str:
    start = f"The calibration stopped in run {run}, since {reason(end.stage)}"
    if end.stage == Stage.CROWDED:
        return f"{start}."
    if end.stage != Stage.TOO_MANY_FAILED:
        return (
            f"{start}. The misfit was {end.misfit[run]:.3g}. Narrow the prior, or bound it."
        )
    failed = np.flatnonzero(np.asarray(end.failed_in) >= 0)
    return (
        f"{start}: {len(failed)} of {len(end.failed_in)} gave no usable prediction, such "
        f"as members {failed[:5].tolist()}, and it needs {setup.fewest} that do. Narrow "
        f"the prior, give bounds, or raise most_failed."
    )
