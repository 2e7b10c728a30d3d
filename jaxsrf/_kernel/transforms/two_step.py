"""Filters that update one observed quantity at a time, and regress the state on that."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.bounds import Clip, has_bounds, map_bounds, within
from ..._base.ensembles import Ensemble, unit_columns
from ..._base.inputs import concrete
from ..._base.linalg.products import dot
from ..._base.parameters import as_parameter, fixed
from ..._base.ranges import AbstractRange
from ..._base.space import Space, in_view
from ..._observations.errors import AbstractErrors
from .base import AbstractTransform, Problem, Solution
from .serial import in_steps

Limits = tuple[Array, Array]


class AbstractTwoStep(AbstractTransform):
    """A filter in the two steps of Anderson (2003). A subclass defines `posterior`.

    Each observation in turn updates the members' predictions of it. Those increments are
    regressed on to the state and the later predictions, times any taper. The errors must
    be independent. Each method sees one quantity, with infinite bounds where it has none.

    Attributes:
        lower: one number, or one for each variable in the structure of a member, with None
            for no bound. Any `Clip` in the filter's `bounds` counts as well.
        upper: likewise.
    """

    lower: Any = fixed(default=None, converter=as_parameter)
    upper: Any = fixed(default=None, converter=as_parameter)

    def __check_init__(self) -> None:
        ends = [concrete(x) for x in (self.lower, self.upper) if isinstance(x, jax.Array)]
        known: list[Any] = [x for x in ends if x is not None]
        if any((x != x).any() for x in known) or (
            len(known) == 2 and (known[0] >= known[1]).any()
        ):
            raise ValueError(
                f"{type(self).__name__} needs lower < upper, but has lower={self.lower} "
                f"and upper={self.upper}."
            )

    @abc.abstractmethod
    def posterior(
        self,
        members: Array,
        log_likelihood: Callable[[Array], Array],
        lower: Array,
        upper: Array,
    ) -> Float[Array, " members"]:
        """The members' predictions after one observation."""

    def unbounded(self, values: Array, members: Array, lower: Array, upper: Array) -> Array:
        """Values of a bounded quantity, on the scale for regression and inflation."""
        return values

    def bounded(self, free: Array, members: Array, lower: Array, upper: Array) -> Array:
        """Undo `unbounded`, for the same prior members."""
        return jnp.clip(free, lower, upper)

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        if problem.turns is not None:
            Y, increments = problem.turns.take(None, None)[1]
        elif problem.increments is not None and problem.taper is not None:
            Y, increments = problem.S.T, problem.taper[:, None] * problem.increments
        else:
            raise ValueError(
                f"{type(self).__name__} needs the members' own predictions, so it cannot "
                "be wrapped in another transform, or solve a Problem of S and s alone."
            )
        shifts = increments.mean(axis=1)
        return in_steps(Y, increments - shifts[:, None], shifts * math.sqrt(Y.shape[1] - 1))

    @property
    def tapers_gain(self) -> bool:
        return True

    def why_not_kalman_mean(self) -> str:
        return "its update is not the Kalman filter's"


class Scale(NamedTuple):
    """The way to a transform's scale and back, for columns with these prior members."""

    transform: AbstractTwoStep
    members: Float[Array, "members state"]
    limits: Limits

    def _each(self, method: Callable[..., Array], matrix: Array) -> Array:
        def one(x: Array, members: Array, lower: Array, upper: Array) -> Array:
            members = jnp.clip(jnp.nan_to_num(members), lower, upper)
            is_bounded = (jnp.isfinite(lower) | jnp.isfinite(upper)) & ~jnp.isnan(x)
            return jnp.where(
                is_bounded, method(jnp.nan_to_num(x), members, lower, upper), x
            )

        return jax.vmap(one, (1, 1, 0, 0), 1)(matrix, self.members, *self.limits)

    def forward(self, matrix: Array) -> Array:
        """From natural units. A value past a bound counts as on it."""
        return self._each(self.transform.unbounded, within(matrix, *self.limits))

    def back(self, changed: Array, matrix: Array) -> Array:
        """To natural units. What is unchanged from this matrix keeps its bits."""
        natural = self._each(self.transform.bounded, changed)
        kept = lax.stop_gradient(matrix) + (natural - lax.stop_gradient(natural))
        return jnp.where((changed == self.forward(matrix)).all(axis=0), kept, natural)


