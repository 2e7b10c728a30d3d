"""Weights that fall with distance."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import concrete


class Taper(eqx.Module):
    """A function of distance / half-width, with the half-width of each direction."""

    function: Callable[[Array], Array]
    widths: list[Float[Array, ""]]

    def __call__(self, distances: list[Float[Array, "..."]]) -> Float[Array, "..."]:
        """The product of the directions' weights. A negative distance has none."""
        weight = jnp.asarray(distances[0] >= 0)
        for distance, width in zip(distances, self.widths, strict=True):
            z = jnp.maximum(jax.lax.stop_gradient(distance), 0) / width
            # A user's taper need not be defined past 2, where NaN would reach a gradient.
            tapered = self.function(jnp.where(z < 2, z, 1))
            weight = weight * jnp.where(z < 2, tapered, 0).astype(z.dtype)
        return weight


def gaspari_cohn(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Equation 4.10 of Gaspari and Cohn (1999), for z = distance / half-width.

    It is 1 at z = 0, 5/24 at z = 1 and 0 from z = 2, with three continuous derivatives
    where the pieces meet.
    """
    # Not jnp.clip, which halves the derivative at z = 1, where whole numbers often land.
    near, far = jnp.where(z < 1, z, 1), jnp.where(z < 1, 1, jnp.minimum(z, 2))
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # Factored, so that rounding cannot make it negative near z = 2.
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return jnp.where(z < 1, inner, outer)


def checked_taper(taper: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A user's taper, once a sample of its weights is known to make sense."""
    if not callable(taper):
        raise TypeError(
            f"taper must be a function of distance / half-width, but is {taper!r}."
        )
    with jax.ensure_compile_time_eval():
        z = jnp.asarray(np.arange(64) / 32)
        weights = concrete(taper(z))
    if weights is None:
        return taper
    if weights.shape != z.shape:
        raise ValueError(
            f"taper took an array of shape {z.shape} to one of shape {weights.shape}, but "
            "must give a weight for each entry."
        )
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        raise ValueError(
            f"taper({bad.argmax() / 32}) is {weights[bad][0]}, but a weight must be finite "
            "and zero or more from 0 to 2."
        )
    return taper
