"""The filters that the papers compare, under the papers' names."""

import jaxsrf as srf

LIVINGS = {
    "one-sided ETKF": srf.OneSidedETKF(svd=True),
    "EAKF": srf.EAKF(),
    "symmetric ETKF": srf.ETKF(),
    "stochastic": srf.Stochastic(),
}

SAKOV_OKE = {
    "symmetric": srf.ETKF(),
    "mean-preserving rotation": srf.Rotated(srf.ETKF()),
    "random rotation": srf.Rotated(srf.ETKF(), mean_preserving=False),
    "stochastic": srf.Stochastic(),
    "one-sided": srf.OneSidedETKF(),
}

# Okabe and Ito's colours, and dashes as well, since some curves lie on each other.
STYLES = {
    "symmetric": {"color": "#0072B2", "linestyle": "-"},
    "mean-preserving rotation": {"color": "#E69F00", "linestyle": "--"},
    "random rotation": {"color": "#56B4E9", "linestyle": "-"},
    "stochastic": {"color": "#D55E00", "linestyle": "-."},
    "one-sided": {"color": "#000000", "linestyle": ":"},
}
