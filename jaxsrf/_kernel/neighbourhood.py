"""Which observations each variable sees in one analysis, and with what weight."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.ensembles import finite_anomalies
from .._base.inputs import safe_sqrt
from .local import Shared, Weigh, by_transform, over_sites
from .local_etkf import by_etkf, suits_lanes
from .transforms.base import AbstractTransform, Problem
from .weights import Weights

_AS_GIVEN = jax.tree_util.Partial(lambda lists: lists[0])


def local_increments(
    shared: Shared,
    weigh: Weigh,
    anomalies: Float[Array, "sites rows members"],
    lists: Sequence[Array],
    skips_idle: bool = False,
) -> Float[Array, "sites rows members"]:
    """What the analysis adds at each site. `lists` is as in `in_chunks`."""
    in_lanes = shared.transform.is_etkf and suits_lanes(
        anomalies.shape[-1], lists[0].shape[1]
    )
    analyse = by_etkf if in_lanes else by_transform
    return over_sites(
        lambda common, *rows: analyse(*common, *rows, skips_idle=skips_idle),
        (shared, weigh), anomalies, *lists,
    )  # fmt: skip


class Solved(NamedTuple):
    """The part of an analysis that depends on no variable."""

    #: For the variables that see every observation.
    weights: Weights | None
    #: For those that solve at their own sites.
    shared: Shared | None = None


class Update(NamedTuple):
    """The analysed matrices, and whether every solve was finite."""

    ensembles: list[Float[Array, "members state *times"]]
    solved: Bool[Array, ""]


class AbstractNeighbourhood(eqx.Module):
    """Solves a problem for all variables, each with the observations that it sees."""

    @abc.abstractmethod
    def solve(self, problem: Problem, transform: AbstractTransform, key: Any) -> Solved:
        """Do what all variables share."""

    @abc.abstractmethod
    def apply(self, solution: Solved, ensembles: Sequence[Array]) -> Update:
        """Analyse each `(members, state, ...)`: the state, and any earlier states."""

    def analyse(
        self,
        ensembles: Sequence[Float[Array, "members state *times"]],
        problem: Problem,
        transform: AbstractTransform,
        key: PRNGKeyArray | None,
    ) -> Update:
        """`solve`, then `apply`."""
        return self.apply(self.solve(problem, transform, key), ensembles)

    @abc.abstractmethod
    def local_sum(self, values: Float[Array, " obs"], size: int) -> Float[Array, " state"]:
        """For each of `size` variables, the weighted sum over its observations."""

    def reaches(self, present: Bool[Array, " obs"], size: int) -> Bool[Array, "*state"]:
        """Which of `size` variables see any of these observations."""
        return self.local_sum(present.astype(float), size) > 0

    @abc.abstractmethod
    def at_observations(
        self, function: Callable[..., Any], S: Array, s: Array, *own: Array
    ) -> Any:
        """`function(S, s, *own)` as each observation sees it, with its own columns."""


@final
class Everywhere(AbstractNeighbourhood):
    """No localization: all variables see every observation, and share one solve."""

    valid: ClassVar[bool] = True
    complete: ClassVar[None] = None
    reached: ClassVar[None] = None

    def solve(self, problem: Problem, transform: AbstractTransform, key: Any) -> Solved:
        return Solved(Weights.of(transform, problem, key))

    def apply(self, solution: Solved, ensembles: Sequence[Array]) -> Update:
        weights = solution.weights
        assert weights is not None
        return Update([weights.applied_to(E) for E in ensembles], weights.is_finite())

    def local_sum(self, values: Array, size: int) -> Array:
        return jnp.full(size, values.sum())

    def reaches(self, present: Array, size: int) -> Array:
        return present.any()

    def at_observations(
        self, function: Callable[..., Any], S: Array, s: Array, *own: Array
    ) -> Any:
        return function(S, s, *own)


@final
class Sites(eqx.Module):
    """Places that each solve once, with lists of like length of the observations near them.

    Attributes:
        index: `(sites, near)` the observations, in rising order.
        distances: tables of that shape, which become weights a chunk at a time, since all
            the weights at once could outgrow the ensemble.
        variables: `(sites, count)` those that take each site's solution, padded past the
            last; or None if site i is variable i.
        shares: how much of it each takes, if not all.
        has_idle: whether long runs of them may see no observation, and are worth skipping.
    """

    index: Int[Array, "sites near"]
    distances: list[Float[Array, "sites near"]]
    variables: Int[Array, "sites count"] | None = None
    shares: Float[Array, "sites count"] | None = None
    has_idle: bool = eqx.field(default=False, static=True)

    def gather(self, values: Float[Array, "state ..."]) -> Float[Array, "sites count ..."]:
        """Each site's variables."""
        if self.variables is None:
            return values[:, None]
        return jnp.take(values, self.variables, axis=0, mode="fill", fill_value=0)

    def added_to(self, total: Array, values: Float[Array, "sites count ..."]) -> Array:
        """The total, with each variable's share of its sites' values."""
        if self.variables is None:
            return total + values[:, 0]
        if self.shares is not None:
            values *= jnp.expand_dims(self.shares, range(2, values.ndim)).astype(
                values.dtype
            )
        return total.at[self.variables].add(values, mode="drop")


