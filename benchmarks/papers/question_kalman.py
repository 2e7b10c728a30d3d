"""Livings (2005), section 7.2.2: how does the extended Kalman filter compare?"""

import jax
import numpy as np

import jaxsrf as srf

from . import SEED, spring
from .filters import LIVINGS
from .report import Numbers, Report, labels_in, mean_of

KALMAN, _MEMBERS = "extended Kalman", 10


def measure(quick: bool) -> Numbers:
    # With the perfect network itself, the extended filter would never leave the truth.
    twins = {
        "frequent": spring.calibrated(),
        "imperfect": srf.experiments.swinging_spring(perfect=False),
    }
    numbers: Numbers = {}
    for network in ["frequent"] if quick else twins:
        twin = twins[network]
        for score, values in _extended_kalman(twin, spring.realizations(quick)).items():
            numbers[f"{network}/{KALMAN}/{score}"] = values
        for name in ["symmetric ETKF", "one-sided ETKF"] + ["stochastic"] * (not quick):
            numbers |= spring.study(
                f"{network}/{name}", LIVINGS[name], twin, _MEMBERS, quick
            )
    return numbers


class _FromTheSameMembers(srf.AbstractFilter):
    """A filter that starts from a study's own members, and not from a large draw."""

    inner: srf.AbstractFilter

    def start(self, ensemble, key):
        return self.inner.start(ensemble, key)

    def predict(self, belief, t0, t1, key):
        return self.inner.predict(belief, t0, t1, key)

    def update(self, belief, observation, key):
        return self.inner.update(belief, observation, key)


_STATISTICS = {
    "coverage": srf.diagnostics.coverage,
    "squared error": lambda cycle: (cycle.mean - cycle.truth) ** 2,
    "variance": lambda cycle: cycle.spread**2,
    "bounce of mean": lambda cycle: spring.fast_amplitude(cycle.mean),
}


def _extended_kalman(twin: srf.Twin, count: int) -> Numbers:
    filt, key = _FromTheSameMembers(srf.KalmanFilter(twin.model)), jax.random.key(SEED)
    study = srf.monte_carlo(filt, twin, _MEMBERS, count, key, statistics=_STATISTICS)
    return study.statistics | {"diverged": study.diverged}


def present(numbers: Numbers, report: Report) -> None:
    rows = []
    for label in labels_in(numbers, "coverage"):
        scores = spring.Scores(numbers, label)
        median = np.sqrt(np.median(scores.samples("squared error")[:, 0]))
        errors = f"{scores.error(0):.4f}", f"{median:.4f}", f"{scores.error(2):.5f}"
        bounce = f"{mean_of(scores.samples('bounce of mean')):.5f}"
        rows.append(
            [*label.split("/"), *errors, scores.coverage(0), bounce, scores.diverged]
        )
    report.table(
        f"The extended Kalman filter beside ensembles of {_MEMBERS}",
        [
            *("Observations", "Filter", "Error in θ", "Its median", "Error in r"),
            *("Coverage of θ", "Bounce of the mean", "Diverged"),
        ],
        rows,
    )