class Turns(NamedTuple):
    """The observations, with their latest predictions on the regression's scale."""

    now: Float[Array, "obs members"]
    scale: Scale
    values: Float[Array, " obs"]
    deviations: Float[Array, " obs"]
    present: Bool[Array, " obs"]
    error: AbstractErrors

    @classmethod
    def of(
        cls, transform: AbstractTwoStep, predicted: Array, used: Any, limits: Limits
    ) -> Self:
        """Before the first. `used` is the `Innovation` after any quality control."""
        scale = Scale(transform, jnp.where(used.present, predicted, 0), limits)
        seen = used.values, jnp.sqrt(used.variances), used.present, used.error
        return cls(scale.forward(scale.members).T, scale, *seen)

    def take(
        self, near: Int[Array, "rows near"] | None, taper: Any, first: Any = 0
    ) -> tuple[Self, tuple[Array, Array]]:
        """As `serial_priors`, or with no lists for all observations at full weight.

        The rows are each one's anomalies and increments, over the length of the first.
        """
        transform, members, limits = self.scale

        def step(now: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            j = first + row
            own = Scale(
                transform, members[:, j, None], (limits[0][j, None], limits[1][j, None])
            )
            prior = own.back(now[j, :, None], own.members)[:, 0]
            prior = within(prior, limits[0][j], limits[1][j])
            posterior = transform.posterior(
                prior,
                lambda x: self.error.log_density((self.values[j] - x) / self.deviations[j]),
                limits[0][j], limits[1][j],
            )  # fmt: skip
            offsets = now[j] - now[j, 0]
            y = unit_columns((offsets - offsets.mean())[:, None])[:, 0]
            length = dot(y, offsets)
            moves = self.present[j] & (length > 0) & (posterior != prior)
            moved = own.forward(posterior[:, None])[:, 0] - now[j]
            change = jnp.where(moves, moved, 0) / jnp.where(length > 0, length, 1)
            others = now if near is None else now[near[row]]
            gains = jnp.outer(dot(others - others[:, :1], y), change)
            if near is None:
                return now + gains, (y, change)
            return now.at[near[row]].add(taper[row][:, None] * gains), (y, change)

        now, rows = lax.scan(
            step, self.now, jnp.arange(len(self.now if near is None else near))
        )
        return self._replace(now=now), rows


def limits_of(
    transform: AbstractTransform, space: Space, ensemble: Ensemble
) -> Limits | None:
    """Those of each variable, if the transform takes any and there are some."""
    if not isinstance(transform, AbstractTwoStep):
        return None
    name, own = type(transform).__name__, (transform.lower, transform.upper)
    if not (jax.tree.leaves(own) or has_bounds(space.bounds, Clip)):
        return None
    if has_bounds(space.bounds, AbstractRange):
        raise ValueError(
            f"{name} keeps to bounds in natural units, but bounds is {space.bounds}. Give "
            "those to the transform too, or use Clip."
        )

    def end(side: str, none: float) -> Array:
        def of_clip(bound: Any, x: Array) -> Array:
            return jnp.full_like(
                x, getattr(bound, side) if isinstance(bound, Clip) else none
            )

        clips = map_bounds(space.bounds, in_view(space.view, ensemble), of_clip)
        given = space.layout.per_variable(getattr(transform, side), f"{name}.{side}", none)
        return jnp.stack([given, space.layout.flatten(clips)[0]])

    return end("lower", -math.inf).max(axis=0), end("upper", math.inf).min(axis=0)


def observed_limits(
    predict: Callable[[Array], Array], members: Array, limits: Limits
) -> Limits:
    """The bounds of the observed quantities, from states that lie on the variables' own.

    A prediction is a bound if all members give it there, and if neither they nor members
    with only some of their variables there pass it.
    """
    members = within(lax.stop_gradient(members), *limits)
    some = jax.random.bernoulli(jax.random.key(0), shape=members.shape)
    predicted = predict(members)
    lower, upper = (jnp.full_like(predicted[0], x) for x in (-math.inf, math.inf))
    for end in limits:
        is_end = jnp.isfinite(end) & ~jnp.isnan(members)
        at, part = (predict(jnp.where(x, end, members)) for x in (is_end, is_end & some))
        agree, others = (at == at[0]).all(axis=0), jnp.concatenate([part, predicted])
        lower = jnp.where(agree & (others >= at[0]).all(axis=0), at[0], lower)
        upper = jnp.where(agree & (others <= at[0]).all(axis=0), at[0], upper)
    return lax.stop_gradient((lower, upper))


def scale_for(transform: Any, members: Array, limits: Limits | None) -> Scale | None:
    """None if nothing is bounded."""
    return None if limits is None else Scale(transform, members, limits)
