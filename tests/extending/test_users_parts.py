"""What a user writes with public names goes through every driver, and is right."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import jaxsrf as srf
from jaxsrf import files, plots
from tests.support.extensions import (
    Circle,
    Nudging,
    ParticleFilter,
    StudentWeights,
    Surprise,
)
from tests.support.kalman import assert_moments, kalman_update, random_problem
from tests.support.linear import kalman_filter
from tests.support.walks import exact_filter, stay, walk

TWIN = walk(30)
STEADY = (np.sqrt(0.25**2 + 1) - 0.25) / 2  # the Kalman variance of `walk`


def ensemble_filter(**parts):
    return srf.EnsembleFilter(stay, model_noise=0.25, **parts)


#: Each filter, the number to vary, and two values of it.
USERS = {
    "filter": (ParticleFilter(stay), lambda f: f.noise, [0.25, 9.0]),
    "least filter": (Nudging(), lambda f: f.gain, [0.4, 0.99]),
    "inflation": (
        ensemble_filter(inflation=Surprise()),
        lambda f: f.inflation,
        [0.01, 2.0],
    ),
    "quality control": (
        ensemble_filter(quality_control=StudentWeights()),
        lambda f: f.quality_control,
        [30.0, 0.01],
    ),
    "domain": (
        ensemble_filter(localization=srf.Localization([0, 1], [0, 1], 30.0, Circle(3))),
        lambda f: f.localization.half_width,
        [0.1, 30.0],
    ),
}
each = pytest.mark.parametrize(
    "name", ["filter", *(pytest.param(n, marks=pytest.mark.slow) for n in list(USERS)[1:])]
)


@each
def test_it_is_run_saved_resumed_and_drawn(name, key, tmp_path):
    filt, (truth, data, ensemble, _) = USERS[name][0], TWIN.simulate(key, 20)
    whole = srf.run_filter(filt, ensemble, data, 0, key)
    assert whole.status.ok
    assert np.mean((whole.mean - truth) ** 2) < np.mean((data.values - truth) ** 2)

    first = srf.run_filter(filt, ensemble, data[:15], 0, key)
    files.save_checkpoint(tmp_path / "state.ckpt", first.state)
    state = files.load_checkpoint(tmp_path / "state.ckpt", like=first.state)
    assert_array_equal(srf.run_filter(filt, state, data[15:]).mean, whole.mean[15:])
    resumed = files.resumable_run(
        tmp_path / "run.ckpt", filt, ensemble, data, 0, key, every=15
    )
    assert_array_equal(resumed.mean, whole.mean)

    ahead = srf.forecast(filt, whole.state, [31.0, 32.0])
    assert_allclose(ahead.mean[0], whole.mean[-1], atol=1)
    assert_allclose(files.to_dataset(whole, data)["mean"], whole.mean)
    assert "Status: ok" in str(whole) + str(ahead)
    lines = plots.estimate(whole, data=data, truth=truth).lines
    assert any(np.array_equal(line.get_ydata(), whole.mean[:, 0]) for line in lines)
    plt.close("all")


@pytest.mark.slow
@each
@pytest.mark.long
def test_it_is_studied_swept_compared_and_drawn(name, key):
    filt, where, values = USERS[name]
    study = srf.monte_carlo(filt, TWIN, 20, 16, key, series=True)
    grid = srf.sweep(
        filt, TWIN, where=where, values=values, members=20, realizations=16, key=key
    )
    assert grid.best().values == (values[0],)
    comparison = srf.compare({"given": study, "best": grid.best().study})
    assert comparison.differences["best"].pairs == 16
    assert not study.diverged.any()
    assert "Nothing is random" not in str(study)
    for ax in (
        plots.error_and_spread(study),
        plots.sweep(grid),
        plots.comparison(comparison),
    ):
        assert ax.has_data()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", list(USERS)[1:])
@pytest.mark.long
def test_a_smooth_one_is_tuned(name, key):
    filt, where, _ = USERS[name]
    loss = srf.losses.rmse if name == "least filter" else srf.losses.innovation_nll
    members = 3 if name == "domain" else 20
    tuned = srf.tune(filt, TWIN, members, key, where, loss, steps=60, realizations=32)
    assert tuned.improved
    assert tuned.after.rmse < tuned.before.rmse
    assert plots.tuning_history(tuned).has_data()
    plt.close("all")
    if name == "least filter":
        assert_allclose(tuned.filter.gain, STEADY, atol=0.07)


def test_a_filters_tunable_fields_are_its_default_parameters():
    params, rebuild = srf.parameters(ParticleFilter(srf.experiments.lorenz96().model))
    assert_allclose(params, [np.log(0.25)])
    assert_allclose(rebuild(params + 1).noise, 0.25 * np.e)


@pytest.mark.slow
def test_many_weighted_particles_give_the_kalman_filter(key):
    _, data, ensemble, _ = walk(10, burn_in=0).simulate(key, 40_000)
    save = srf.Save(quantiles=[0.1587])
    run = srf.run_filter(ParticleFilter(stay), ensemble, data, 0, key, save=save)
    exact = kalman_filter(stay, np.zeros(2), 1.0, data, 0, model_noise=0.25)
    assert_allclose(run.mean, exact.mean, atol=0.05)
    assert_allclose(run.spread, exact.spread, atol=0.05)
    assert_allclose(run.quantiles[:, 0], exact.mean - exact.spread, atol=0.08)
    assert_allclose(run.log_likelihood, exact.log_likelihood, atol=0.15)


class Probe(srf.AbstractFilter):
    """Reports what it is handed."""

    def start(self, ensemble, key):
        return ensemble[0]

    def predict(self, belief, t0, t1, key):
        return belief.at[0].set(jax.random.uniform(key))

    def update(self, belief, observation, key):
        density = observation.log_density(belief)
        return belief, srf.StateEstimate(
            belief, jax.random.uniform(key, belief.shape), density
        )


@pytest.mark.parametrize("dense", [True, False])
def test_the_log_density_is_that_of_the_values_present(dense, key):
    E, y, R, H = random_problem(4, 3, 3)
    R, y[1] = R if dense else np.diag(np.diag(R)), np.nan
    _, info = Probe().assimilate(Probe().init(E, 0, key), y, R if dense else np.diag(R), H)
    expected = multivariate_normal((H @ E[0])[::2], R[::2, ::2]).logpdf(y[::2])
    assert_allclose(info.log_likelihood, expected, rtol=1e-12)
    assert (info.prior, info.posterior, info.innovations) == (None, None, None)


def test_no_two_calls_get_one_key(key):
    state, draws = Probe().init(np.eye(2), 0, key), []
    for t in 1, 2, 3:
        state = Probe().forecast(state, t)
        draws.append(state.belief[0])
        if t > 1:
            state, info = Probe().assimilate(state, [0, 0], 1.0)
            draws.append(info.spread[0])
    assert len(set(map(float, draws))) == 5


def test_a_belief_that_turns_nan_is_flagged_with_its_stage(key):
    _, data, ensemble, _ = TWIN.simulate(key, 5)
    filt = ParticleFilter(lambda x, t0, t1, key: x * jnp.sqrt(3.5 - t1))
    run = srf.run_filter(filt, ensemble, data, 0, key)
    assert "failed at cycle 3: the forecast" in str(run.status)
    assert np.isnan(run.mean[3:]).all()
    assert np.isfinite(run.mean[:3]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": {"c": srf.diagnostics.crps}}, "statistic crps needs an ensemble"),
        ({"statistics": {"c": srf.diagnostics.chi_square}}, "chi_square needs innovations"),
        (
            {"lag": 2},
            "analysis_times cannot be used with this filter: Nudging does not",
        ),
        ({"analysis_times": TWIN.times[1::2]}, "analysis_times cannot be used"),
    ],
)
def test_what_a_filter_cannot_give_is_named(options, message, key):
    with pytest.raises(ValueError, match=message):
        srf.monte_carlo(Nudging(), TWIN, 2, 2, key, **options)


def test_a_bad_traced_R_or_a_bad_estimate_is_flagged_though_the_belief_is_finite():
    class Blind(Nudging):
        def update(self, belief, observation, key):
            return belief, srf.StateEstimate(belief, jnp.sqrt(observation.values))

    @jax.jit
    def cause(obs, R):
        return Blind().assimilate(Blind().init(np.eye(2), 0), obs, R)[0].status.cause

    ones = np.ones(2)
    assert [cause(ones, 1.0), cause(ones, -3.0), cause(-ones, 1.0)] == [0, 1, 4]


def test_a_filter_that_breaks_the_protocol_is_told_how(key):
    class Shrinking(Probe):
        def predict(self, belief, t0, t1, key):
            return belief[:1]

        def update(self, belief, observation, key):
            return belief

    state = Shrinking().init(np.eye(2), 0, key)
    with pytest.raises(ValueError, match=r"predict took shape \(2,\) and returned \(1,\)"):
        Shrinking().forecast(state, 1)
    with pytest.raises(TypeError, match="must return the belief and a StateEstimate"):
        Shrinking().assimilate(state, [0, 0], 1.0)


def test_each_part_gets_back_what_it_carried():
    E, y, _, H = random_problem(4, 6, 2)
    filt = srf.EnsembleFilter(None, inflation=Surprise(), quality_control=StudentWeights())
    state, surprise, lost = filt.init(E, 0), 1.0, 0.0
    for _ in range(3):
        predicted = np.asarray(state.ensemble) @ H.T
        d = y - predicted.mean(axis=0)
        weight = 1 / (1 + d**2 / (predicted.var(axis=0, ddof=1) + 0.5))
        mean, P, _ = kalman_update(state.ensemble, y, 0.5 / weight, H)
        surprise, lost = (
            0.9 * surprise + 0.1 * np.mean(d**2 * weight / 0.5),
            lost + 1 - weight,
        )
        state, _ = filt.assimilate(state, y, 0.5, H)
        assert_moments(state.ensemble, mean, (1 + 0.3 * surprise) ** 2 * P)
    assert_allclose(state.inflation, surprise)
    assert_allclose(state.strikes, lost)


def test_a_domain_of_ones_own_measures_as_the_built_in_one():
    E, y, *_ = random_problem(12, 5, 12)
    own, periodic = (
        srf.analysis(
            E, y, 1.0, localization=srf.Localization(np.arange(12), np.arange(12), 1.7, d)
        )
        for d in (Circle(12), srf.Periodic(12))
    )
    assert_allclose(own, periodic, atol=1e-12)


class Drift(srf.AbstractModelNoise):
    """Adds the time that it has seen pass."""

    def start(self, ensemble, layout, key):
        return jnp.zeros(())

    def increments(self, ensemble, carry, interval, layout, key):
        return jnp.full_like(ensemble, carry + interval), carry + interval


class Alternating(srf.AbstractLocalization):
    """Lets one variable after another see every observation."""

    def start(self, ensemble, layout, key):
        return jnp.eye(layout.size)[0]

    def neighbourhood(self, background, S, observation, carry, layout):
        everywhere = jnp.ones((S.shape[1], S.shape[1]))
        return srf.Neighbourhood.of(jnp.outer(carry, everywhere[0]), everywhere), jnp.roll(
            carry, 1
        )


class Tempering(srf.AbstractIteration):
    """Halves the observations' precision at each cycle."""

    def start(self, ensemble, layout, key):
        return jnp.ones(())

    def linearize(self, background, problem, whiten, neighbourhood, carry):
        S, s = (jnp.sqrt(carry) * x for x in whiten(background))
        return dataclasses.replace(problem, S=S, s=s), carry / 2


