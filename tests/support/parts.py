"""The one list of filters and parts, each on one small problem in any units and order."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxsrf as srf
from tests.support.transforms import TRANSFORMS

_RANDOM = np.random.default_rng(7)
_MIXING = 0.9 * np.eye(4) + 0.1 * _RANDOM.normal(size=(4, 4))
_MEMBERS = 10 + _RANDOM.normal(size=(13, 4))
_READINGS = 10 + 0.7 * _RANDOM.normal(size=(4, 3))


def relax(matrix, centre, x, t0, t1, key):
    """A linear map about a centre. Any variables past the fourth are left alone."""
    return x.at[:4].set(centre + matrix @ (x[:4] - centre))


class Case(NamedTuple):
    """The problem, as one user might pose it. All of them mean the same."""

    dtype: Any = np.float64
    unit: Any = 1.0
    origin: float = 0.0
    start: float = 0.0
    members: Any = slice(None)
    observations: Any = slice(None)
    has_gaps: bool = False  # a masked fifth variable, and a fourth reading that is missing

    @property
    def units(self):
        return np.append(self.unit * np.ones(4), [1.0] * self.has_gaps)

    @property
    def observed(self):
        return np.array([0, 2, 3] + [1] * self.has_gaps)[self.observations]

    def natural(self, values):
        """Values of the state's variables, in this case's units."""
        return (values + self.origin) * self.units

    @property
    def model(self):
        units = self.units[:4]
        arrays = _MIXING * units[:, None] / units, self.natural(10)[:4]
        return jax.tree_util.Partial(relax, *(x.astype(self.dtype) for x in arrays))

    @property
    def ensemble(self):
        members = np.pad(
            _MEMBERS, [(0, 0), (0, int(self.has_gaps))], constant_values=np.nan
        )
        return self.natural(members)[self.members].astype(self.dtype)

    @property
    def R(self):
        variances = np.array([0.5, 0.8, 0.6] + [1] * self.has_gaps)[self.observations]
        return variances * self.units[self.observed] ** 2

    def record(self, R=None):
        readings = np.pad(
            _READINGS, [(0, 0), (0, int(self.has_gaps))], constant_values=np.nan
        )
        values = (readings[:, self.observations] + self.origin) * self.units[self.observed]
        times = self.start + np.arange(4.0)
        return srf.Observations(times, values, self.R if R is None else R, self.observed)

    def near(self, **options):
        return srf.Localization(np.arange(len(self.units)), self.observed, 2.5, **options)

    def ensemble_filter(self, *args, **parts):
        return srf.EnsembleFilter(self.model, *args, **parts)

    def plain(self, mean, spread):
        """Estimates in the first case's units."""
        units = self.units[:4]
        return np.asarray(mean)[..., :4] / units - self.origin, np.asarray(spread)[
            ..., :4
        ] / units


class Part(NamedTuple):
    """`depends_on` names the changes that rightly change its result, or are refused."""

    name: str
    build: Any
    depends_on: str = ""
    errors: Any = None
    bias: Any = None


def trained(correction):
    """With weights that do something."""
    readout = np.cos(np.arange(correction.readout.size)).reshape(correction.readout.shape)
    return eqx.tree_at(lambda x: x.readout, correction, jax.numpy.asarray(readout / 5))


def _with(name, make, depends_on=""):
    return Part(name, lambda case: case.ensemble_filter(**make(case)), depends_on)


# Draws belong to a member's or an observation's number, and an eigenvector to the units.
_DRAWN = "members observations gaps"
_AXES = f"{_DRAWN} mixed"
_ORDERED = {"serial": "", "eakf": _AXES, "direct-cholesky": "members"}


def _of_transform(entry):
    depends_on = _DRAWN if entry.needs_key or "one-sided" in entry.name else ""
    parts = {"transform": entry.transform}
    return _with(entry.name, lambda c: parts, _ORDERED.get(entry.name, depends_on))


PARTS = [
    *map(_of_transform, TRANSFORMS),
    _with("netf", lambda c: {"transform": srf.NETF()}),
    _with("rank-histogram", lambda c: {"transform": srf.RankHistogram()}, "observations"),
    _with("bounded-ranks", lambda c: {"transform": srf.RankHistogram(c.natural(6.0)),
          "inflation": 1.2, "localization": c.near()}, "observations"),
    _with("learned", lambda c: {"correction": trained(
          srf.LearnedCorrection(np.arange(len(c.units)), key=jax.random.key(0)))}, "gaps"),
    _with("learned-taper", lambda c: {"localization": c.near(taper=srf.LearnedTaper())}),
    Part("control", lambda c: srf.ControlForecast(c.ensemble_filter())),
    Part("bias", Case.ensemble_filter, "members", bias=lambda c: srf.ObservationBias(
         np.where(c.observed == 2, "gauge", None), c.units[2], c.observed)),
    _with("multiplicative", lambda c: {"inflation": srf.Multiplicative(1.2, prior=True)}),
    _with("additive", lambda c: {"inflation": srf.Additive(0.1 * c.units**2)}, _DRAWN),
    _with("prior-spread", lambda c: {"inflation": srf.RelaxToPriorSpread(0.5)}),
    _with("prior-anomalies", lambda c: {"inflation": srf.RelaxToPriorPerturbations(0.5)}),
    _with("adaptive", lambda c: {"inflation": srf.AdaptiveInflation()}),
    _with("local", lambda c: {"localization": c.near()}),
    _with("correlation", lambda c: {"localization": srf.CorrelationLocalization(0.5)}),
    _with("sampled-noise", lambda c: {"model_noise": 0.1 * c.units**2}, _DRAWN),
    _with("root-noise", lambda c: {"model_noise": srf.SquareRootNoise(0.1 * c.units**2)}),
    _with("proportional", lambda c: {"model_noise": srf.ProportionalNoise(0.01)},
          f"{_DRAWN} origin"),
    _with("k-factor", lambda c: {"quality_control": srf.KFactor(0.5)}),
    _with("reject", lambda c: {"quality_control": srf.Reject(1.0)}),
    _with("positive", lambda c: {"bounds": srf.Positive()}, "origin"),
    _with("clip", lambda c: {"bounds": srf.Clip(c.natural(9.5))}),
    _with("mlef", lambda c: {"iterate": srf.MLEF(3)}),
    _with("ienkf", lambda c: {"iterate": srf.IEnKF(3)}),
    _with("hybrid", lambda c: {"hybrid": srf.Hybrid(c.units**2, 0.5)}),
    Part("relative", Case.ensemble_filter, "origin", lambda c: srf.RelativeError(0.07)),
    Part("student", Case.ensemble_filter, "", lambda c: srf.StudentT(c.R)),
    Part("dense", Case.ensemble_filter, "", lambda c: np.diag(c.R)),
    Part("kalman", lambda c: srf.KalmanFilter(c.model, 0.1 * c.units**2)),
    Part("particles", lambda c: srf.ParticleFilter(c.model), _AXES),
    Part("3d-var", lambda c: srf.Var3D(c.model, c.units**2), "gaps"),
    Part("4d-var", lambda c: srf.Var4D(c.model, c.units**2), "gaps"),
    Part("interpolation", lambda c: srf.OptimalInterpolation(c.natural(10.0), c.units**2)),
]  # fmt: skip

_ALWAYS = {"etkf", "prior-spread", "kalman"}


def each_part():
    """Parametrize `part`. A few stand for the rest, except in `make test-all`."""
    return pytest.mark.parametrize(
        "part",
        [
            pytest.param(x, id=x.name, marks=() if x.name in _ALWAYS else pytest.mark.long)
            for x in PARTS
        ],
    )
