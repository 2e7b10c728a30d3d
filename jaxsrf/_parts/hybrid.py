"""A background covariance that blends the ensemble's with a static one."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.ensembles import (
    Ensemble,
    Layout,
    anomalies,
    as_ensemble,
    finite_anomalies,
    member_mean,
)
from .._base.inputs import safe_sqrt
from .._base.linalg.gaussian import check_covariance, noise_root
from .._base.linalg.lapack import square_factor
from .._base.linalg.products import dot, from_centred_basis
from .._base.parameters import Checked, fixed, tunable
from .._base.ranges import Interval, Positive, Variance
from .._base.space import Space
from .._kernel.innovation import Innovation
from .._observations.observation import Observation


@final
class SampleCovariance(eqx.Module):
    """The covariance of some states, such as those of a free run, to serve as `B`.

    It keeps a root with a row for each state or each variable, whichever are fewer, so a
    small sample of a large state never becomes an n × n matrix.

    Args:
        states: in the form of an ensemble, or of its view if the filter has one.
    """

    root: Ensemble = fixed()

    def __init__(self, states: Ensemble) -> None:
        states = as_ensemble(states, "states")
        layout = Layout.of(states)
        X = anomalies(layout.flatten(states))
        X /= math.sqrt(len(X) - 1)
        self.root = layout.unflatten(square_factor(X) if len(X) > layout.size else X)

    def matrix(self) -> Float[Array, "state state"]:
        """The covariance of the flattened state."""
        X = Layout.of(self.root).flatten(self.root)
        return dot(X.T, X)


def root_of(B: Any, layout: Layout) -> Float[Array, "rank state"]:
    """X, for which XᵀX is this covariance, in any of its forms."""
    if not isinstance(B, SampleCovariance):
        return covariance_root(B, layout, "B")
    own = Layout.of(B.root)
    if (own.structure, own.shapes) != (layout.structure, layout.shapes):
        raise ValueError(
            f"B is a sample of {own.structure} with shapes {own.shapes}, but the state "
            f"is {layout.structure} with {layout.shapes}."
        )
    return layout.flatten(B.root).astype(layout.dtype)


def covariance_root(
    variance: Any, layout: Layout, name: str
) -> Float[Array, "state state"]:
    """X, for which XᵀX is this variance, these variances or this matrix."""
    root = noise_root(variance, layout, name)
    return root.T if root.ndim == 2 else jnp.diag(root)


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
        self, space: Space, ensemble: Ensemble, own: Innovation, seen: Observation
    ) -> tuple[Float[Array, "rows state"], Innovation]:
        """A root of the blended covariance, with centred columns, and its innovation."""
        matrix = space.flatten(ensemble)
        root = jnp.sqrt(self.scale) * root_of(self.B, space.layout)
        whole = jax.tree.map(lambda x: x[jnp.zeros(2 * len(root), int)], ensemble)
        # Central differences along the root, which stay within one standard deviation.
        members = space.unflatten(member_mean(matrix) + jnp.vstack([root, -root]), whole)
        above, below = jnp.split(
            jnp.where(own.present, seen.predict_members(members), 0), 2
        )

        def blend(live: Array, static: Array) -> Array:
            shares = safe_sqrt(1 - self.weight), safe_sqrt(self.weight)
            return jnp.vstack([shares[0] * live, shares[1] * from_centred_basis(static)])

        X = blend(finite_anomalies(matrix) / math.sqrt(len(matrix) - 1), root)
        Y = blend(own.Y, (above - below) / 2)
        return X, Innovation.given(Y, own.residual, seen, own.present)