def test_noise_localization_and_iteration_of_ones_own_carry_their_state():
    E, y, _, H = random_problem(3, 6, 2)
    filt = srf.EnsembleFilter(stay, None, None, Alternating(), Drift(), iterate=Tempering())
    state = filt.init(E, 0)
    for cycle in range(3):
        prior = np.asarray(state.ensemble) + cycle + 1
        state, _ = filt.step(state, cycle + 1, y, 1.0, H)
        mean, P, _ = kalman_update(prior, y, 2.0**cycle, H)
        assert_moments(state.ensemble[:, [cycle]], mean[cycle], P[cycle, cycle])
        assert_allclose(np.delete(state.ensemble, cycle, 1), np.delete(prior, cycle, 1))


@pytest.mark.parametrize(
    "name",
    [
        "transform",
        "inflation",
        "localization",
        "model_noise",
        "quality_control",
        "bounds",
        "iterate",
        "view",
    ],
)
@pytest.mark.parametrize("thing", [object(), srf.Multiplicative, stay, "text"])
def test_something_that_is_no_part_is_refused_at_once_by_name(name, thing):
    with pytest.raises(TypeError, match=f"^{name} must"):
        srf.EnsembleFilter(stay, **{name: thing})


def test_a_part_of_another_kind_is_not_taken_for_its_numbers():
    with pytest.raises(TypeError, match="inflation must be an AbstractInflation"):
        srf.EnsembleFilter(stay, inflation=srf.KFactor())
    with pytest.raises(
        TypeError, match="model_noise must be None or an AbstractModelNoise"
    ):
        srf.EnsembleFilter(stay, model_noise=srf.Additive(0.1))


def test_a_states_members_can_be_replaced_as_any_field(key):
    state, members = exact_filter().init(np.eye(2), 0), jnp.ones((2, 2))
    edited = eqx.tree_at(lambda s: s.ensemble, state, members)
    assert edited.ensemble is edited.belief.ensemble is members
    assert edited.time == 0
