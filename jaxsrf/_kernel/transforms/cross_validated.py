"""Groups of members that each take their gain from the others."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .base import AbstractTransform, Problem


@final
class CrossValidated(AbstractTransform):
    """The stochastic filter, with each group's gain estimated from the other members.

        xᵢ ← xᵢ + K (y + εᵢ − Hxᵢ)        K from the members outside i's group

    A gain that is judged on the members that it was estimated from seems better than it
    is, and leaves too little spread. With two groups this is the pair of ensembles of
    Houtekamer and Mitchell (1998). More groups give each gain more members.

    Attributes:
        groups: their number. Member i is in group i mod `groups`, so that members which
            are sorted, or come in batches, still give groups that are alike.
    """

    groups: int = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.groups, int | np.integer) or self.groups < 2:
            raise ValueError(
                f"groups must be a whole number from 2, but is {self.groups!r}."
            )

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> tuple[Array, Array]:
        S, draws, m = problem.S, problem.perturbations, len(problem.S)
        if reason := self.why_not_sizes(m, 0, 0):
            raise ValueError(f"CrossValidated refuses these sizes: {reason}.")
        if draws is None:
            raise ValueError("CrossValidated is random, but key is None. Pass a key.")
        departures = draws - draws.mean(axis=0) - math.sqrt(m - 1) * S

        def add_group(weights: Array, others: Array) -> tuple[Array, None]:
            """Row i of the weights takes X to the increment of member i."""
            scale = others[:, None] * jnp.sqrt((m - 1) / (others.sum() - 1))
            mean = jnp.sum(others[:, None] * S, axis=0) / others.sum()
            factor = Problem(
                scale * (S - mean), problem.s, problem.X, problem.present, None,
                magnitude=problem.magnitude,
            ).factor  # fmt: skip
            own = factor.weights() + jnp.matmul(
                departures, factor.gain(), precision="highest"
            )
            return weights + (1 - others[:, None]) * own * scale.T, None

        others = jnp.arange(m) % self.groups != jnp.arange(self.groups)[:, None]
        weights = jax.lax.scan(
            add_group, jnp.zeros((m, m), S.dtype), others.astype(S.dtype)
        )[0]
        w = weights.mean(axis=0)
        return w, jnp.eye(m, dtype=S.dtype) + (weights - w) / math.sqrt(m - 1)

    def why_not_sizes(self, members: int, n: int, p: int) -> str | None:
        least = max(self.groups, 4 if self.groups == 2 else 3)
        if members < least:
            return f"{self.groups} groups need {least} members, but there are {members}"
        return None

    def why_not_kalman_mean(self) -> str:
        return "each group has a gain of its own"
