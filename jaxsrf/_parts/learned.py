"""Parts that `tune` trains: a network that corrects the analysis, and a free taper."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.ensembles import Layout, dynamic_part, ensemble_spread, member_mean
from .._base.inputs import as_count
from .._base.linalg.products import dot
from .._base.parameters import Checked, Fixed, fixed, replaced, static_functions, tunable
from .._base.random import as_key, fold
from .._base.ranges import Real
from .._kernel.interfaces import AbstractInflation, Evidence
from .._observations.domains import AbstractDomain
from .inflation import scale_anomalies
from .localization import gaspari_cohn
from .stencil import Stencil, stencil_of

_OWN_FEATURES = 7  # of each variable, before its correlations with its neighbours
_MEMORY = 1000  # analyses, over which the climate is taken
_MOST_SHIFT, _MOST_LOG_SCALE = 2.0, 0.5
_FLOOR = 1e-2  # of a ratio of spreads, under its logarithm
_WEIGHTS = Real(0.4)


@final
class LocalNetwork(Checked):
    """Layers that each mix a site with its neighbours, with the same weights everywhere.

    Args:
        features: how many numbers each site has.
        neighbours: how many neighbours, itself included.
        key: draws the first weights.
        width: how many numbers each site has after a layer.
        depth: the number of layers.
    """

    weights: list[Float[Array, "inputs width"]] = tunable(_WEIGHTS)
    biases: list[Float[Array, " width"]] = tunable(_WEIGHTS)

    def __init__(
        self, features: int, neighbours: int, key: PRNGKeyArray, width: int = 24,
        depth: int = 3,
    ) -> None:  # fmt: skip
        width, depth = as_count(width, "width"), as_count(depth, "depth")
        sizes = [neighbours * x for x in [features] + [width] * (depth - 1)]
        self.weights = [
            jax.random.normal(fold(key, i), (size, width), jnp.float32)
            for i, size in enumerate(sizes)
        ]
        self.biases = [jnp.zeros(width)] * depth

    def __call__(
        self, h: Float[Array, "sites features"], neighbours: Int[Array, "sites count"]
    ) -> Float[Array, "sites width"]:
        """A neighbour past the last site is missing, and counts as zero."""
        for weights, bias in zip(self.weights, self.biases, strict=True):
            around = _gathered(h, neighbours).reshape(len(h), -1)
            # Scaled here, so that one learning rate suits layers of any size.
            z = dot(around, weights / math.sqrt(len(weights))) + bias
            h = z * (1 + z * jax.lax.rsqrt(1 + z**2)) / 2  # like GELU, and cheaper
        return h


class _Climate(NamedTuple):
    """Each variable's mean and deviation over the members of the latest analyses."""

    analyses: Float[Array, ""]
    mean: Float[Array, " state"]
    deviation: Float[Array, " state"]

    def seeing(self, mean: Array, spread: Array) -> Self:
        count = jnp.minimum(self.analyses + 1, _MEMORY)
        new, gap = 1 / count, mean - self.mean
        old = jnp.sqrt(1 - new) * jnp.hypot(self.deviation, jnp.sqrt(new) * gap)
        deviation = jnp.hypot(old, jnp.sqrt(new) * spread)
        return type(self)(count, self.mean + new * gap, deviation)


