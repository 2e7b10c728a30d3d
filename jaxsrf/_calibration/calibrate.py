"""The public calibration: by ask and tell, or of a JAX function."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.loops import bounded_while
from .._compute.promotion import standard_promotion
from .._compute.threads import is_traced
from .._cycle.faults import FilterWarning
from .._inputs.arrays import as_count, as_floats
from .._inputs.warning import warn
from .._kernel.localization import AbstractLocalization, check_localization
from .._observations.covariance import as_covariance, as_obs
from .._observations.errors import factorized
from .._observations.observation import Observation
from .._observations.operators import LogScale, check_scale
from .._parameters.leaves import cast_leaves, check_leaves, check_part
from .._random.keys import as_key
from .._states.bounds import check_is_bounds, check_within_bounds
from .._states.ensembles import Ensemble, Layout, as_arrays, as_ensemble, member_count
from .._states.naming import place_names
from .._transforms.base import AbstractTransform, check_is_transform
from .._transforms.etkf import ETKF
from .fit import Fit, reason
from .forward import Forward, closed, in_batches, in_threads
from .rounds import Progress, Setup, Stage, start, told, told_in_place
from .schemes import ESMDA, IES, AbstractScheme

_ETKF, _ESMDA = ETKF(), ESMDA()


@final
class Calibration(eqx.Module):
    """A calibration whose members you run yourself. It takes the arguments of `calibrate`.

    `ask` for the members, `tell` their predictions, and repeat until it is `done`. Between
    rounds, `files.save_checkpoint` keeps it.
    """

    _setup: Setup
    _progress: Progress
    _names: tuple[str, ...] | None = eqx.field(static=True)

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
        ensemble = as_arrays(as_ensemble(ensemble))
        layout, members = Layout.of(ensemble), member_count(ensemble)
        _check_parts(ensemble, transform, bounds, localization, scheme)
        if not 0 <= most_failed <= 1:
            raise ValueError(
                f"most_failed must be a share from 0 to 1, but is {most_failed}."
            )
        self._names = None if names is None else _checked_names(names, ensemble)
        scale = None if log_scale is False else LogScale(where=log_scale)
        obs = as_obs(obs, layout.dtype)
        R = as_covariance(R, obs, layout.dtype, observe=scale)
        check_scale(scale, obs, "obs")
        parts = cast_leaves((transform, bounds, localization), layout.dtype)
        check_leaves(parts)
        count = None if iterations is None else as_count(iterations, "iterations")
        factors, most = scheme.plan(count)
        sums = np.cumsum(1 / np.array(factors or [1.0]))
        self._setup = Setup(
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
        """
        rows, shape = self._pending().tolist(), self._progress.predicted.shape
        if not isinstance(predicted, Mapping):
            listed = list(
                np.asarray(predicted) if hasattr(predicted, "shape") else predicted
            )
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
            own = np.asarray(as_floats(np.nan if given is None else given, "predicted"))
            if own.shape != shape[1:] and (own.ndim or (shape[1] > 1 and np.isfinite(own))):
                raise ValueError(
                    f"Member {row} predicts shape {own.shape}, but obs has {shape[1:]}. If "
                    "it failed, give None."
                )
            matrix[row] = own
        return self._told(matrix)

    @standard_promotion
    def _told(self, predicted: np.ndarray) -> Self:
        with np.errstate(over="ignore"):
            predicted = predicted.astype(self._progress.predicted.dtype)
        following = told(self._setup, self._progress, predicted)
        if following.stage > Stage.DONE:
            raise ValueError(_why_stopped(self._setup, following, self.rounds))
        return self._at(following)

    def _at(self, progress: Progress) -> Self:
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
        loop = loop._told(
            in_threads(forward, loop._progress.ensemble, loop._pending(), size)
        )
        if progress is not None:
            progress(run, float(loop._progress.misfit[run]))
    return loop.fit()


def _in_place(
    forward: Forward, setup: Setup, first: Progress, size: int | None
) -> Progress:
    def step(now: Progress) -> Progress:
        predicted = in_batches(forward, now.ensemble, setup.observation.present, size=size)
        return told_in_place(setup, now, predicted.astype(now.predicted.dtype))

    return bounded_while(lambda now: now.is_unfinished, step, first, setup.most + 1)


@compiled
def _observation(obs: Array, R: Any, scale: LogScale | None) -> Observation:
    return Observation.of(obs, factorized(R, ~jnp.isnan(obs)), scale, None)


def _checked_names(names: Sequence[str], ensemble: Ensemble) -> tuple[str, ...]:
    given, own = tuple(map(str, names)), tuple(place_names(ensemble))
    if not len(given) == len(set(given)) == len(own):
        raise ValueError(
            f"names has {len(set(given))} distinct entries of {len(given)}, but a member "
            f"has {len(own)} parameters."
        )
    places = {name: i for i, name in enumerate(own)}
    if moved := [i for i, name in enumerate(given) if places.get(name, i) != i]:
        raise ValueError(
            f"names would call {own[moved[0]]!r} {given[moved[0]]!r}, since a "
            "dictionary is flattened in the sorted order of its keys. Leave names out."
        )
    return given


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


def _why_stopped(setup: Setup, end: Progress, run: int) -> str:
    start = f"The calibration stopped in run {run}, since {reason(end.stage)}"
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
