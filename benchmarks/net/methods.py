"""Each way through the library, beside its exact answer."""

import decimal
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf
from jaxsrf._base.random import Stream, fold, member_normals

from .cases import TIMES, Case, Shape
from .exact import Gaussian, exact, update

_HALF_WIDTH = 2.0


class Answer(NamedTuple):
    """The exact means and variances, and the largest value that each is computed from."""

    mean: np.ndarray
    variance: np.ndarray
    size: np.ndarray
    misfit: float  # the largest analysis residual, in standard deviations of its error


class Method(NamedTuple):
    """`run` gives means and standard deviations, or NaN if the library flags them."""

    run: Callable[[Case], tuple[Any, Any]]
    answer: Callable[[Case], Answer]
    takes: Callable[[Shape], bool] = lambda shape: True
    noisy: bool = False


def _row(case: Case, time: int, weight: Any = 1.0) -> tuple[np.ndarray, ...]:
    """y, H and R of the observations that are present, with R divided by the weight."""
    R = exact(case.R if case.R.ndim == 2 else np.diag(case.R))
    weight = np.broadcast_to(weight, len(R))
    used = ~np.isnan(case.values[time]) & (weight > 0)
    R = R[np.ix_(used, used)] / exact(weight[used])
    return exact(case.values[time, used]), exact(case.H[used]), R


def _answer(case: Case, posteriors: list[Gaussian], priors: list[Gaussian]) -> Answer:
    mean = np.array([x.mean for x in posteriors])
    variance = np.array([np.diag(x.covariance) for x in posteriors])
    sizes = [
        abs(x.mean.astype(float)) + abs(np.diag(x.covariance).astype(float)) ** 0.5
        for x in priors + posteriors
    ]
    residuals = case.values[: len(mean)] - (mean @ exact(case.H).T).astype(float)
    misfit = np.nanmax(abs(residuals) / np.sqrt(case.variances), initial=0)
    return Answer(mean.astype(float), variance.astype(float), np.max(sizes, axis=0), misfit)


def _moments(members: Any) -> tuple[Any, Any]:
    wide = members.astype(float)
    return wide.mean(axis=0)[None], wide.std(axis=0, ddof=1)[None]


def _analysis(transform: Any, local: bool = False, **options: Any) -> Callable[..., Any]:
    def run(case: Case) -> tuple[Any, Any]:
        n, p = case.ensemble.shape[1], len(case.R)
        near = srf.Localization(np.arange(n), np.arange(p) % n, _HALF_WIDTH, taper=_taper)
        return _moments(
            srf.analysis(
                case.ensemble, case.values[0], case.R, transform, observe=case.observe,
                localization=near if local else None, key=jax.random.key(0), **options,
            )
        )  # fmt: skip

    return run


def _taper(distance: Any) -> Any:
    return 1 - distance / 2


def _kalman(case: Case) -> Answer:
    prior = Gaussian.of(exact(case.ensemble))
    return _answer(case, [update(prior, *_row(case, 0)).posterior], [prior])


def _half_gain(case: Case) -> Answer:
    prior, (y, H, R) = Gaussian.of(exact(case.ensemble)), _row(case, 0)
    posterior, K, _ = update(prior, y, H, R)
    spread = prior.through(exact(np.eye(len(K))) - K @ (H / 2)).covariance
    return _answer(case, [Gaussian(posterior.mean, spread)], [prior])


def _perturbed(case: Case) -> Answer:
    members, (y, H, R) = exact(case.ensemble), _row(case, 0)
    prior, present = Gaussian.of(members), ~np.isnan(case.values[0])
    draws = _perturbations(len(members), len(present))[:, present]
    draws = exact(draws) - exact(draws).sum(axis=0) / len(draws)
    errors = draws * np.array([variance.sqrt() for variance in np.diag(R)], object)
    members = members + (y + errors - members @ H.T) @ update(prior, y, H, R).gain.T
    return _answer(case, [Gaussian.of(members)], [prior])


def _perturbations(members: int, count: int) -> np.ndarray:
    key = fold(jax.random.key(0), Stream.PERTURBATIONS)
    return np.asarray(member_normals(key, members, count, np.float64))


def _local(case: Case) -> Answer:
    prior = Gaussian.of(exact(case.ensemble))
    n, p = len(prior.mean), len(case.R)
    posterior = Gaussian(prior.mean.copy(), prior.covariance.copy())
    for i in range(n):
        weight = _taper(abs(np.arange(p) % n - i) / _HALF_WIDTH)
        own = update(prior, *_row(case, 0, weight)).posterior
        posterior.mean[i], posterior.covariance[i, i] = own.mean[i], own.covariance[i, i]
    return _answer(case, [posterior], [prior])


def _over_record(
    make: Callable[[Any, Case], Any], drive: Any = srf.run_filter, **options: Any
) -> Callable[..., Any]:
    def run(case: Case) -> tuple[Any, Any]:
        model = jax.tree_util.Partial(_linear, case.model)
        data = srf.Observations(np.arange(TIMES), case.values, case.R, case.observe)
        found = drive(make(model, case), case.ensemble, data, **options)
        return jnp.where(found.status.ok, found.mean, jnp.nan), found.spread

    return run