@final
class LearnedCorrection(AbstractInflation):
    """A small local network that shifts the analysis mean and rescales the anomalies.

        member ← mean + 2 tanh(a) σ + exp(tanh(b) / 2) (member − mean)

    σ is the variable's spread. The network gives a and b, which are zero until it is
    trained. It sees each variable's mean, spread and increment against its own running
    climate, the size of the innovations near it, and its correlations with its neighbours.

    Args:
        places: as `state_coords` in `Localization`. Fields that each have places see one
            another. If one `Grid` serves them all, each is corrected alone.
        domain: as in `Localization`.
        key: draws the first weights.
        network: called as `network(features, neighbours, key)` to build a module that
            acts as `LocalNetwork` does.
        shifts: if False it only rescales, and so is a learned inflation.
    """

    network: Any
    shifts: bool = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    _sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)
    readout: Float[Array, "width outputs"] = tunable(Real(0.04))
    _stencil: Stencil = fixed(Fixed.VERBATIM)

    def __init__(
        self,
        places: Any,
        domain: AbstractDomain | None = None,
        *,
        key: PRNGKeyArray,
        network: Callable[[int, int, PRNGKeyArray], Any] = LocalNetwork,
        shifts: bool = True,
    ) -> None:
        self._stencil, self._sizes = stencil_of(places, domain)
        self.fields = tuple(path for path, _ in self._sizes if path)
        (sites, count), layers = (
            self._stencil.neighbours.shape,
            self._stencil.inputs.shape[1],
        )
        features, self.shifts = layers * (_OWN_FEATURES + count // 2), bool(shifts)
        self.network = static_functions(network(features, count, as_key(key)))
        given = (
            jax.ShapeDtypeStruct((sites, features), jnp.float32),
            self._stencil.neighbours,
        )
        shape = eqx.filter_eval_shape(self.network, *given).shape
        if len(shape) != 2 or shape[0] != sites:
            raise ValueError(
                f"network gives shape {shape}, but must give a row for each of "
                f"{sites} sites."
            )
        self.readout = jnp.zeros((shape[1], 2 * layers))

    def at(self, places: Any, domain: AbstractDomain | None = None) -> Self:
        """The same weights for other places, with as many axes, fields and levels."""
        stencil, sizes = stencil_of(places, domain)
        found, expected = (
            (x.neighbours.shape[1] // 4, x.inputs.shape[1])
            for x in (stencil, self._stencil)
        )
        if found != expected:
            raise ValueError(
                f"places has {found} as its axes and its levels of all fields, but the "
                f"weights are for {expected}."
            )
        if (fields := tuple(path for path, _ in sizes if path)) != self.fields:
            raise ValueError(
                f"places has the fields {fields}, but the weights are for {self.fields}."
            )
        return replaced(self, _stencil=stencil, _sizes=sizes)

    def start(self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None) -> Any:
        zeros = jnp.zeros(self._placed(layout), layout.dtype)
        return zeros.sum(), zeros, zeros

    def after(
        self,
        posterior: Array,
        carry: Any,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, Any]:
        n, (prior, S, s, present, local_sum) = len(carry[1]), evidence
        members, prior = posterior[:, :n], prior[:, :n]
        mean, (spread, before) = member_mean(members), ensemble_spread((members, prior))
        climate, increment = (
            _Climate(*carry).seeing(mean, spread),
            member_mean(members - prior),
        )
        count = local_sum(present.astype(s.dtype))[:n]
        found, expected = local_sum(s**2)[:n], count + local_sum(jnp.sum(S**2, axis=0))[:n]
        own = [
            _ratio(mean - climate.mean, climate.deviation),
            1 + jnp.log(_FLOOR + _ratio(spread, climate.deviation)),
            2 * jnp.log(_FLOOR + _ratio(spread, before)),
            2 * _ratio(increment, climate.deviation),
            jnp.arcsinh(_ratio(increment, before)),
            jnp.log((1 + found) / (1 + expected)),
            count / (1 + count),
        ]
        size = len(self._stencil.outputs)
        by_field = (x.reshape(-1, size, x.shape[1]) for x in (
            jnp.stack(own, axis=1), _ratio(members - mean, spread).T
        ))  # fmt: skip
        a, b = jnp.tanh(jax.vmap(self._outputs)(*by_field)).reshape(n, 2).T
        members = scale_anomalies(members, jnp.exp(_MOST_LOG_SCALE * b))
        members += self.shifts * _MOST_SHIFT * a * spread
        return jnp.concatenate([members, posterior[:, n:]], axis=1), tuple(climate)

    def _outputs(
        self, own: Float[Array, "state features"], units: Float[Array, "state members"]
    ) -> Float[Array, "state 2"]:
        """Each variable's a and b, from its features and its standardized anomalies."""
        neighbours, inputs, outputs = self._stencil
        ahead, units = neighbours[:, 1 : 1 + neighbours.shape[1] // 2], units[inputs]
        products = jnp.sum(_gathered(units, ahead) * units[:, None], axis=-1)
        correlations = products.mT / (units.shape[-1] - 1)
        features = jnp.concatenate([own[inputs], correlations], axis=-1)
        hidden = self.network(features.reshape(len(inputs), -1), neighbours)
        return dot(hidden.astype(own.dtype), self.readout).reshape(-1, 2)[outputs]

    def _placed(self, layout: Layout) -> int:
        """How many of the state's variables it corrects. Constants may have no places."""
        member = jax.tree.unflatten(layout.structure, map(math.prod, layout.shapes))
        for part in member, dynamic_part(member):
            leaves = jax.tree.leaves_with_path(part)
            sizes = tuple((jax.tree_util.keystr(path), size) for path, size in leaves)
            if sizes == self._sizes or {("", size) for _, size in sizes} == {*self._sizes}:
                return sum(size for _, size in sizes)
        raise ValueError(
            f"The correction has places for {dict(self._sizes)}, but the state has "
            f"{dict(sizes)} variables. Give one place for each, in a member's structure."
        )


@final
class LearnedTaper(Checked):
    """A `taper` for `Localization` whose shape can be tuned. It starts as Gaspari–Cohn's.

    The weight is that function raised to a power, which varies linearly between so many
    `knots` from 0 to twice the half-width. So it is always 1 at the start and 0 at the end.
    """

    log_powers: Float[Array, " knots"] = tunable(Real())

    def __init__(self, knots: int = 8) -> None:
        self.log_powers = jnp.zeros(as_count(knots, "knots", 2))

    def __call__(self, z: Array) -> Array:
        """The weight at z = distance / half-width."""
        weight, knots = gaspari_cohn(z), np.linspace(0, 2, len(self.log_powers))
        power = jnp.exp(jnp.interp(z, knots.astype(self.log_powers.dtype), self.log_powers))
        return jnp.where(weight > 0, jnp.where(weight > 0, weight, 1) ** power, 0)


def _gathered(rows: Array, index: Any) -> Array:
    return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])[index]


def _ratio(value: Array, scale: Array) -> Array:
    """Zero for a variable that has no spread."""
    return jnp.where(scale > 0, value / jnp.where(scale > 0, scale, 1), 0)
