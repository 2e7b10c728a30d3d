"""Built-in models.

Most are diffrax terms, whose constants are leaves of `term.vector_field`. The two partial
differential equations bring their own solver, and are ready to use as a filter's model.
"""

from ._field import with_bias
from ._lorenz import lorenz63, lorenz96, polynomial_ring, two_scale_lorenz96
from ._oscillators import double_pendulum, lotka_volterra, swinging_spring
from ._spectral import barotropic_vorticity, kuramoto_sivashinsky

__all__ = [
    "barotropic_vorticity",
    "double_pendulum",
    "kuramoto_sivashinsky",
    "lorenz63",
    "lorenz96",
    "lotka_volterra",
    "polynomial_ring",
    "swinging_spring",
    "two_scale_lorenz96",
    "with_bias",
]
