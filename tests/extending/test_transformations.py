"""A filter of built-in parts is an argument of plain `jit`, `vmap` and `grad`."""

from operator import attrgetter

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.transforms import TRANSFORMS
from tests.support.walks import stay

RNG = np.random.default_rng(0)
MEMBERS = 0.5 + 0.1 * RNG.normal(size=(13, 4))
DATA = srf.Observations([0.1, 0.2], 0.5 + 0.1 * RNG.normal(size=(2, 2)), 0.02, [0, 2])
PLACES = np.array([[0.0, 0], [1, 0], [2, 1], [3, 1]])
RING = srf.models.lorenz96(0.5)


def local(domain=None, places=PLACES[::2], **options):
    return srf.Localization(PLACES, places, 1.5, domain, 2.0, **options)


def adaptive(solver):
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    return srf.ODEModel(RING, solver, stepsize_controller=controller)


def forced(t, y, rain):
    return rain(t) - y


PARTS = {
    "a localized serial filter": {"localization": local(), "transform": srf.Serial()},
    "bounds": {"bounds": srf.Positive()},
    "an interval": {"bounds": srf.Interval(-1.0, 2.0)},
    "a view": {"view": srf.View(lambda x: 2 * x, lambda x, seen: seen / 2)},
    "localization": {"localization": local(srf.Periodic(4))},
    "a sphere": {"localization": local(srf.Sphere(60.0), taper=lambda z: 1 - z / 2)},
    "heights": {
        "localization": local(vertical_half_width=1.0, max_vertical_half_width=2.0)
    },
    "moving places": {
        "localization": local(places=srf.PerTime([PLACES[::2], PLACES[1::2]]))
    },
    "inflation": {
        "inflation": (
            srf.Multiplicative(1.1, prior=True),
            srf.AdaptiveInflation(initial=1.1),
            srf.Additive(0.01),
            srf.RelaxToPriorSpread(0.5),
            srf.RelaxToPriorPerturbations(0.5),
        )
    },
    "sampled noise": {"model_noise": 0.01, "quality_control": srf.KFactor()},
    "square root noise": {
        "model_noise": srf.SquareRootNoise(0.01),
        "quality_control": srf.Reject(),
    },
    "MLEF": {"iterate": srf.MLEF(2)},
    "IEnKF": {"iterate": srf.IEnKF(2), "model": srf.ODEModel(RING, steps=1)},
    "an adaptive solver": {"model": adaptive(diffrax.Heun())},
    "an input": {
        "model": srf.ODEModel(
            diffrax.ODETerm(forced), max_step=0.07, args=srf.Input([0.0, 1.0], [1.0, 2.0])
        )
    },
    "an SDE": {"model": srf.SDEModel(RING, lambda t, y, args: 0.1, steps=2)},
    "a spectral model": {"model": srf.models.kuramoto_sivashinsky()},
} | {entry.name: {"transform": entry.transform} for entry in TRANSFORMS}
FILTERS = {
    name: srf.EnsembleFilter(**{"model": stay} | parts) for name, parts in PARTS.items()
}
FILTERS["Kalman"] = srf.KalmanFilter(stay, 0.01, 1.1)
FILTERS["optimal interpolation"] = srf.OptimalInterpolation(0.5, 0.01)
FILTERS["4D-Var"] = srf.Var4D(srf.ODEModel(RING, steps=1), 0.01, lag=2)
ROUGH = {entry.name for entry in TRANSFORMS if not entry.smooth}


def score(filt):
    return jnp.sum(srf.run_filter(filt, MEMBERS, DATA, 0.0, jax.random.key(0)).mean ** 2)


def scaled(filt, factor):
    """The filter with another R, or else another B or noise."""
    name = next(x for x in ("R_scale", "scale", "model_noise") if hasattr(filt, x))
    where = attrgetter(name)
    return eqx.tree_at(where, filt, replace_fn=lambda x: factor * x), where


@pytest.mark.parametrize(
    "name",
    [
        next(iter(FILTERS)),
        *(
            pytest.param(n, marks=[pytest.mark.slow, pytest.mark.long])
            for n in list(FILTERS)[1:]
        ),
    ],
)
def test_a_filter_is_an_argument_of_jit_vmap_and_grad(name):
    filt, where = scaled(FILTERS[name], 1)
    variants = [filt, *(scaled(filt, 1 + step)[0] for step in (1e-5, -1e-5))]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *variants)
    same, above, below = jax.jit(jax.vmap(score))(batch)
    value_and_grad = jax.jit(jax.value_and_grad(score, allow_int=True))
    if name in ROUGH:
        assert_allclose(same, score(filt), rtol=1e-12)
        with pytest.raises(TypeError, match="has no derivative"):
            value_and_grad(filt)
        return
    value, gradient = value_and_grad(filt)
    assert_allclose(same, value, rtol=1e-12)
    assert_allclose(where(gradient) * where(filt), (above - below) / 2e-5, rtol=1e-5)
