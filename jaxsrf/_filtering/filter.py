"""The ensemble filter: its parts, and the doors to its cycle."""

import warnings
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.arrays import concrete
from .._base.ensembles import Ensemble, Layout, as_ensemble
from .._base.keys import as_key
from .._base.leaves import cast_leaves, check_leaves
from .._inflation.base import AbstractInflation
from .._inflation.multiplicative import Multiplicative
from .._kernel.inputs import Sighting
from .._kernel.iteration import AbstractIteration, IEnKF, check_is_iteration
from .._kernel.local import check_can_localize
from .._localization.localization import Localization, check_is_localization
from .._observations.quality import AbstractQualityControl
from .._observations.times import as_time, time_from
from .._transforms.base import AbstractTransform, check_is_transform
from .._transforms.etkf import ETKF
from ..models._mistakes import check_is_model
from ..models._sde import SDEModel
from . import cycle
from .assimilation import assimilate, blank_if_failed
from .bounds import check_is_bounds, check_within_bounds
from .model_noise import AbstractModelNoise, SampledNoise, SquareRootNoise
from .parts import AbstractFilter, Model
from .state import FilterState, Info


@final
class EnsembleFilter(AbstractFilter):
    """A model, a transform, and what keeps them honest.

    Args:
        model: `(state, t0, t1, key) -> state` on one member, such as an `ODEModel`. With
            None, step your own program and hand its forecasts to `assimilate`.
        transform: the analysis; `ETKF()` by default.
        inflation: a factor for the analysis anomalies, which becomes `Multiplicative`;
            any inflation scheme; a tuple of them, applied in order; or None. It acts
            only on variables that an observation reached.
        localization: limits each observation to its neighbourhood.
        model_noise: a variance per unit of time, which becomes `SampledNoise`; or
            `SquareRootNoise(variance)`.
        R_scale: multiplies the R that the filter assumes: one number, or one for each
            observation.
        quality_control: `KFactor()` or `Reject()`.
        bounds: `Positive()`, `Interval(lower, upper)` or None for each part of the
            state. The analysis, inflation and model noise act on the logarithm or logit,
            while the model, `observe` and the results see natural units.
        iterate: `MLEF()` or `IEnKF()`, for strongly nonlinear problems.
    """

    def __init__(
        self,
        model: Model | None,
        transform: AbstractTransform | None = None,
        inflation: Any = 1.0,
        localization: Localization | None = None,
        model_noise: Any = None,
        R_scale: Any = 1.0,
        *,
        quality_control: AbstractQualityControl | None = None,
        bounds: Any = None,
        iterate: AbstractIteration | None = None,
    ) -> None:
        self.model = model
        self.transform = ETKF() if transform is None else transform
        self.inflation = _as_inflation(inflation)
        self.localization = localization
        is_variance = not isinstance(model_noise, AbstractModelNoise | None)
        self.model_noise = SampledNoise(model_noise) if is_variance else model_noise
        self.R_scale = R_scale
        self.quality_control, self.bounds, self.iterate = quality_control, bounds, iterate

    def __check_init__(self) -> None:
        check_is_model(self.model)
        check_is_transform(self.transform)
        check_is_localization(self.localization)
        check_is_bounds(self.bounds)
        check_is_iteration(self.iterate)
        if not all(isinstance(part, AbstractInflation) for part in self._inflations):
            raise TypeError(
                f"inflation must be an inflation scheme, but is {self.inflation!r}. With "
                "eqx.tree_at, set filt.inflation.factor."
            )
        if not isinstance(self.model_noise, AbstractModelNoise | None):
            raise TypeError(
                "model_noise must be None or a kind of noise, but is "
                f"{self.model_noise!r}. With eqx.tree_at, set filt.model_noise.variance."
            )
        if not isinstance(self.quality_control, AbstractQualityControl | None):
            raise TypeError(
                "quality_control must be None, KFactor() or Reject(), but is "
                f"{self.quality_control!r}."
            )
        scale = concrete(self.R_scale)
        if np.ndim(self.R_scale) > 1 or (scale is not None and not np.all(scale > 0)):
            raise ValueError(
                "R_scale must be one positive number, or one for each observation, but is "
                f"{self.R_scale}."
            )
        if self.localization is not None:
            check_can_localize(self.transform)
        if self.model is None and self.model_noise is not None:
            raise ValueError(
                "model_noise is added in a forecast, but model is None. Add the noise in "
                "your own program, or use Additive inflation."
            )
        is_random = self.model_noise is not None or isinstance(self.model, SDEModel)
        if isinstance(self.iterate, IEnKF) and is_random:
            raise ValueError(
                "IEnKF would take model noise for a response to the starting state, so it "
                "needs a deterministic model. Use Additive inflation instead."
            )

    def init(
        self,
        ensemble: Ensemble,
        t0: Any,
        key: PRNGKeyArray | None = None,
        *,
        observations: int = 0,
    ) -> FilterState:
        """The state of a filter whose ensemble is valid at `t0`.

        `Reject` keeps a count for each observation. To scan `step` yourself with it, give
        their number as `observations`, so that the state's shapes never change.
        """
        ensemble = as_ensemble(ensemble)
        check_within_bounds(self.bounds, ensemble)
        key = None if key is None else as_key(key)
        state = _start(self._for(ensemble), ensemble, as_time(t0, "t0"), key)
        return cycle.sized_for(self, state, observations)

    def forecast(self, state: FilterState, t: Any) -> FilterState:
        """Advance the members to time `t`, and add any model noise."""
        t = _next_time(state, t)
        return _forecast(self._for(state.ensemble), state, t)

    def assimilate(
        self,
        state: FilterState,
        obs: Any,
        R: Any,
        observe: Any = None,
        predicted: Any = None,
        ensemble: Ensemble | None = None,
    ) -> tuple[FilterState, Info]:
        """Analyse and inflate the members, at the state's time.

        `ensemble` replaces the state's members with a forecast made elsewhere. The other
        arguments are those of `analysis`.
        """
        check_is_state(state)
        if ensemble is not None:
            ensemble = as_ensemble(ensemble)
            check_within_bounds(self.bounds, ensemble)
            found, expected = (
                jax.tree.map(np.shape, e) for e in (ensemble, state.ensemble)
            )
            if found != expected:
                raise ValueError(
                    f"ensemble has shape {found}, but the state's has {expected}."
                )
        if predicted is not None:
            self._check_takes_predictions("predicted")
        members = state.ensemble if ensemble is None else ensemble
        sighting = Sighting.checked(members, obs, R, observe, predicted)
        self._check_fits(members, len(sighting.obs), sighting.R.ndim, _cycles(state) + 1)
        return _assimilate(self._for(members), state, sighting, ensemble)

    def step(
        self, state: FilterState, t: Any, obs: Any, R: Any, observe: Any = None
    ) -> tuple[FilterState, Info]:
        """Forecast to time `t`, then assimilate."""
        t = _next_time(state, t)
        self._check_has_model("step")
        sighting = Sighting.checked(state.ensemble, obs, R, observe, None)
        self._check_fits(
            state.ensemble, len(sighting.obs), sighting.R.ndim, _cycles(state) + 1
        )
        return _step(self._for(state.ensemble), state, t, sighting)

    def _for(self, ensemble: Ensemble) -> Self:
        """The filter, cast for this ensemble and checked again in case of `tree_at`."""
        filt = cast_leaves(self, Layout.of(ensemble).dtype)
        check_leaves(filt)
        filt.__check_init__()
        return filt

    def _with_reach(self, headroom: float = 1.0) -> Self:
        """The filter, with its neighbour lists rebuilt if its half-widths outgrew them."""
        if self.localization is None:
            return self
        localization = self.localization._with_reach(headroom)
        filt: Self = eqx.tree_at(lambda f: f.localization, self, localization)
        return filt

    def _check_fits(self, ensemble: Ensemble, p: int, R_ndim: int, cycles: int) -> None:
        if np.shape(self.R_scale) not in ((), (p,)):
            raise ValueError(
                f"R_scale has {len(self.R_scale)} entries, but there are {p} observations."
            )
        if self.localization is not None:
            self.localization._check_fit(ensemble, p, R_ndim, cycles)

    def _check_keeps_time_covariances(self, user: str) -> None:
        if isinstance(self.model_noise, SquareRootNoise):
            raise ValueError(
                "model_noise is SquareRootNoise, which ties the noise to the earlier "
                f"anomalies and so corrupts covariances across time. {user} needs "
                "SampledNoise."
            )

    def _check_has_model(self, caller: str) -> None:
        if self.model is None:
            raise ValueError(
                f"{caller} needs a model, but the filter's is None. Step your own program, "
                "and pass each forecast to filt.assimilate as ensemble=."
            )

    def _check_takes_predictions(self, source: str) -> None:
        if self.iterate is not None or any(part._acts_before for part in self._inflations):
            raise ValueError(
                f"With {source}, the predictions are fixed before the analysis, but "
                "prior inflation and iterate must predict again. Inflate after the "
                "analysis, and do not iterate."
            )


