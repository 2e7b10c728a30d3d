"""What iterates, truncates, rounds or turns NaN is right, or says that it is not."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsrf as srf
from jaxsrf._base.status import Cause
from tests.support.parts import Case
from tests.support.processes import run_script

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsrf.FilterWarning")]

KEY, CASE = jax.random.key(0), Case()


def stay(x, t0, t1, key):
    return x


class NaNAfter(srf.AbstractInflation):
    def after(self, posterior, carry, evidence, layout, key):
        return posterior.at[:, 1].set(jnp.nan), carry


class NaNBefore(srf.AbstractInflation):
    def before(self, forecast, carry, layout, key):
        return forecast.at[:, 1].set(jnp.nan)


class NaNWeights(srf.AbstractQualityControl):
    def weigh(self, innovation, background_variance, error_variance, present, carry):
        return innovation * jnp.nan, carry


class NaNNeighbours(srf.AbstractLocalization):
    def neighbourhood(self, background, S, observation, carry, layout):
        return srf.Neighbourhood.of(
            jnp.full((layout.size, 3), jnp.nan), jnp.ones((3, 3))
        ), None


@pytest.mark.parametrize(
    "parts",
    [
        {"inflation": NaNAfter()},
        {"inflation": NaNBefore()},
        {"quality_control": NaNWeights()},
        {"localization": NaNNeighbours()},
    ],
    ids=lambda parts: type(*parts.values()).__name__,
)
def test_nan_from_a_users_part_is_a_failure_and_no_mask(parts):
    run = srf.run_filter(srf.EnsembleFilter(stay, **parts), CASE.ensemble, CASE.record())
    assert not run.status.ok
    assert run.status.cycle == 0
    assert np.isnan(run.log_likelihood)


def test_a_mask_takes_only_the_observations_that_depend_on_it():
    ensemble, H = Case(has_gaps=True).ensemble, np.eye(5)[[0, 2, 4]]

    @jax.jit
    @jax.value_and_grad
    def total(scale, H=H):
        def observe(x):
            return H @ (scale * x**2 + jnp.log(scale * x))

        return jnp.nansum(srf.analysis(ensemble, np.full(3, 90.0), 1.0, observe=observe))

    def expected(scale):
        options = {"observe": lambda x: (scale * x**2 + jnp.log(scale * x))[::2]}
        return srf.analysis(ensemble[:, :4], np.full(2, 90.0), 1.0, **options).sum()

    assert_allclose(
        total(1.0), [expected(1.0), (expected(1 + 1e-6) - expected(1 - 1e-6)) / 2e-6], 1e-6
    )
    with pytest.raises(ValueError, match="observe must give finite values"):
        srf.analysis(ensemble, [1.0], 1.0, observe=lambda x: jnp.sqrt(-x[0]))


def test_an_entry_that_is_missing_and_undefined_spoils_no_gradient():
    ensemble = np.random.default_rng(0).normal([0, 5], 1, (10, 2))

    def slope(obs, observe):
        def likelihood(scale):
            return srf.innovations(
                scale * ensemble, obs, 0.1, observe=observe
            ).log_likelihood

        return jax.jit(jax.grad(likelihood))(1.0)

    assert_allclose(slope([np.nan, 2.0], jnp.sqrt), slope([2.0], lambda x: jnp.sqrt(x[1:])))


def test_a_variable_sees_all_that_bear_on_it_or_the_cap_is_reported():
    rng = np.random.default_rng(0)
    prior, obs, H = rng.normal(size=(100, 1)), rng.normal(size=400), np.ones((400, 1))
    found = srf.analysis(
        prior, obs, 1.0, observe=H, localization=srf.CorrelationLocalization()
    )
    assert_allclose(found, srf.analysis(prior, obs, 1.0, observe=H), atol=1e-8)
    capped = srf.CorrelationLocalization(neighbours=32)
    filt, data = (
        srf.EnsembleFilter(stay, localization=capped),
        srf.Observations([0.0], [obs], 1.0, H),
    )
    assert srf.run_filter(filt, prior, data).status.cause == Cause.INCOMPLETE
    with pytest.raises(ValueError, match="raise iterations or neighbours"):
        srf.analysis(prior, obs, 1.0, observe=H, localization=capped)


def test_3d_var_reaches_its_minimum_or_says_that_it_did_not():
    rng = np.random.default_rng(0)
    A = 1.5 * rng.normal(size=(20, 20)) / np.sqrt(20)
    obs = np.exp(A @ rng.normal(size=20))
    data = srf.Observations([0.0], [obs], 0.01**2, lambda x: jnp.exp(A @ x))

    def misses(x):
        return np.append(x, (np.exp(A @ x) - obs) / 0.01)

    run = srf.run_filter(srf.Var3D(stay, 1.0), np.zeros((2, 20)), data)
    least = optimize.least_squares(misses, np.zeros(20)).cost
    assert_allclose(np.sum(misses(run.mean[0]) ** 2) / 2, least, atol=0.1)
    short = srf.run_filter(srf.Var3D(stay, 1.0, iterations=30), np.zeros((2, 20)), data)
    assert short.status.cause == Cause.INCOMPLETE


def test_an_iteration_that_is_still_moving_is_reported():
    prior = np.random.default_rng(0).normal(8, 0.5, (10, 1))
    options = {"observe": jnp.exp, "obs": [np.exp(2.0)], "R": 0.01**2}
    assert_allclose(
        srf.analysis(prior, iterate=srf.MLEF(20), **options).mean(), 2, atol=0.01
    )
    with pytest.raises(ValueError, match="did not converge"):
        srf.analysis(prior, iterate=srf.MLEF(3), **options)


def test_particles_on_a_deterministic_model_stay_honest_or_fail():
    rng = np.random.default_rng(0)
    data = srf.Observations(np.arange(300), 3 + rng.normal(size=(300, 3)), 1.0)
    run = srf.run_filter(
        srf.ParticleFilter(stay), rng.normal(2, 2, (200, 3)), data, key=KEY
    )
    assert np.all(abs(run.mean[-1] - data.values.mean(axis=0)) < 3 * run.spread[-1])
    precise = srf.Observations([0.0], np.zeros((1, 40)), 1e-4)
    run = srf.run_filter(
        srf.ParticleFilter(stay), rng.normal(size=(50, 40)), precise, key=KEY
    )
    assert run.status.cause == Cause.COLLAPSE


def test_a_right_fit_to_a_long_record_raises_no_doubt():
    rng = np.random.default_rng(0)
    prior, measured = rng.normal(0, 0.1, (30, 1)), 0.05 + rng.normal(size=5000)
    assert not srf.calibrate(lambda p: jnp.repeat(p, 5000), prior, measured, 1.0).doubts


def test_a_float32_prior_does_not_round_float64_data():
    prior = np.random.default_rng(0).normal(0, 0.05, (50, 1)).astype(np.float32)
    fit = srf.calibrate(lambda p: 5.4e6 + p, prior, [5.4e6 + 0.08], 1e-4)
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 1e-4)
    assert_allclose(fit.samples().mean(), prior.mean() + gain * (0.08 - prior.mean()), 1e-4)
    with pytest.raises(ValueError, match="float32"):
        srf.analysis(prior, [5.4e6 + 0.08], 1e-4, observe=lambda p: 5.4e6 + p)


def test_direct_takes_more_observations_than_its_matrix_could_hold():
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(8, 20_000)), rng.normal(size=20_000), 50.0
    assert_allclose(
        srf.analysis(*arguments, srf.Direct()), srf.analysis(*arguments), atol=1e-8
    )


def test_a_network_of_one_number_is_a_taper():
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, final_activation=jax.nn.sigmoid, key=KEY)
    near = srf.Localization(np.arange(4), [0], 10.0, taper=net)
    found = srf.analysis(CASE.ensemble, [11.0], 1.0, observe=[0], localization=near)
    alone = srf.analysis(CASE.ensemble, [11.0], 1 / net(jnp.array(0.3)), observe=[0])
    assert_allclose(found[:, 3], alone[:, 3], 1e-9)


RAIN = diffrax.ODETerm(lambda t, store, args: args["rain"](t) + 0 * store)


@pytest.mark.parametrize("rule", [{"max_step": 0.25}, {"steps": 1}], ids=str)
@pytest.mark.parametrize("solver", [srf.RK4(), diffrax.Tsit5(), diffrax.Heun()], ids=type)
def test_equal_steps_take_in_every_shower_and_none_before_it_falls(solver, rule):
    rates = np.zeros(49)
    rates[[4, 10, 14, 24]] = 24.0
    model = srf.ODEModel(
        RAIN, solver, args={"rain": srf.Input(np.arange(49) / 24, rates)}, **rule
    )
    assert_allclose([model(np.zeros(1), 0.0, end)[0] for end in (1.0, 2.0)], [3, 4], 1e-9)


def test_an_input_that_has_ended_is_a_failure_under_jit():
    model = srf.ODEModel(
        RAIN, max_step=1.0, args={"rain": srf.Input([0, 1, 2], [0, 0, 50])}
    )
    until = jax.jit(lambda end: model(np.zeros(1), 0.0, end))
    assert_allclose([until(3.0), until(10.0)], [[50], [np.nan]])


@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, args: -30 * (y - 1),
        lambda t, y, args: 30 * jnp.array([1e6 * y[1], -y[0] / 1e6]),
    ],
    ids=["decay", "oscillation"],
)
def test_a_step_too_long_to_be_stable_is_a_failure(field):
    def after(max_step):
        return srf.ODEModel(diffrax.ODETerm(field), max_step=max_step)(
            np.array([2.0, 3e-6]), 0.0, 1.0
        )

    assert np.isnan(after(0.1)).all()
    assert np.isfinite(after(1 / 11)).all()
    once = srf.ODEModel(diffrax.ODETerm(field), steps=1)
    assert np.isnan(once(np.array([2.0, 3e-6]), 0.0, 0.1)).all()


@pytest.mark.parametrize(
    ("solver", "limit"), [(diffrax.Euler(), 2), (diffrax.Tsit5(), 3.51), (None, 2)], ids=str
)
def test_so_it_is_for_other_solvers_and_with_noise(solver, limit, key):
    def after(rate):
        term = diffrax.ODETerm(lambda t, y, args: -args * (y - 1))
        if solver is None:
            model = srf.SDEModel(term, lambda t, y, args: 0.1, steps=10, args=rate)
        else:
            model = srf.ODEModel(term, solver, steps=10, args=rate)
        return model(np.array([2.0]), 0.0, 1.0, key)

    assert abs(after(np.array(9.5 * limit)) - 1) < 1
    assert np.isnan(after(np.array(10.5 * limit)))


def test_an_input_may_have_more_times_than_a_forecast_may_have_steps():
    rain = srf.Input(np.arange(5000.0), np.arange(5000.0) % 2)
    model = srf.ODEModel(RAIN, steps=1, args={"rain": rain})
    assert_allclose(model(np.zeros(1), 0.0, 5000.0), [2500], 1e-9)


def test_float32_keeps_a_slow_trend_and_refuses_times_that_it_would_round():
    script = """
        import diffrax, pytest
        term = diffrax.ODETerm(lambda t, y, args: 1e-7 + 0 * y)
        for solver in srf.RK4(), diffrax.Euler():
            model = srf.ODEModel(term, solver, max_step=60.0)
            assert abs(model(np.float32([288]), 0.0, 86400.0)[0] - 288.00864) < 4e-5
        with pytest.raises(ValueError, match="too far from zero"):
            model(np.float32([288]), 1.7e9, 1.7e9 + 60)
    """
    run_script(script, x64=False)


def test_a_run_takes_members_on_a_mesh_with_explicit_axes():
    script = """
        from jax.sharding import NamedSharding, PartitionSpec
        ensemble = np.random.default_rng(0).normal(size=(6, 8))
        filt = srf.EnsembleFilter(lambda x, t0, t1, key: jnp.roll(x, 1))
        data = srf.Observations([0.0, 1.0], np.ones((2, 2)), 1.0, [0, 5])
        mesh = jax.make_mesh((2,), ("state",))
        spread = jax.device_put(ensemble, NamedSharding(mesh, PartitionSpec(None, "state")))
        runs = [srf.run_filter(filt, x, data) for x in (ensemble, spread)]
        np.testing.assert_allclose(*(run.mean for run in runs), atol=1e-10)
    """
    run_script(script, devices=2)
