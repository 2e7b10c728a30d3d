"""The filters by name that are more than a transform."""
# mypy takes an `AbstractVar` for a field, and so misjudges the order of Var3D's.
# mypy: disable-error-code="call-arg, arg-type"

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jaxsrf as srf

from .setups import Setup


@dataclasses.dataclass(frozen=True)
class Methods:
    """Makes them for one set-up, from the options that they share."""

    setup: Setup
    key: Any
    scale: float
    jitter: float
    lag: int

    @functools.cached_property
    def climate(self) -> tuple[Any, Any]:
        """The truth's mean and covariance."""
        if not isinstance(self.setup.experiment, srf.Twin):
            raise ValueError(
                f"{self.setup.choices.source} is a record, but a static covariance comes "
                "from a twin's free run. In Python, pass a B of your own."
            )
        return self.setup.experiment.climatology(self.key)

    def filter(self, name: str, inflation: float) -> srf.AbstractFilter:
        """The method of this name, or the ensemble filter with this transform."""
        if name.lower() not in METHODS:
            return self.setup.filter(name, inflation)
        return METHODS[name.lower()](self, self.setup.filter("etkf", inflation))


def _kalman(methods: Methods, plain: Any) -> srf.AbstractFilter:
    noise = plain.model_noise
    if not isinstance(noise, srf.SampledNoise | srf.SquareRootNoise | None):
        raise ValueError(f"kalman needs a variance of model noise, but has {noise!r}.")
    return srf.KalmanFilter(plain.model, noise and noise.variance, plain.inflation.factor)


#: Each is made from the options, and from the ETKF that they describe.
METHODS: dict[str, Callable[[Methods, Any], srf.AbstractFilter]] = {
    "climatology": lambda m, f: srf.Climatology(*m.climate),
    "optimal-interpolation": lambda m, f: srf.OptimalInterpolation(*m.climate),
    "3d-var": lambda m, f: srf.Var3D(f.model, m.climate[1], m.scale),
    "4d-var": lambda m, f: srf.Var4D(f.model, m.climate[1], m.scale, m.lag),
    "kalman": _kalman,
    "particle": lambda m, f: srf.ParticleFilter(f.model, f.model_noise, jitter=m.jitter),
    "ienkf": lambda m, f: dataclasses.replace(f, iterate=srf.IEnKF(lag=m.lag)),
    "hybrid": lambda m, f: dataclasses.replace(
        f, hybrid=srf.Hybrid(m.climate[1], scale=m.scale)
    ),
}
