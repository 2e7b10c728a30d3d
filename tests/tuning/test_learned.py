"""Learned corrections and tapers, and their files."""

import functools
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from benchmarks import learned
from tests.support.parts import trained
from tests.support.walks import stay

RNG, KEY, RING = np.random.default_rng(0), jax.random.key(0), np.arange(24)
MEMBERS, READINGS = RNG.normal(size=(8, 24)), RNG.normal(size=(2, 24))
STORED = Path(__file__).parents[1] / "files" / "stored" / "version-1.filter"


def on_ring(size=24, **options):
    return srf.LearnedCorrection(np.arange(size), srf.Periodic(size), key=KEY, **options)


def local(correction, size=24, width=2.0, **options):
    ring = np.arange(size)
    near = srf.Localization(ring, ring, width, srf.Periodic(size), **options)
    return srf.EnsembleFilter(stay, None, 1.1, near, correction=correction)


def run(filt, members=MEMBERS, readings=READINGS, observe=None):
    return srf.run_filter(filt, members, srf.Observations([0, 1], readings, 1.0, observe))


@pytest.mark.slow
def test_untrained_parts_change_nothing():
    expected = run(local(None)).ensemble
    assert_allclose(
        run(local(on_ring(), taper=srf.LearnedTaper())).ensemble, expected, 1e-12
    )


@pytest.mark.slow
def test_a_correction_is_scored_and_is_the_same_all_round_the_ring():
    filt = local(trained(on_ring()))
    found = run(filt)
    assert abs(found.mean - run(local(None)).mean)[0].max() > 0.05
    turned = run(filt, np.roll(MEMBERS, 5, 1), np.roll(READINGS, 5, 1))
    assert_allclose(turned.mean, np.roll(found.mean, 5, 1))
    twice = local(filt.correction.at(np.arange(48), srf.Periodic(48)), 48)
    assert_allclose(
        run(twice, np.tile(MEMBERS, 2), np.tile(READINGS, 2)).mean[:, 24:], found.mean
    )


@pytest.mark.slow
def test_what_no_observation_reaches_is_not_corrected():
    found = run(local(trained(on_ring())), readings=np.where(RING < 3, READINGS, np.nan))
    assert_array_equal(found.ensemble[:, 8:20], MEMBERS[:, 8:20])


