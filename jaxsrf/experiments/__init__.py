"""Named set-ups from the literature, each with the score that it should reach."""

from ._fluids import barotropic_flow, kuramoto_sivashinsky, linear_advection
from ._lorenz import lorenz63, lorenz96, two_scale_lorenz96
from ._oscillators import (
    linear_initialisation,
    lynx_hare,
    nonlinear_initialisation,
    swinging_spring,
)

__all__ = [
    "barotropic_flow",
    "kuramoto_sivashinsky",
    "linear_advection",
    "linear_initialisation",
    "lorenz63",
    "lorenz96",
    "lynx_hare",
    "nonlinear_initialisation",
    "swinging_spring",
    "two_scale_lorenz96",
]
