import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import nile
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsrf as srf
from benchmarks import pendulum, pendulum_record
from tests.support.compilations import count_compilations
from tests.support.walks import exact_filter, stay, walk


def noise(filt):
    return filt.model_noise


@pytest.mark.slow
@pytest.mark.long
def test_inflation_on_lorenz96_is_near_the_best_and_safe_from_any_start(key):
    twin = srf.experiments.lorenz96(cycles=2000)
    tuned = srf.tune(
        srf.EnsembleFilter(twin.model, inflation=1.10), twin, members=24, key=key
    )
    study = srf.monte_carlo(tuned.filter, twin, 24, 64, jax.random.key(1))
    assert study.estimate().mean <= 0.19
    assert study.diverged.mean() <= 0.02
    assert tuned.improved
    assert tuned.after.rmse < 0.2 < tuned.before.rmse

    uninflated, other = srf.EnsembleFilter(twin.model, inflation=1), jax.random.key(2)
    with count_compilations() as compiled:
        again = srf.tune(uninflated, twin, members=24, key=other)
    assert compiled == []
    assert again.before.diverged > 0 == again.after.diverged
    assert 1.012 < again.filter.inflation.factor < 1.028


@pytest.mark.slow
def test_the_nile_reaches_the_likelihoods_peak_and_its_standard_errors(key):
    flow, z = nile.load().data.volume.to_numpy(), np.arange(5.0) - 2
    data = srf.Observations(np.arange(100), flow[:, None], 15099.0)
    record = srf.Record(data, 1000 + 1000 * z[:, None] / z.std(ddof=1))
    for Q, R in [(10, 10), (10, 0.1), (0.1, 10), (0.1, 0.1)]:
        filt = srf.EnsembleFilter(
            stay, model_noise=srf.SquareRootNoise(1469.1 * Q), R_scale=R
        )
        tuned = srf.tune(filt, record, 5, key, where=lambda f: (f.R_scale, f.model_noise))
        found = np.array([15099 * tuned.filter.R_scale, tuned.filter.model_noise.variance])
        assert_allclose(found, [15100.3, 1467.8], rtol=0.02)

    level = UnobservedComponents(flow, "local level", loglikelihood_burn=0)
    level.ssm.initialize_known(np.array([1000.0]), np.array([[1e6]]))
    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess(found, level.loglike))))
    errors = tuned.standard_errors()
    assert_allclose(
        [15099 * errors["R_scale"], errors["model_noise.variance"]], expected, rtol=0.02
    )


@pytest.mark.slow
@pytest.mark.long
def test_the_real_pendulums_hidden_arm_is_recovered(pendulum_path):
    record = pendulum_record.load(pendulum_path)
    assert pendulum.lower_arm_error(pendulum.tune_inflation(record).filter, record) < 0.01
    assert pendulum.lower_arm_error(srf.EnsembleFilter(record.model), record) > 0.3


