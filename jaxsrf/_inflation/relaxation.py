"""Relaxation of the analysis toward the prior."""

from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._inputs.arrays import safe_sqrt
from .._parameters.leaves import tunable
from .._parameters.ranges import RelaxationWeight
from .._states.ensembles import Layout, anomalies, variance
from .base import AbstractInflation, Evidence
from .multiplicative import scale_anomalies


@final
class RelaxToPriorSpread(AbstractInflation):
    """Give back a fraction of the spread that the analysis took (Whitaker and Hamill 2012).

        σ ← (1 − weight) σᵃ + weight σᶠ

    `weight` lies in [0, 1]: one number, or one for each variable.
    """

    weight: Any = tunable(RelaxationWeight(0.0, 1.0))

    def after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        before, now = variance(evidence.prior), variance(posterior)
        ratio = safe_sqrt(before / jnp.where(now > 0, now, 1))
        weight = layout.per_variable(self.weight, "RelaxToPriorSpread.weight", 0)
        return scale_anomalies(posterior, 1 + weight * (ratio - 1)), None


@final
class RelaxToPriorPerturbations(AbstractInflation):
    """Mix each member's prior anomaly back in (Zhang, Snyder and Sun 2004).

        Xᵃ ← (1 − weight) Xᵃ + weight Xᶠ

    `weight` lies in [0, 1]: one number, or one for each variable. It suits transforms
    that keep each member near its prior: after a rotation, the two terms partly cancel.
    """

    weight: Any = tunable(RelaxationWeight(0.0, 1.0))

    def after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        weight = layout.per_variable(self.weight, "RelaxToPriorPerturbations.weight", 0)
        return posterior + weight * anomalies(evidence.prior - posterior), None
