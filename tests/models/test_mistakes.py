import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf

SWAP = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -y[0]]))


def trace(known, estimated):
    model = srf.ODEModel(SWAP, steps=1, args={known: 0.3})
    jax.eval_shape(lambda: model(srf.Augmented(np.ones(2), {estimated: 0.2}), 0, 1))


@pytest.mark.parametrize("name", ["Decay", "decya", "deccay"])
def test_a_misspelt_constant_is_refused_unless_the_model_reads_it(name):
    with pytest.raises(ValueError, match=f"never reads the estimated constant '{name}'"):
        trace("decay", name)
    both = diffrax.ODETerm(lambda t, y, args: args["decay"] + args[name] + 0 * y)
    model = srf.ODEModel(both, steps=1, args={"decay": 0.3})
    assert model(srf.Augmented(np.zeros(1), {name: 0.2}), 0, 1).state == pytest.approx(0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names", [("decay", "decay"), ("decay", "delay"), ("r", "R"), ("decay1", "decay2")]
)
def test_equal_or_distinct_names_are_taken(names):
    trace(*names)


@pytest.mark.parametrize(
    "model",
    [
        srf.ODEModel(SWAP, steps=1),
        srf.ODEModel(SWAP, dt0=0.5),
        srf.ODEModel(diffrax.ODETerm(lambda t, y, args: jnp.eye(2) @ y), steps=1),
    ],
)
def test_a_transposed_ensemble_is_named_as_the_likely_cause(model):
    filt = srf.EnsembleFilter(model)
    state = filt.init(np.arange(10.0).reshape(2, 5), 0.0)
    with pytest.raises((TypeError, ValueError), match=r"\(5,\).*\(members, state\)"):
        filt.forecast(state, 1.0)


def test_a_vector_field_is_not_taken_for_a_model():
    with pytest.raises(TypeError, match=r"takes \(t, y, args\).*ODEModel"):
        srf.EnsembleFilter(SWAP.vector_field)


def test_a_field_that_returns_a_list_is_told_to_stack_it():
    model = srf.ODEModel(diffrax.ODETerm(lambda t, y, args: [y[1], -y[0]]), steps=1)
    with pytest.raises(ValueError, match=r"jnp\.array"):
        model(jnp.ones(2), 0.0, 1.0)


@pytest.mark.parametrize("bounds", [(0, 1), srf.Positive, None])
def test_a_tunable_field_needs_a_range(bounds):
    with pytest.raises(TypeError, match="range must be"):
        srf.tunable(bounds)


def test_inflation_given_as_a_share_is_refused():
    with pytest.raises(ValueError, match=r"pass 1\.05"):
        srf.EnsembleFilter(None, inflation=0.05)
