"""A background covariance that blends the ensemble's with a static one."""

import math
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.arrays import safe_sqrt
from .._kernel.neighbourhood import AbstractNeighbourhood
from .._kernel.update import update
from .._linalg.basis import from_centred_basis
from .._linalg.gaussian import check_covariance
from .._observations.innovation import Innovation
from .._observations.observation import Observation
from .._parameters.leaves import Checked, tunable
from .._parameters.ranges import Interval, Positive, Variance
from .._states.ensembles import Ensemble, finite_anomalies, member_mean
from .._states.space import Space
from .._transforms.base import AbstractTransform, Problem
from .._transforms.etkf import ETKF
from .._transforms.serial import Serial
from .static import root_of


@final
class Hybrid(Checked):
    """Analyse the mean with (1 − weight) P + weight × scale × B (Hamill and Snyder 2000).

    P is the ensemble's covariance, and any localization tapers both parts. The members
    keep the anomalies that their transform gives, about that mean (Wang et al. 2007). At a
    weight of 1 the mean is that of ensemble optimal interpolation (Evensen 2003).

    Attributes:
        B: variances, a matrix or a `SampleCovariance`. Under `Positive` or `Interval`
            bounds, it is that of the logarithm or logit.
        weight: the share of the static part.
        scale: multiplies `B`. A forecast's errors are far less than the climate's.
    """

    B: Any = tunable(Variance())
    weight: Any = tunable(Interval(0.0, 1.0), default=0.5)
    scale: Any = tunable(Positive(), default=1.0)

    def __check_init__(self) -> None:
        check_covariance(self.B, "B")
        for name in "weight", "scale":
            if shape := jnp.shape(getattr(self, name)):
                raise ValueError(f"Hybrid.{name} has shape {shape}, but must be a number.")


def blended(
    hybrid: Hybrid, space: Space, ensemble: Ensemble, own: Innovation, seen: Observation
) -> tuple[Float[Array, "rows state"], Innovation]:
    """A root of the blended covariance, with centred columns, and its innovation."""
    matrix = space.flatten(ensemble)
    root = jnp.sqrt(hybrid.scale) * root_of(hybrid.B, space.layout)
    whole = jax.tree.map(lambda x: x[jnp.zeros(2 * len(root), int)], ensemble)
    # Central differences along the root, which stay within one standard deviation.
    members = space.unflatten(member_mean(matrix) + jnp.vstack([root, -root]), whole)
    above, below = jnp.split(jnp.where(own.present, seen.predict_members(members), 0), 2)

    def blend(live: Array, static: Array) -> Array:
        shares = safe_sqrt(1 - hybrid.weight), safe_sqrt(hybrid.weight)
        return jnp.vstack([shares[0] * live, shares[1] * from_centred_basis(static)])

    X = blend(finite_anomalies(matrix) / math.sqrt(len(matrix) - 1), root)
    Y = blend(own.Y, (above - below) / 2)
    return X, Innovation(Y, own.residual, own.values, own.error, own.present)


def blended_increment(
    X: Array, used: Innovation, transform: AbstractTransform, near: AbstractNeighbourhood
) -> tuple[Float[Array, " state"], Problem]:
    """The Kalman increment of the mean, localized as the transform is, and its problem."""
    problem = Problem(used.S, used.s, X, used.present, None, magnitude=used.magnitude)
    kalman = Serial() if transform.tapers_gain else ETKF()
    (analysed,) = update([math.sqrt(len(X) - 1) * X], problem, kalman, near, None).ensembles
    return member_mean(analysed), problem
