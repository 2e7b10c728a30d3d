"""The result of a calibration, and what a modeller should doubt in it."""

import itertools
import types
from collections.abc import Iterator
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.compiling import compiled, is_traced
from ..._base.descriptions import Result, Table, Variable, unfinished_table
from ..._base.ensembles import Ensemble, Layout, place_names
from ..._base.inputs import as_floats, safe_sqrt
from ..._observations.errors import as_covariance, errors_of
from ..._observations.observation import Observation
from ..._observations.operators import LogScale, from_error_scale, to_error_scale
from ..forecasting import Predictive
from .rounds import InverseProblem, Round, Stage, whitened_misses

_ROWS_SHOWN = 20
_FALSE_ALARMS = 0.003  # the chance that errors alone put an observation outside the prior
_WILD = 100  # times the median member's distance from the data
_REASONS = {
    Stage.TOO_MANY_FAILED: "too many members failed",
    Stage.NOT_FINITE: "an analysis had no finite result, or its input was not valid",
    Stage.CROWDED: "a parameter bears on more observations than its localization lets it "
    "see; raise neighbours",
    Stage.NEEDS_ALL_MEMBERS: "a member failed, which under jit, vmap or grad only the ETKF "
    "with no localization can pass over",
}


@final
class Fit(Result, eqx.Module):
    """The posterior of `calibrate`. A failed member keeps its row, as NaN.

    Attributes:
        ensemble: the posterior members.
        predicted: `(members, p)` what the model gives for them.
        prior: the members at the start.
        prior_predicted: what it gave for those.
        failed_in: for each member the run in which it failed, where the prior's is 0, or
            -1.
        rounds: the number of analyses. The model ran once more than that.
        misfit: for each run, the members' mean χ² for each observation. Near 1, they fit as
            well as R expects. Under `jit`, `vmap` or `grad` it is padded with NaN.
        used: for each run, the share of the data that had been used, from 0 to 1.
        converged: whether it ended by itself, before `most_rounds` cut it short.
        names: of the flattened parameters, if they were given.
        doubts: the warnings that it gave.
    """

    ensemble: Ensemble
    predicted: Float[Array, "members obs"]
    prior: Ensemble
    prior_predicted: Float[Array, "members obs"]
    failed_in: Int[Array, " members"]
    rounds: Int[Array, ""]
    misfit: Float[Array, " runs"]
    used: Float[Array, " runs"]
    converged: Bool[Array, ""]
    _stage: Int[Array, ""]
    _observation: Observation
    names: tuple[str, ...] | None = eqx.field(static=True)
    doubts: tuple[str, ...] = eqx.field(static=True, default=())

    _variables: ClassVar = {
        "posterior": Variable("member variable", "posterior members", "_flat.posterior"),
        "prior": Variable("member variable", "prior members", "_flat.prior"),
        "failed_in": Variable("member", "run in which the member failed, or -1", dtype=int),
        "predicted": Variable("member observation", "predictions of the posterior"),
        "prior_predicted": Variable("member observation", "predictions of the prior"),
        "observed": Variable("observation", "observed value", "obs"),
        "lower": Variable(
            "observation", "lower end of the 95% predictive band", "_ends.lower"
        ),
        "upper": Variable(
            "observation", "upper end of the 95% predictive band", "_ends.upper"
        ),
        "misfit": Variable("round", "mean chi-square for each observation", "_flat.misfit"),
        "used": Variable("round", "share of the data that had been used", "_flat.used"),
    }

    @classmethod
    def _of(cls, setup: InverseProblem, end: Round, names: tuple[str, ...] | None) -> Self:
        ensemble, predicted, used = _blanked(end)
        runs = None if is_traced((setup, end)) else int(end.rounds) + 1
        return cls(
            ensemble, predicted, setup.prior, end.prior_predicted,
            end.failed_in, end.rounds,
            end.misfit[:runs], used[:runs], end.is_settled & (end.stage == Stage.DONE),
            end.stage, setup.observation, names,
            () if runs is None else tuple(_doubts(setup, jax.device_get(end))),
        )  # fmt: skip

    @property
    def failed(self) -> Bool[Array, " members"]:
        """Which members failed in some run."""
        return self.failed_in >= 0

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether there is a posterior. Outside `jit`, the lack of one is an error."""
        return self._stage == Stage.DONE

    @property
    def obs(self) -> Float[Array, " obs"]:
        """The observed values."""
        return from_error_scale(self._observation.observe, self._observation.values)

    def _is_single(self) -> bool:
        return not (is_traced(self) or self._stage.ndim)

    def _survivors(self, name: str) -> np.ndarray:
        if not self._is_single():
            raise ValueError(
                f"{name} needs one finished fit, but this is traced or a batch. Pick one "
                "with jax.tree.map(lambda x: x[i], fit), outside jit."
            )
        if not self.ok:
            raise ValueError(f"{name} needs a posterior, but {reason(self._stage)}.")
        return np.flatnonzero(~np.asarray(self.failed))

    def labels(self) -> list[str]:
        """The parameters' names, or else their places in a member."""
        return list(self.names or place_names(self.prior))

    def samples(self, prior: bool = False) -> np.ndarray:
        """`(survivors, n)` the flattened posterior, or all the members of the prior."""
        rows, ensemble = self._survivors("samples"), self.prior if prior else self.ensemble
        matrix = np.asarray(Layout.of(ensemble).flatten(ensemble))
        return matrix if prior else matrix[rows]

    def band(
        self,
        level: float = 0.95,
        predicted: Any = None,
        R: Any = None,
        log_scale: Any = None,
    ) -> np.ndarray:
        """`(2, p)` the ends between which a measurement falls with this probability.

        It counts the members' spread and the error. For other quantities, such as
        later years, pass `(members, p)` that `ensemble` predicts, and their `R`. That is on
        the fit's scale, unless `log_scale` is given.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level}.")
        rows = self._survivors("band")
        error, scale = self._observation.error, self._observation.observe
        if log_scale is not None:
            scale = None if log_scale is False else LogScale(where=log_scale)
        elif predicted is not None and np.ndim(getattr(scale, "where", True)):
            raise ValueError(
                "The fit has a log_scale for each observation, so predicted needs its own."
            )
        if predicted is None:
            predicted = self.predicted
        else:
            predicted = as_floats(predicted, "predicted", self.predicted.dtype)
            if predicted.ndim != 2 or len(predicted) != len(self.failed) or R is None:
                raise ValueError(
                    f"predicted has shape {predicted.shape}, but needs a row for each of "
                    f"{len(self.failed)} members, and an R beside it."
                )
        if R is not None:
            ones = np.ones(predicted.shape[1], predicted.dtype)
            error = errors_of(as_covariance(R, ones, ones.dtype))
        return np.asarray(_band(predicted[rows], error, scale, float(level)))

    @property
    def _flat(self) -> Any:
        prior, runs = self.samples(prior=True), slice(int(self.rounds) + 1)
        posterior = Layout.of(self.prior).flatten(self.ensemble)
        return types.SimpleNamespace(
            posterior=posterior, prior=prior, misfit=self.misfit[runs], used=self.used[runs]
        )

    @property
    def _ends(self) -> Any:
        lower, upper = self.band()
        return types.SimpleNamespace(lower=lower, upper=upper)

    def summary(self) -> dict[str, Any]:
        """Each parameter's posterior and any doubts, as the command prints them in JSON."""
        samples = self.samples()
        moments = zip(self.labels(), samples.mean(0), samples.std(0, ddof=1), strict=True)
        return {
            "members": len(samples),
            "failed": int(self.failed.sum()),
            "rounds": self.rounds,
            "misfit": self._flat.misfit,
            "converged": self.converged,
            "parameters": {name: {"mean": m, "spread": s} for name, m, s in moments},
            "warnings": self.doubts,
        }

    def table(self) -> Table:
        if not self._is_single():
            return unfinished_table("fit", "predicted", self.predicted)
        if not self.ok:
            return Table(
                f"No fit: {reason(self._stage)}", ["failed"], [[int(self.failed.sum())]]
            )
        prior, posterior = (self.samples(x)[:, :_ROWS_SHOWN] for x in (True, False))
        names = itertools.islice(self.names or place_names(self.prior), _ROWS_SHOWN)
        columns = [
            f(x)
            for x in (prior, posterior)
            for f in (lambda x: x.mean(0), lambda x: x.std(0, ddof=1))
        ]
        misfits = ", ".join(f"{x:.3g}" for x in self._flat.misfit.tolist())
        notes = [f"Misfit (χ² for each observation) by round: {misfits}.", *self.doubts]
        if (size := Layout.of(self.prior).size) > _ROWS_SHOWN:
            notes.insert(0, f"Shown: {_ROWS_SHOWN} of {size} parameters.")
        return Table(
            f"Fit of {len(posterior)} members in {self.rounds} rounds",
            ["parameter", "prior mean", "prior std", "mean", "std", "2.5%", "97.5%"],
            list(
                zip(
                    names, *columns, *np.quantile(posterior, [0.025, 0.975], 0), strict=True
                )
            ),
            notes,
        )