@pytest.mark.slow
@pytest.mark.long
def test_half_width_outgrows_its_lists_and_unreached_factors_are_left_alone(key):
    # Copies of one walk, observed at the first: wider is better, and the last is far off.
    def wander(state, t0, t1, key):
        return state + 0.5 * jax.random.normal(key)

    def draw(key):
        return jnp.full(3, jax.random.normal(key))

    twin = srf.Twin(wander, draw, np.arange(1.0, 21), 70.0, np.zeros(70, int), t0=0)
    localization = srf.Localization([0, 1, 1e6], np.zeros(70), half_width=0.7)
    filt = srf.EnsembleFilter(wander, inflation=np.full(3, 1.1), localization=localization)
    tuned = srf.tune(
        filt,
        twin,
        8,
        key,
        lambda f: (f.inflation, f.localization),
        srf.losses.rmse,
        steps=5,
        realizations=2,
    )
    found = tuned.filter.localization
    assert found.max_half_width >= found.half_width > 1.2 * localization.max_half_width
    assert (tuned.filter.inflation.factor == 1.1).tolist() == [False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("loss", [srf.losses.rmse, srf.losses.crps])
@pytest.mark.long
def test_losses_with_a_truth_find_the_true_noise(loss, key):
    tuned = srf.tune(exact_filter(variance=5.0), walk(), 8, key, noise, loss, steps=60)
    assert 0.15 < tuned.filter.model_noise.variance < 0.4


class Spin(eqx.Module):
    rate: jax.Array = srf.tunable(srf.Positive(scale=0.3))

    def __call__(self, t, y, args):
        return self.rate * jnp.stack([-y[1], y[0]])


@pytest.mark.slow
@pytest.mark.long
def test_forecast_error_finds_a_constant_through_an_adaptive_solver(key):
    def draw(key):
        return 3 * jax.random.normal(key, (2,))

    twin = srf.Twin(
        srf.ODEModel(diffrax.ODETerm(Spin(0.5)), steps=4), draw, np.arange(12.0), 0.01
    )
    controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
    model = srf.ODEModel(
        diffrax.ODETerm(Spin(0.7)),
        diffrax.Bosh3(),
        stepsize_controller=controller,
        max_steps=64,
    )
    filt, loss = srf.EnsembleFilter(model, model_noise=0.01), srf.losses.forecast_error(1)
    tuned = srf.tune(filt, twin, 6, key, lambda f: f.model, loss, steps=60, realizations=2)
    assert_allclose(tuned.filter.model.term.vector_field.rate, 0.5, rtol=0.02)


@pytest.mark.slow
@pytest.mark.long
def test_a_networks_weights_are_tuned_in_reverse_mode(key):
    class Layer(eqx.Module):
        linear: eqx.nn.Linear

        def __call__(self, t, y, args):
            return self.linear(y)

    def draw(key):
        return 3 * jax.random.normal(key, (2,))

    twin = srf.Twin(
        srf.ODEModel(diffrax.ODETerm(Spin(0.5)), steps=1), draw, np.arange(20) / 2, 0.01
    )
    model = srf.ODEModel(diffrax.ODETerm(Layer(eqx.nn.Linear(2, 2, key=key))), steps=1)
    tuned = srf.tune(
        srf.EnsembleFilter(model, model_noise=0.1), twin, 6, key, lambda f: f.model
    )
    learned = tuned.filter.model.term.vector_field.linear
    assert_allclose(
        np.column_stack([learned.weight, learned.bias]),
        [[0, -0.5, 0], [0.5, 0, 0]],
        atol=0.02,
    )


@pytest.mark.slow
def test_tuning_that_makes_things_worse_says_so_and_returns_the_start(key):
    filt = exact_filter(variance=1.0)
    tuned = srf.tune(filt, walk(), 4, key, noise, optimizer=optax.scale(1.0), steps=20)
    assert not tuned.improved
    assert tuned.filter is filt
    assert tuned.history.values["model_noise.variance"][-1] > 2
    assert "starting filter is returned" in str(tuned)
    with pytest.raises(ValueError, match="the experiment is a Twin"):
        tuned.standard_errors()


@pytest.mark.slow
@pytest.mark.long
def test_steps_without_a_finite_gradient_are_skipped_and_counted(key):
    def spiked(cycle):
        # Adds zero, with a derivative that is NaN whenever the truth is above 1.
        root = jnp.sqrt(cycle.posterior.std() * (cycle.truth[0] < 1).astype(float))
        return srf.losses.innovation_nll(cycle) + 0 * root

    given = exact_filter(variance=5.0), walk(), 4, key, noise, spiked
    by_pairs = srf.tune(*given, steps=60, realizations=2)
    assert 0.1 < by_pairs.filter.model_noise.variance < 1
    tuned = srf.tune(*given, optax.adam(0.3), steps=60, realizations=2)
    assert 0 < tuned.history.skipped.sum() < 60
    assert f"Skipped {tuned.history.skipped.sum()} steps" in str(tuned)
    assert 0.1 < tuned.filter.model_noise.variance < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"where": lambda f: f.localization}, "picks no adjustable number"),
        ({"where": lambda f: (f.inflation, f.localization)}, "a part that is None"),
        ({"loss": srf.losses.forecast_error}, "needs a lead"),
        ({"where": "inflation"}, "where must be a function"),
        ({"filt": exact_filter(variance=0), "where": noise}, "edge of its range"),
        ({"loss": "rmse"}, "loss must be a function"),
        ({"loss": lambda cycle: cycle.truth}, "must return a scalar"),
        ({"optimizer": optax.adam}, "must be an optax optimizer"),
        ({"policy": {"patience": 3}}, "policy must be"),
        ({"where": lambda f: f.R_scale * 2}, "not compute with them"),
        ({"progress": True}, "progress must be a function"),
        ({"seconds": 0}, "seconds must be a positive"),
        ({"holdout": 1}, "holdout must be a share"),
    ],
)
def test_bad_arguments_are_named(changes, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        srf.tune(
            **(
                {"filt": exact_filter(), "experiment": walk(), "members": 4, "key": key}
                | changes
            )
        )


class Decay(eqx.Module):
    rate: float
    unused: jax.Array = srf.tunable(srf.Interval(0, 1), default=0.0)

    def __call__(self, state, t0, t1, key):
        return state * jnp.exp(-self.rate * (t1 - t0)) + 1


@pytest.mark.slow
@pytest.mark.long
def test_a_constant_travels_tenfold_and_an_unfinished_descent_says_so(key):
    twin = srf.Twin(
        Decay(2.0), lambda key: jax.random.normal(key, (2,)), np.arange(20) / 4, 1e-3
    )
    record = srf.Record(twin.simulate(key, 4).data, twin.initial)
    filt = srf.EnsembleFilter(Decay(0.2), model_noise=0.01)
    tuned = srf.tune(filt, record, 4, key, lambda f: f.model, realizations=2)
    assert_allclose(tuned.filter.model.rate, 2, rtol=0.05)
    assert tuned.filter.model.unused == 0
    assert tuned.start["model.unused"] == 0
    assert "never responded to model.unused." in str(tuned)
    assert "steps ran out" not in str(tuned)

    early = srf.tune(filt, record, 4, key, lambda f: f.model.rate, steps=8, realizations=2)
    assert "steps ran out" in str(early)
    with pytest.raises(ValueError, match="peak"):
        early.standard_errors()