@pytest.mark.slow
def test_without_shifts_it_is_an_inflation():
    filt = srf.EnsembleFilter(stay, inflation=trained(on_ring(shifts=False)))
    found, plain = (
        run(x, readings=READINGS * [[1], [np.nan]])
        for x in (filt, srf.EnsembleFilter(stay))
    )
    assert_allclose(found.mean, plain.mean)
    assert np.ptp(found.spread[1] / plain.spread[1]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("shares_one", [False, True])
def test_it_takes_staggered_fields_with_levels_and_land_on_a_sphere(shares_one):
    axes = {"lat": np.linspace(-90, 90, 5), "lon": np.arange(0, 360, 60.0)}
    air = srf.Grid(level=[0, 1], **axes, domain=srf.Sphere())
    ground = srf.Grid(lat=[-20.0, 20], lon=[30.0, 150, 270], domain=srf.Sphere())
    grids = {"T": air, "p": air if shares_one else ground}
    members = {k: RNG.normal(size=(8, *x.shape)) for k, x in grids.items()}
    members["T"][:, :, 3, 3] = np.nan
    correction = trained(srf.LearnedCorrection(air if shares_one else grids, key=KEY))
    observe = air.at(field="T", level=[0], lat=[10.0], lon=[20.0])
    found, other = (
        run(
            srf.EnsembleFilter(stay, correction=correction), x, READINGS[:, :1], observe
        ).mean
        for x in (members, members | {"p": members["p"] ** 3})
    )
    assert np.isnan(found["T"]).sum() == 4
    assert np.isfinite(found["p"]).all()
    assert np.allclose(found["T"], other["T"], equal_nan=True) == shares_one


@pytest.mark.slow
def test_a_shuffle_of_scattered_places_shuffles_the_result():
    places, order = RNG.uniform(size=(24, 2)), RNG.permutation(24)
    correction = trained(srf.LearnedCorrection(places, key=KEY))
    found = run(srf.EnsembleFilter(stay, correction=correction))
    filt = srf.EnsembleFilter(stay, correction=correction.at(places[order]))
    assert_allclose(
        run(filt, MEMBERS[:, order], READINGS[:, order]).mean, found.mean[:, order]
    )


class Pointwise(eqx.Module):
    layers: eqx.nn.MLP

    def __init__(self, features, neighbours, key):
        self.layers = eqx.nn.MLP(features, 4, 8, 1, jnp.tanh, key=key)

    def __call__(self, features, neighbours):
        return jax.vmap(self.layers)(features)


@pytest.mark.slow
def test_the_gradient_through_a_users_network_and_a_taper_is_that_of_differences():
    filt = local(trained(on_ring(network=Pointwise)), taper=srf.LearnedTaper(3))
    params, rebuild = srf.parameters(filt, lambda f: (f.localization.taper, f.correction))
    loss = jax.jit(lambda x: jnp.sum(run(rebuild(x)).ensemble ** 2))
    way = 1e-6 * RNG.normal(size=len(params))
    gradient = jax.grad(loss)(params)
    assert gradient[:3].all()
    assert_allclose(2 * gradient @ way, loss(params + way) - loss(params - way), 1e-6)


class Shift(srf.AbstractInflation):
    by: float

    def after(self, posterior, carry, evidence, layout, key):
        return posterior + self.by, carry


@pytest.mark.slow
def test_a_users_own_correction_has_one_method_and_its_nan_is_a_failure():
    means = [run(srf.EnsembleFilter(stay, correction=Shift(x))).mean[0] for x in (0.0, 1.0)]
    assert_allclose(means[1], means[0] + 1)
    with pytest.warns(srf.FilterWarning, match="failed at cycle 0"):
        run(srf.EnsembleFilter(stay, correction=Shift(np.nan)))


def test_places_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"places for .*20.*state has .*24"):
        run(srf.EnsembleFilter(stay, correction=on_ring(20)))
    with pytest.raises(ValueError, match=r"\(2, 1\) as its axes.*for \(1, 1\)"):
        on_ring().at(RNG.normal(size=(9, 2)))
    with pytest.raises(ValueError, match="acts before"):
        local(srf.AdaptiveInflation())


def test_the_fair_score_of_few_members_is_on_average_that_of_their_source():
    cycle = srf.Cycle.of(RNG.normal(size=(3, 100_000)), np.zeros(100_000))
    assert_allclose(srf.losses.fair_crps(cycle), (2**0.5 - 1) / np.pi**0.5, 0.01)


@pytest.mark.slow
def test_a_little_training_beats_the_plain_filter_with_an_honest_spread():
    problem = learned.on_ring(
        srf.ODEModel(srf.models.lorenz96(), steps=3), 40, 0.15, 200, 4, 1.82, 1.04
    )
    found = srf.tune(problem.untrained(KEY), problem.twin, 10, KEY, steps=300)
    assert found.after.loss < 0.92 * found.before.loss
    assert found.after.loss < 0.6 * found.after.rmse  # so it is the CRPS
    assert not found.after.diverged
    assert "correction.readout" in found.history.values
    assert "correction.network.weights[1]" not in found.history.values


def small(size=24, **options):
    network = functools.partial(srf.LocalNetwork, width=2, depth=1)
    return local(on_ring(size, network=network, **options), size)