def _linear(matrix: Any, state: Any, t0: Any, t1: Any, key: Any) -> Any:
    return matrix @ state


def _filtered(case: Case, noisy: bool = True) -> Answer:
    now, priors, posteriors = Gaussian.of(exact(case.ensemble)), [], []
    for time in range(TIMES):
        y, H, R = _row(case, time)
        priors.append(now)
        posteriors.append(now := update(now, y, H, R).posterior)
        factor = exact(case.inflation if len(y) else 1.0) ** 2
        now = Gaussian(now.mean, now.covariance * factor).through(exact(case.model))
        now = now._replace(covariance=now.covariance + exact(np.diag(case.noise) * noisy))
    return _answer(case, posteriors, priors)


def _smoothed(case: Case) -> Answer:
    """Without noise, every row observes the first state through powers of the model."""
    now, powers = Gaussian.of(exact(case.ensemble)), [exact(np.eye(len(case.model)))]
    while len(powers) < TIMES:
        powers.append(exact(case.model) @ powers[-1])
    priors = [now.through(power) for power in powers]
    for time, power in enumerate(powers):
        y, H, R = _row(case, time)
        now = update(now, y, H @ power, R).posterior
    return _answer(case, [now.through(power) for power in powers], priors)


def _last_smoothed(case: Case) -> Answer:
    answer = _smoothed(case)
    return answer._replace(mean=answer.mean[-1:], variance=answer.variance[-1:])


def _slopes(case: Case) -> tuple[Any, Any]:
    def log_likelihood(logs: Any) -> Any:
        factor, scale = jnp.exp(logs)
        members = case.ensemble - case.ensemble[0]
        members = case.ensemble + (factor - 1) * (members - members.mean(axis=0))
        found = srf.innovations(
            members, case.values[0], scale * case.R, observe=case.observe
        )
        return found.log_likelihood

    value, slopes = jax.value_and_grad(log_likelihood)(jnp.zeros(2, case.R.dtype))
    return jnp.where(jnp.isnan(value), value, slopes)[None], None


def _exact_slopes(case: Case) -> Answer:
    """By the logarithms of the inflation and of R. One, or their norm, is their scale."""
    prior, (y, H, R) = Gaussian.of(exact(case.ensemble)), _row(case, 0)
    step = decimal.Decimal("1e-25")
    here, wider, noisier = (
        update(prior._replace(covariance=prior.covariance * a), y, H, R * b).log_likelihood
        for a, b in ((1, 1), (1 + 2 * step, 1), (1, 1 + step))
    )
    slopes = np.array([[wider - here, noisier - here]]) / step
    slopes = slopes.astype(float)
    return _kalman(case)._replace(mean=slopes, variance=np.maximum(1, np.sum(slopes**2)))


def _independent(shape: Shape) -> bool:
    return not shape.correlated


def _spanned(shape: Shape) -> bool:
    return shape.members > shape.variables


def _plain(model: Any, case: Case) -> srf.EnsembleFilter:
    return srf.EnsembleFilter(model)


METHODS = {
    "etkf": Method(_analysis(srf.ETKF()), _kalman),
    "serial": Method(_analysis(srf.Serial()), _kalman),
    "direct": Method(_analysis(srf.Direct()), _kalman),
    "eakf": Method(_analysis(srf.EAKF()), _kalman),
    "rotated": Method(_analysis(srf.Rotated(srf.ETKF())), _kalman),
    "denkf": Method(_analysis(srf.DEnKF()), _half_gain),
    "stochastic": Method(_analysis(srf.Stochastic()), _perturbed, _independent),
    "mlef": Method(_analysis(srf.ETKF(), iterate=srf.MLEF(3)), _kalman),
    "local": Method(_analysis(srf.ETKF(), local=True), _local, _independent),
    "square-root-noise": Method(
        _over_record(
            lambda model, case: srf.EnsembleFilter(
                model, inflation=case.inflation, model_noise=srf.SquareRootNoise(case.noise)
            )
        ),
        _filtered,
        _spanned,
        noisy=True,
    ),
    "kalman": Method(
        _over_record(
            lambda model, case: srf.KalmanFilter(model, case.noise, case.inflation)
        ),
        _filtered,
        noisy=True,
    ),
    "ienkf": Method(
        _over_record(
            lambda model, case: srf.EnsembleFilter(
                model, inflation=case.inflation, iterate=srf.IEnKF(2)
            )
        ),
        lambda case: _filtered(case, noisy=False),
    ),
    "smoother": Method(_over_record(_plain, srf.run_smoother), _smoothed),
    "window": Method(_over_record(_plain, analysis_times=[TIMES - 1]), _last_smoothed),
    "gradient": Method(_slopes, _exact_slopes),
}