def reason(stage: Any) -> str:
    """Why a calibration stopped without a posterior."""
    return _REASONS.get(Stage(int(stage)), "it has not finished")


@compiled
def _blanked(end: Round) -> tuple[Ensemble, Array, Array]:
    alive = (end.failed_in < 0) & (end.stage == Stage.DONE)
    ensemble, predicted = jax.tree.map(
        lambda x: jnp.where(jnp.expand_dims(alive, range(1, x.ndim)), x, jnp.nan),
        (end.ensemble, end.predicted),
    )
    return ensemble, predicted, jnp.where(jnp.isnan(end.misfit), jnp.nan, end.totals)


@compiled
def _band(predicted: Array, error: Any, scale: Any, level: float) -> Array:
    centres = to_error_scale(scale, predicted)
    deviations = jnp.broadcast_to(safe_sqrt(error.variances_at(centres)), centres.shape)
    mixture = Predictive(centres, centres[0] * 0, deviations, scale, error)
    return mixture.quantiles(((1 - level) / 2, (1 + level) / 2))


@compiled
def _prior_misses(
    observation: Observation, predicted: Array, alive: Array
) -> tuple[Array, Array]:
    """Whitened, and in each observation's own standard deviations."""
    misses = observation.values - to_error_scale(observation.observe, predicted)
    own = misses / jnp.sqrt(observation.variances)
    return whitened_misses(observation, predicted, alive), own