def test_a_saved_filter_loads_whole_or_in_part_and_for_other_places(tmp_path):
    filt = local(trained(small().correction), width=3.0)
    srf.files.save_filter(path := tmp_path / "ring.filter", filt)
    loaded = srf.files.load_filter(path, small(40))
    assert loaded.localization.max_half_width == loaded.localization.half_width == 3
    assert_array_equal(loaded.correction.readout, filt.correction.readout)
    other = srf.EnsembleFilter(stay, srf.Serial(), correction=small().correction)
    assert srf.files.load_filter(
        path, other, lambda f: f.correction
    ).correction.readout.all()
    for like, words in [
        (other, r"transform is ETKF\(\), but in like it is Serial"),
        (small(shifts=False), "shifts=True.*shifts=False"),
        (local(on_ring()), "weights.*of shape"),
        (local(None), "correction is LearnedCorrection.*in like it is None"),
    ]:
        with pytest.raises(ValueError, match=words):
            srf.files.load_filter(path, like)


@pytest.mark.slow
def test_a_filter_of_version_1_gives_the_analysis_that_it_gave():
    members, readings = (
        np.sin(np.arange(192.0) ** 2).reshape(8, 24),
        np.cos([RING, RING**2]),
    )
    found = run(srf.files.load_filter(STORED, small()), members, readings)
    assert_allclose(
        [found.mean[1, 0], found.spread[1, 5]], [0.487831546, 0.519622042], 1e-6
    )


def test_a_damaged_foreign_or_newer_file_is_refused(tmp_path):
    (tmp_path / "cut").write_bytes(STORED.read_bytes()[:900])
    srf.files.save_checkpoint(tmp_path / "state", srf.EnsembleFilter(stay).init(MEMBERS, 0))
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("manifest.json", '{"format": "jaxsrf filter", "version": 2}')
    for name, words in (
        ("cut", "damaged"),
        ("state", "not a jaxsrf filter"),
        ("newer", "version 2"),
    ):
        with pytest.raises(ValueError, match=words):
            srf.files.load_filter(tmp_path / name, small())


def test_weights_are_refused_for_fields_of_other_names(tmp_path):
    saved, other = (
        srf.LearnedCorrection(dict.fromkeys(names, RING), key=KEY) for names in ("st", "hs")
    )
    srf.files.save_filter(tmp_path / "two", srf.EnsembleFilter(stay, correction=saved))
    with pytest.raises(ValueError, match=r"fields=.*'t'.*fields=.*'h'"):
        srf.files.load_filter(tmp_path / "two", srf.EnsembleFilter(stay, correction=other))
    with pytest.raises(ValueError, match="places has the fields"):
        saved.at(dict.fromkeys("hs", RING))


def shrink(state, t0, t1, key):
    return jax.tree.map(lambda x: 0.7 * x, state)


@pytest.mark.slow
@pytest.mark.long
def test_the_usual_loss_and_its_gradient_do_not_depend_on_a_fields_unit():
    def step(unit):
        def initial(key):
            a, b = jax.random.normal(key, (2, 3))
            return {"a": a, "b": unit * b}

        twin = srf.Twin(
            shrink, initial, np.arange(8), 1.0, lambda x: x["a"] + x["b"] / unit
        )
        places = dict.fromkeys("ab", np.arange(3))
        filt = srf.EnsembleFilter(shrink, correction=srf.LearnedCorrection(places, key=KEY))
        training = srf.Training(filt, twin, 8, KEY, window=8, realizations=1)
        return np.append(*training.step(training.params, training.start())[:2])

    assert_allclose(step(1e6), step(1.0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.long
def test_a_network_that_overfits_a_short_record_is_not_kept():
    rng, truth = np.random.default_rng(0), np.zeros((60, 3))
    for t in range(1, 60):
        truth[t] = 0.7 * truth[t - 1] + rng.normal(size=3)
    record = srf.Record(
        srf.Observations(np.arange(60), rng.normal(truth), 1.0), MEMBERS[:, :3]
    )
    correction = srf.LearnedCorrection(np.arange(3), key=KEY)
    exact = srf.EnsembleFilter(
        shrink, model_noise=srf.SquareRootNoise(1.0), correction=correction
    )
    found = srf.tune(exact, record, 8, KEY, steps=200)
    assert found.is_held_out
    assert not found.improved
