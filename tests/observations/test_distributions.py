"""Errors that are not Gaussian, against SciPy's distributions and Bayes' rule."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsrf as srf
from tests.support.linear import stay

VARIANCES = np.array([0.5, 2.0])
KINDS = {
    "Student": (srf.StudentT(VARIANCES, 5), stats.t(5, scale=np.sqrt(0.6 * VARIANCES))),
    "Laplace": (srf.Laplace(VARIANCES), stats.laplace(scale=np.sqrt(VARIANCES / 2))),
}
each_kind = pytest.mark.parametrize(("R", "law"), KINDS.values(), ids=KINDS)
OUTLIER = np.array([6.0, np.nan])


def analysed(filt, ensemble, R, key=None):
    data = srf.Observations([0.0], OUTLIER[None], R, [0, 0])
    return srf.run_filter(filt, ensemble, data, key=key)


@each_kind
def test_a_twin_draws_them(R, law, key):
    twin = srf.Twin(stay, lambda key: np.zeros(2), np.arange(4000.0), R)
    errors = np.asarray(twin.simulate(key, 2).data.values)
    assert (stats.kstest(law.cdf(errors), "uniform").pvalue > 0.01).all()
    assert (stats.kstest(errors / VARIANCES**0.5, "norm").pvalue < 1e-3).all()


@each_kind
def test_a_particle_filter_gives_the_posterior_and_its_scores(R, law, key):
    x = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    likelihood = law.pdf((6 - x)[:, None])[:, 0]
    run = analysed(srf.ParticleFilter(stay), x[:, None], R, key)
    assert_allclose(run.mean[0], np.average(x, weights=likelihood))
    assert_allclose(run.log_likelihood, np.log(likelihood.mean()))


def test_3d_var_finds_the_mode():
    R, law = KINDS["Student"]
    best = optimize.minimize_scalar(lambda x: x**2 / 2 - law.logpdf(6 - x)[0], (0, 1)).x
    run = analysed(srf.Var3D(stay, 1.0), np.array([[-1.0], [1.0]]), R)
    assert_allclose(run.mean[0], best, atol=1e-4)


def test_a_kalman_filter_takes_their_variance():
    filt, ensemble = srf.EnsembleFilter(stay), np.array([[-1.0], [0.0], [1.0]])
    assert_allclose(analysed(filt, ensemble, KINDS["Student"][0]).mean[0], 6 / 1.5)


def test_their_record_is_sliced_and_passes_through_jit_in_float32():
    data = srf.Observations(np.arange(3.0), np.ones((3, 2)), KINDS["Student"][0])[1:]
    ensemble, filt = np.eye(3, 2, dtype="f4"), srf.ParticleFilter(stay)
    run = jax.jit(lambda d: srf.run_filter(filt, ensemble, d, key=jax.random.key(0)))(data)
    assert run.status.ok
    assert run.log_likelihood.dtype == np.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: srf.StudentT(1.0, 2), "above 2"),
        (lambda: srf.Laplace(-1.0), "Laplace.variance is -1"),
        (lambda: srf.Laplace(np.ones((2, 2))), "one for each observation"),
        (lambda: srf.Observations([0], [[1.0]], KINDS["Laplace"][0]), "R has 2 variances"),
    ],
)
def test_bad_ones_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_sweep_cannot_reach_an_infinite_variance(key):
    twin = srf.Twin(stay, lambda key: np.zeros(2), np.arange(4.0), srf.StudentT(1.0))
    with pytest.raises(ValueError, match="above 2"):
        srf.sweep(
            srf.EnsembleFilter(stay), twin, values=[3.0, 2.0], members=3, realizations=2,
            key=key, where=None, in_experiment=lambda twin: twin.R.degrees_of_freedom,
        )  # fmt: skip


def test_a_state_that_bounded_errors_rule_out_is_flagged():
    class Uniform(srf.AbstractErrorDistribution):
        def log_density(self, z):
            return jax.scipy.stats.uniform.logpdf(z, -(3**0.5), 12**0.5)

        def draw(self, key, size, dtype):
            return jax.random.uniform(key, (size,), dtype, -(3**0.5), 3**0.5)

    with pytest.warns(srf.FilterWarning):
        run = analysed(srf.Var3D(stay, 1.0), np.array([[-1.0], [1.0]]), Uniform(1.0))
    assert not run.status.ok