@final
class Neighbourhood(AbstractNeighbourhood):
    """The observations near each variable, with their weights. Make one with `of`.

    Attributes:
        groups: the sites, with the crowded ones apart so that they alone pay for it.
        weigh: takes a list of distances to weights.
        between: `(p, near)` the observations near each observation, and their weights.
        valid: False flags the analysis.
        size: any variables after so many are analysed globally.
        reached: which observations act on some variable, or None for all of them.
        complete: False if a cap left out observations that count.
    """

    groups: list[Sites]
    weigh: Weigh
    between: tuple[Array, ...]
    valid: Any
    size: int = eqx.field(static=True)
    reached: Bool[Array, " obs"] | None = None
    complete: Bool[Array, ""] | None = None

    @classmethod
    def of(
        cls, weights: Float[Array, "state obs"], between: Float[Array, "obs obs"]
    ) -> Self:
        """From each observation's weight at each variable, and at each observation."""
        n, p = weights.shape
        index, others = (jnp.tile(jnp.arange(p), (rows, 1)) for rows in (n, p))
        valid = jnp.all(weights >= 0) & jnp.all(between >= 0)
        return cls([Sites(index, [weights])], _AS_GIVEN, (others, between), valid, n)

    @classmethod
    def of_lists(
        cls,
        near: tuple[Int[Array, "state near"], Float[Array, "state near"]],
        between: tuple[Int[Array, "obs near"], Float[Array, "obs near"]],
    ) -> Self:
        """The same from a few observations for each: their rising indices, and weights."""
        index, weights = near
        order = jnp.argsort(~(weights > 0).any(axis=1))
        sites = Sites(index[order], [weights[order]], order[:, None], has_idle=True)
        valid = jnp.all(weights >= 0) & jnp.all(between[1] >= 0)
        return cls([sites], _AS_GIVEN, between, valid, len(index))

    def solve(self, problem: Problem, transform: AbstractTransform, key: Any) -> Solved:
        has_unplaced = problem.X.shape[1] > self.size
        return Solved(
            Weights.of(transform, problem, key) if has_unplaced else None,
            Shared.of(problem, transform, key, self.between),
        )

    def apply(self, solution: Solved, ensembles: Sequence[Array]) -> Update:
        (weights, shared), (placed, unplaced) = solution, self._anomalies(ensembles)
        assert shared is not None
        members, by_variable = len(placed), jnp.moveaxis(placed, 0, -1)
        total = jnp.zeros_like(by_variable)
        for sites in self.groups:
            own, lists = sites.gather(by_variable), [sites.index, *sites.distances]
            skips = sites.has_idle and not shared.transform.acts_everywhere
            rows = own.reshape(len(own), -1, members)
            found = local_increments(shared, self.weigh, rows, lists, skips)
            total = sites.added_to(total, found.reshape(own.shape))
        increments = jnp.moveaxis(total, -1, 0)
        if weights is not None:
            rest = weights.increments(unplaced.reshape(members, -1))
            increments = jnp.concatenate([increments, rest.reshape(unplaced.shape)], axis=1)
        ends = list(itertools.accumulate(math.prod(E.shape[2:]) for E in ensembles[:-1]))
        parts = zip(ensembles, jnp.split(increments, ends, -1), strict=True)
        analysed = [E + part.reshape(E.shape) for E, part in parts]
        return Update(analysed, jnp.isfinite(increments.sum()))

    def _anomalies(self, ensembles: Sequence[Array]) -> list[Array]:
        """`(members, variables, times)` for those that have a place, and for the rest."""
        fields = [finite_anomalies(E).reshape(*E.shape[:2], -1) for E in ensembles]
        joined = jnp.concatenate(fields, -1)
        return [joined[:, : self.size], joined[:, self.size :]]

    def local_sum(self, values: Array, size: int) -> Array:
        total = jnp.zeros(self.size, values.dtype)
        for sites in self.groups:
            terms = self.weigh(sites.distances) * values[sites.index]
            total = sites.added_to(total, terms.sum(axis=1, keepdims=True))
        return jnp.concatenate([total, jnp.full(size - self.size, values.sum())])

    def at_observations(
        self, function: Callable[..., Any], S: Array, s: Array, *own: Array
    ) -> Any:
        def at_one(row: tuple[Array, ...]) -> Any:
            near, scale, *own = row
            return function(S[:, near] * scale, s[near] * scale, *own)

        rows = self.between[0], safe_sqrt(self.between[1]), *(x.T for x in own)
        return jax.tree.map(jnp.transpose, lax.map(at_one, rows, batch_size=128))

    def for_fields(self, count: int) -> Self:
        """The neighbourhood of so many fields at these places, end to end."""

        def repeat(sites: Sites) -> Sites:
            own = (
                jnp.arange(self.size)[:, None]
                if sites.variables is None
                else sites.variables
            )
            each = [own + field * self.size for field in range(count)]
            return dataclasses.replace(
                sites,
                variables=jnp.hstack([jnp.where(own < self.size, x, size) for x in each]),
                shares=None if sites.shares is None else jnp.tile(sites.shares, count),
            )

        if count == 1:
            return self
        size = count * self.size
        return dataclasses.replace(self, groups=list(map(repeat, self.groups)), size=size)

    def repeated(self, times: int) -> Self:
        """The neighbourhood of these observations at several times, end to end."""

        def shifted(index: Array) -> Array:
            offsets = len(self.between[0]) * jnp.arange(times, dtype=index.dtype)
            return jnp.tile(index, times) + jnp.repeat(offsets, index.shape[1])

        def repeat(sites: Sites) -> Sites:
            distances = [jnp.tile(distance, times) for distance in sites.distances]
            return dataclasses.replace(
                sites, index=shifted(sites.index), distances=distances
            )

        if times == 1:
            return self
        near, weights = self.between
        return dataclasses.replace(
            self,
            groups=list(map(repeat, self.groups)),
            between=(
                jnp.tile(shifted(near), (times, 1)),
                jnp.tile(weights, (times, times)),
            ),
            reached=None if self.reached is None else jnp.tile(self.reached, times),
        )