def _doubts(setup: InverseProblem, end: Round) -> Iterator[str]:
    ran, alive = end.failed_in != 0, end.failed_in < 0
    whitened, misses = (
        np.asarray(x)[ran]
        for x in _prior_misses(setup.observation, end.prior_predicted, ran)
    )
    count, members = int(setup.observation.present.sum()), int(alive.sum())
    if not count:
        yield "Every observation is missing, so the posterior is the prior."
    if not alive.all():
        runs = ", ".join(
            f"{n} in run {i}"
            for i, n in zip(
                *np.unique(end.failed_in[~alive], return_counts=True), strict=True
            )
        )
        yield f"{np.sum(~alive)} of {len(alive)} members failed and are left out: {runs}."
    tail = _FALSE_ALARMS / 2 / max(count, 1)
    low, high = np.asarray(setup.observation.error.quantile(jnp.array([tail, 1 - tail])))
    if (outside := (misses > high).all(axis=0) | (misses < low).all(axis=0)).any():
        yield (
            f"{outside.sum()} of {count} observations lie outside the prior's range, such "
            f"as obs[{outside.argmax()}]. Widen the prior, or check the model and the data."
        )
    # The degrees of freedom for signal: how many directions the data pin down.
    squares = np.linalg.svd(whitened - whitened.mean(0), compute_uv=False) ** 2 / (
        len(whitened) - 1
    )
    pinned = min(np.sum(squares / (1 + squares)), Layout.of(setup.prior).size)
    spans = members > Layout.of(setup.prior).size
    if setup.localization is None and not spans and pinned > (members - 1) / 4:
        yield (
            f"The ensemble has collapsed: the data pin down {pinned:.0f} of its "
            f"{members - 1} directions, so its spread is too small. Use more members, or "
            "CorrelationLocalization()."
        )
    # A member that is drawn from the posterior misses by at most 2 on average.
    if (misfit := end.misfit[end.rounds]) > 2 * (1 + 3 * (2 / max(count, 1)) ** 0.5):
        yield (
            f"The final misfit is {misfit:.3g}, where R expects about 1, so the spread is "
            "not to be trusted. R may be too small, the model wrong, or the fit stuck."
        )
        lengths = np.linalg.norm(whitened, axis=1)
        if lengths.max() > _WILD * np.median(lengths):
            yield (
                f"Member {np.flatnonzero(ran)[lengths.argmax()]} of the prior predicts far "
                "from the rest. If that is a code for failure, give NaN instead."
            )
    if not end.is_settled:
        yield f"It had not converged in {setup.most} rounds. Raise its most_rounds."
