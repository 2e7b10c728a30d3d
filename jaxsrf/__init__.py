"""Ensemble square root filters in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from . import diagnostics, files, losses, plots
from ._base.bounds import Angle, Clip
from ._base.core.library import loaded_core
from ._base.descriptions import Table
from ._base.ensembles import Augmented, Layout
from ._base.linalg.products import LowRank, RankOneSteps
from ._base.model import Input
from ._base.parameters import tunable
from ._base.ranges import Interval, Positive, Real
from ._base.space import View
from ._base.status import Failure, Place, Status
from ._drivers.calibration.calibrate import Calibration, calibrate
from ._drivers.calibration.fit import Fit
from ._drivers.calibration.schemes import ESMDA, IES
from ._drivers.experiments import Record, Simulation, Twin
from ._drivers.forecasting import Forecast, forecast
from ._drivers.hindcast import ForecastScores, Hindcast, HindcastSeries, hindcast
from ._drivers.monte_carlo import monte_carlo
from ._drivers.run import Run, Save, run_filter
from ._drivers.smoother import run_smoother
from ._drivers.studies import Cell, Difference, Studies, compare
from ._drivers.study import Estimate, Study
from ._drivers.sweep import benchmark, sweep
from ._drivers.tuning.descent import TuningPolicy
from ._drivers.tuning.parameters import parameters
from ._drivers.tuning.result import HeldOut, History, Tuned
from ._drivers.tuning.training import Batch, Training
from ._drivers.tuning.tune import tune
from ._filters.control import ControlForecast
from ._filters.cycle import Cycle, StateEstimate
from ._filters.ensemble import EnsembleFilter
from ._filters.filter import AbstractFilter
from ._filters.kalman import KalmanFilter
from ._filters.particle import ParticleFilter
from ._filters.state import FilterState, FilterWarning
from ._filters.static import Climatology, OptimalInterpolation
from ._filters.variational import Var3D, Var4D
from ._kernel.analysis import analysis, innovations
from ._kernel.check import TransformReport, check_transform
from ._kernel.innovation import Innovations
from ._kernel.interfaces import (
    AbstractInflation,
    AbstractLocalization,
    AbstractQualityControl,
    Evidence,
)
from ._kernel.iteration import MLEF, AbstractIteration, IEnKF
from ._kernel.neighbourhood import Neighbourhood
from ._kernel.transforms.base import AbstractTransform, Problem
from ._kernel.transforms.cross_validated import CrossValidated
from ._kernel.transforms.denkf import DEnKF
from ._kernel.transforms.direct import Direct
from ._kernel.transforms.eakf import EAKF
from ._kernel.transforms.etkf import ETKF, LeftMultiplied
from ._kernel.transforms.finite_size import FiniteSize
from ._kernel.transforms.netf import NETF
from ._kernel.transforms.one_sided import OneSidedETKF
from ._kernel.transforms.rank_histogram import RankHistogram
from ._kernel.transforms.rotated import Rotated
from ._kernel.transforms.serial import Serial
from ._kernel.transforms.stochastic import Stochastic
from ._kernel.transforms.two_step import AbstractTwoStep
from ._kernel.transforms.whitaker_hamill import WhitakerHamill
from ._observations.bias import ObservationBias
from ._observations.distributions import AbstractErrorDistribution, Laplace, StudentT
from ._observations.domains import AbstractDomain, Periodic, Sphere
from ._observations.errors import BlockCovariance, RelativeError
from ._observations.grid import Grid
from ._observations.interpolation import Interpolation
from ._observations.observation import Observation
from ._observations.operators import Angular, LogScale, PerTime
from ._observations.record import Observations
from ._parts.correlation import CorrelationLocalization
from ._parts.hybrid import Hybrid, SampleCovariance
from ._parts.inflation import (
    AdaptiveInflation,
    Additive,
    Multiplicative,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
)
from ._parts.learned import LearnedCorrection, LearnedTaper, LocalNetwork
from ._parts.localization import Localization, gaspari_cohn
from ._parts.model_noise import (
    AbstractModelNoise,
    ProportionalNoise,
    SampledNoise,
    SquareRootNoise,
)
from ._parts.quality_control import KFactor, Reject
from .files._fields.analyse import FieldAnalysis, analyse_fields
from .files._reading import read_observations

if TYPE_CHECKING:
    from . import experiments, models
    from .models._ode import ODEModel
    from .models._rk4 import RK4
    from .models._sde import SDEModel

# These load diffrax and its solvers, which an analysis does not need.
_ON_FIRST_USE = {
    "experiments": ".experiments",
    "models": ".models",
    "ODEModel": ".models._ode",
    "SDEModel": ".models._sde",
    "RK4": ".models._rk4",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(_ON_FIRST_USE[name], __name__)
        return module if name.islower() else getattr(module, name)


def __dir__() -> list[str]:
    return __all__


__all__ = [
    "EAKF",
    "ESMDA",
    "ETKF",
    "IES",
    "MLEF",
    "NETF",
    "RK4",
    "AbstractDomain",
    "AbstractErrorDistribution",
    "AbstractFilter",
    "AbstractInflation",
    "AbstractIteration",
    "AbstractLocalization",
    "AbstractModelNoise",
    "AbstractQualityControl",
    "AbstractTransform",
    "AbstractTwoStep",
    "AdaptiveInflation",
    "Additive",
    "Angle",
    "Angular",
    "Augmented",
    "Batch",
    "BlockCovariance",
    "Calibration",
    "Cell",
    "Climatology",
    "Clip",
    "ControlForecast",
    "CorrelationLocalization",
    "CrossValidated",
    "Cycle",
    "DEnKF",
    "Difference",
    "Direct",
    "EnsembleFilter",
    "Estimate",
    "Evidence",
    "Failure",
    "FieldAnalysis",
    "FilterState",
    "FilterWarning",
    "FiniteSize",
    "Fit",
    "Forecast",
    "ForecastScores",
    "Grid",
    "HeldOut",
    "Hindcast",
    "HindcastSeries",
    "History",
    "Hybrid",
    "IEnKF",
    "Innovations",
    "Input",
    "Interpolation",
    "Interval",
    "KFactor",
    "KalmanFilter",
    "Laplace",
    "Layout",
    "LearnedCorrection",
    "LearnedTaper",
    "LeftMultiplied",
    "LocalNetwork",
    "Localization",
    "LogScale",
    "LowRank",
    "Multiplicative",
    "Neighbourhood",
    "ODEModel",
    "Observation",
    "ObservationBias",
    "Observations",
    "OneSidedETKF",
    "OptimalInterpolation",
    "ParticleFilter",
    "PerTime",
    "Periodic",
    "Place",
    "Positive",
    "Problem",
    "ProportionalNoise",
    "RankHistogram",
    "RankOneSteps",
    "Real",
    "Record",
    "Reject",
    "RelativeError",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
    "Rotated",
    "Run",
    "SDEModel",
    "SampleCovariance",
    "SampledNoise",
    "Save",
    "Serial",
    "Simulation",
    "Sphere",
    "SquareRootNoise",
    "StateEstimate",
    "Status",
    "Stochastic",
    "StudentT",
    "Studies",
    "Study",
    "Table",
    "Training",
    "TransformReport",
    "Tuned",
    "TuningPolicy",
    "Twin",
    "Var3D",
    "Var4D",
    "View",
    "WhitakerHamill",
    "analyse_fields",
    "analysis",
    "benchmark",
    "calibrate",
    "check_transform",
    "compare",
    "diagnostics",
    "experiments",
    "files",
    "forecast",
    "gaspari_cohn",
    "hindcast",
    "innovations",
    "loaded_core",
    "losses",
    "models",
    "monte_carlo",
    "parameters",
    "plots",
    "read_observations",
    "run_filter",
    "run_smoother",
    "sweep",
    "tunable",
    "tune",
]
