"""Ensemble square root filters in JAX."""

from . import diagnostics, experiments, files, losses, models, plots
from ._benchmark import benchmark
from ._calibration.calibrate import Calibration, calibrate
from ._calibration.fit import Fit
from ._calibration.schemes import ESMDA, IES
from ._cycle.estimate import Info, StateEstimate
from ._cycle.faults import FilterWarning
from ._cycle.filter import AbstractFilter
from ._cycle.state import Failure, FilterState, Status
from ._fields.analyse import analyse_fields
from ._fields.result import FieldAnalysis
from ._filters.baselines import Climatology, OptimalInterpolation
from ._filters.ensemble import EnsembleFilter
from ._filters.hybrid import Hybrid
from ._filters.kalman import KalmanFilter
from ._filters.particle import ParticleFilter
from ._filters.static import SampleCovariance
from ._filters.variational import Var3D, Var4D
from ._grids.domains import AbstractDomain, Periodic, Sphere
from ._grids.grid import Grid
from ._inflation.adaptive import AdaptiveInflation
from ._inflation.additive import Additive
from ._inflation.base import AbstractInflation, Evidence
from ._inflation.multiplicative import Multiplicative
from ._inflation.relaxation import RelaxToPriorPerturbations, RelaxToPriorSpread
from ._kernel.analysis import analysis, innovations
from ._kernel.check import TransformReport, check_transform
from ._kernel.iteration import MLEF, AbstractIteration, IEnKF
from ._kernel.localization import AbstractLocalization
from ._kernel.neighbourhood import Neighbourhood
from ._kernel.statistics import Innovations
from ._linalg.products import LowRank, RankOneSteps
from ._localization.correlation import CorrelationLocalization
from ._localization.localization import Localization
from ._model_noise import (
    AbstractModelNoise,
    ProportionalNoise,
    SampledNoise,
    SquareRootNoise,
)
from ._observations.blocks import BlockCovariance
from ._observations.covariance import RelativeError
from ._observations.distributions import AbstractErrorDistribution, Laplace, StudentT
from ._observations.interpolation import Interpolation
from ._observations.observation import Observation
from ._observations.operators import Angular, LogScale
from ._observations.per_time import PerTime
from ._observations.record import Observations
from ._parameters.leaves import tunable
from ._parameters.ranges import Interval, Positive, Real
from ._quality_control import AbstractQualityControl, KFactor, Reject
from ._runs.forecasting import Forecast, forecast
from ._runs.hindcast import hindcast
from ._runs.hindcast_results import ForecastScores, Hindcast, HindcastSeries
from ._runs.kalman import KalmanRun, kalman_filter
from ._runs.results import Run, Save
from ._runs.run import run_filter
from ._runs.smoother import run_smoother
from ._states.bounds import Angle, Clip
from ._states.ensembles import Augmented, Layout
from ._states.place import Place
from ._states.view import View
from ._studies.benchmark import Benchmark, BenchmarkCell
from ._studies.compare import Comparison, Difference, compare
from ._studies.monte_carlo import monte_carlo
from ._studies.study import Estimate, Study
from ._studies.sweep import GridPoint, Sweep, sweep
from ._transforms.base import AbstractTransform, Problem
from ._transforms.denkf import DEnKF
from ._transforms.direct import Direct
from ._transforms.eakf import EAKF
from ._transforms.etkf import ETKF
from ._transforms.finite_size import FiniteSize
from ._transforms.left_multiplied import LeftMultiplied
from ._transforms.netf import NETF
from ._transforms.one_sided import OneSidedETKF
from ._transforms.rotated import Rotated
from ._transforms.serial import Serial
from ._transforms.stochastic import Stochastic
from ._transforms.whitaker_hamill import WhitakerHamill
from ._tuning.parameters import parameters
from ._tuning.policy import TuningPolicy
from ._tuning.result import HeldOut, History, Tuned
from ._tuning.tune import tune
from .experiments._record import Record
from .experiments._twin import Simulation, Twin
from .files import read_observations
from .models._input import Input
from .models._ode import ODEModel
from .models._rk4 import RK4
from .models._sde import SDEModel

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
    "AdaptiveInflation",
    "Additive",
    "Angle",
    "Angular",
    "Augmented",
    "Benchmark",
    "BenchmarkCell",
    "BlockCovariance",
    "Calibration",
    "Climatology",
    "Clip",
    "Comparison",
    "CorrelationLocalization",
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
    "GridPoint",
    "HeldOut",
    "Hindcast",
    "HindcastSeries",
    "History",
    "Hybrid",
    "IEnKF",
    "Info",
    "Innovations",
    "Input",
    "Interpolation",
    "Interval",
    "KFactor",
    "KalmanFilter",
    "KalmanRun",
    "Laplace",
    "Layout",
    "LeftMultiplied",
    "Localization",
    "LogScale",
    "LowRank",
    "Multiplicative",
    "Neighbourhood",
    "ODEModel",
    "Observation",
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
    "Study",
    "Sweep",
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
    "hindcast",
    "innovations",
    "kalman_filter",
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