def check_is_filter(filt: object) -> None:
    """Raise unless this is an `EnsembleFilter`."""
    if not isinstance(filt, EnsembleFilter):
        raise TypeError(f"filt must be an EnsembleFilter, but is a {type(filt).__name__}.")


def _as_inflation(inflation: Any) -> Any:
    if isinstance(inflation, AbstractInflation | None):
        return inflation
    if isinstance(inflation, list | tuple) and any(
        isinstance(part, AbstractInflation) for part in inflation
    ):
        return tuple(map(_as_inflation, inflation))
    if isinstance(inflation, str | type):
        raise TypeError(
            f"inflation must be a factor or an inflation scheme, but is {inflation!r}."
        )
    if isinstance(inflation, float) and 0 < inflation < 0.5:
        warnings.warn(
            f"inflation is {inflation}, which collapses the ensemble. It is a factor, so "
            f"for {inflation:.0%} more spread pass {1 + inflation}.",
            stacklevel=2,
        )
    return Multiplicative(inflation)


def check_is_state(state: object) -> None:
    """Raise unless this is a `FilterState`."""
    if not isinstance(state, FilterState):
        raise TypeError(
            "state must come from filt.init(ensemble, t0) or run.state, but is a "
            f"{type(state).__name__}."
        )


def _cycles(state: FilterState) -> int:
    known = concrete(state.cycle)
    return 0 if known is None else int(known)


def _next_time(state: FilterState, t: Any) -> Any:
    check_is_state(state)
    return time_from(state.time, t)


_start = eqx.filter_jit(cycle.start)


@eqx.filter_jit
def _forecast(filt: EnsembleFilter, state: FilterState, t: Array) -> FilterState:
    state = cycle.forecast(filt, state, t)
    return state._replace(ensemble=blank_if_failed(state.ensemble, state.status))


@eqx.filter_jit
def _assimilate(
    filt: EnsembleFilter, state: FilterState, sighting: Sighting, ensemble: Ensemble | None
) -> tuple[FilterState, Info]:
    if ensemble is not None:
        state = cycle.with_ensemble(filt, state, ensemble)
    state = cycle.sized_for(filt, state, len(sighting.obs))
    neighbourhood = (
        None if filt.localization is None else filt.localization._at(state.cycle)
    )
    return assimilate(filt, state, sighting, neighbourhood)[:2]


@eqx.filter_jit
def _step(
    filt: EnsembleFilter, state: FilterState, t: Array, sighting: Sighting
) -> tuple[FilterState, Info]:
    return cycle.step(filt, state, t, sighting)[:2]
