"""The quantile-conserving filter with a bounded rank histogram."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .two_step import AbstractTwoStep


@final
class RankHistogram(AbstractTwoStep):
    """Give each member the quantile in the posterior that it had in the prior.

    The prior of m members has a probability of 1/(m + 1) between each two in order, and in
    each of two normal tails, which end at any bound. The likelihood, of any shape, weighs
    these bins (Anderson 2010, 2022). A bounded variable is regressed and inflated as the
    probit of its prior quantile, so it never passes its bound (Anderson 2023). Members may
    lie on a bound, or on each other.

    Attributes:
        lower: one number, or one for each variable in the structure of a member, with None
            for no bound. Any `Clip` in the filter's `bounds` counts as well.
        upper: likewise.
    """

    def posterior(
        self,
        members: Array,
        log_likelihood: Callable[[Array], Array],
        lower: Array,
        upper: Array,
    ) -> Array:
        order, m = jnp.argsort(members), len(members)
        logs = log_likelihood(members[order])
        weights = jnp.pad(jnp.exp(logs - logs.max()), 1, mode="edge")
        below = jnp.pad(jnp.cumsum(weights[:-1] + weights[1:]), (1, 0))
        levels = jnp.arange(m + 2, dtype=members.dtype) / (m + 1)
        quantiles = jnp.interp(levels[1:-1], below / below[-1], levels)
        return self.bounded(_probit(quantiles), members, lower, upper)[jnp.argsort(order)]

    def unbounded(self, values: Array, members: Array, lower: Array, upper: Array) -> Array:
        x, m = jnp.sort(members), len(members)
        method = "compare_all" if m <= 128 else "scan"
        below, through = (
            jnp.searchsorted(x, values, s, method=method) for s in ("left", "right")
        )
        left, right = x[jnp.maximum(below - 1, 0)], x[jnp.minimum(below, m - 1)]
        between = below + (values - left) / jnp.where(right > left, right - left, 1)
        # Members that are equal share the middle of their ranks.
        rank = jnp.where(through > below, (below + through + 1) / 2, between).astype(
            x.dtype
        )
        tail = _Tail(x, lower, upper, values > x[-1])
        offset = jnp.minimum(tail.sign * (values - tail.end), 0)
        normal = tail.edge + offset / tail.spread
        share = jnp.where(
            tail.is_flat,
            1 + offset / jnp.where(tail.gap > 0, tail.gap, 1),
            (_cdf(normal) - tail.cut) / (1 / (m + 1) - tail.cut),
        )
        free = tail.sign * _probit(jnp.where(offset < 0, share, rank) / (m + 1))
        return jnp.where((offset < 0) & ~tail.is_cut, tail.sign * normal, free)

    def bounded(self, free: Array, members: Array, lower: Array, upper: Array) -> Array:
        x, m = jnp.sort(members), len(members)
        tail, rank = _Tail(x, lower, upper, free > 0), _cdf(free) * (m + 1)
        share = jnp.minimum(jnp.where(free > 0, m + 1 - rank, rank), 1)
        normal = _probit(tail.cut + share * (1 / (m + 1) - tail.cut))
        offset = tail.spread * (
            jnp.where(tail.is_cut, normal, tail.sign * free) - tail.edge
        )
        offset = jnp.where(tail.is_flat, tail.gap * (share - 1), offset) * (x[-1] > x[0])
        inside = jnp.interp(rank, jnp.arange(1, m + 1, dtype=x.dtype), x)
        found = jnp.where(share < 1, tail.end + tail.sign * offset, inside)
        return jnp.where(found < lower, lower, jnp.where(found > upper, upper, found))


class _Tail:
    """Past the end of the sorted members: a normal with their spread, cut at the bound.

    An upper tail is turned round by `sign`, so that both lie below their end.
    """

    def __init__(self, x: Array, lower: Array, upper: Array, is_upper: Array) -> None:
        self.sign = jnp.where(is_upper, -1, 1).astype(x.dtype)
        self.end, bound = (
            jnp.where(is_upper, x[-1], x[0]),
            jnp.where(is_upper, upper, lower),
        )
        self.edge, self.is_cut = NormalDist().inv_cdf(1 / (len(x) + 1)), jnp.isfinite(bound)
        span = jnp.where(x[-1] > x[0], x[-1] - x[0], 1)
        shares = jnp.where(
            x[-1] > x[0], (x - x[0]) / span, jnp.arange(len(x), dtype=x.dtype)
        )
        self.spread = span * shares.std(ddof=1)
        gap = self.sign * (self.end - jnp.where(self.is_cut, bound, 0))
        self.gap = jnp.where(self.is_cut, gap, self.spread)
        # So narrow a tail is flat, and its probabilities would cancel.
        self.is_flat = self.gap < math.sqrt(jnp.finfo(x.dtype).eps) * self.spread
        self.cut = _cdf(self.edge - jnp.where(self.is_flat, 1, self.gap / self.spread))


# These compile far faster than ndtr and ndtri, whose far tails no ensemble reaches.


def _cdf(z: Array) -> Array:
    return (1 + lax.erf(z / math.sqrt(2))) / 2


def _probit(level: Array) -> Array:
    most = 1 - jnp.finfo(level.dtype).eps
    return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * level - 1, -most, most))
