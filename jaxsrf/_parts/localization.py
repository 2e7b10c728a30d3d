"""Localization: let each observation act only near where it was made."""

import math
import operator
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.ensembles import Layout, dynamic_part
from .._base.inputs import as_count, as_floats, concrete, warn
from .._base.parameters import Fixed, check_part, fixed, parts_of, static_functions, tunable
from .._base.ranges import Positive
from .._base.times import as_times
from .._kernel.interfaces import AbstractLocalization
from .._kernel.neighbourhood import Neighbourhood, Sites
from .._observations.domains import AbstractDomain, Euclidean, Sphere
from .._observations.interpolation import fits
from .._observations.observation import Observation
from .._observations.operators import PerTime, without_scale
from .places import (
    as_coordinates,
    check_placement,
    domain_of,
    grids_in,
    join_state_coordinates,
    observed_places,
    operator_in,
    state_places,
)
from .search import Tables, build_tables

# A half-width cast to float32 may land just past a reach that was set equal to it.
_REACH_SLACK = 1 + 1e-6


@final
class Localization(AbstractLocalization):
    """Taper each observation's influence by its distance from each variable.

    Args:
        state_coords: a `Grid`, `(n,)` or `(n, d)`, or a pytree of these that mirrors the
            state. One `Grid` may serve all fields. Variables at one place share one solve.
            The constants of an `Augmented` state need no coordinates, and then see every
            observation.
        obs_coords: the result of `Grid.at`, `(p,)` or `(p, d)`. For a moving network,
            `PerTime` of these, with an entry for each of `obs_times`, or else for each
            cycle since the filter's start.
        half_width: weights reach zero at twice this distance.
        domain: `Periodic(period)`, `Sphere()`, an `AbstractDomain` of your own, or None
            for a grid's own, or else for Euclidean distance.
        max_half_width: the largest half-width that the neighbour lists serve. It
            defaults to `half_width`, and is required when that is traced.
        vertical_half_width: if given, the last coordinate is a height with its own
            taper, which multiplies the horizontal one. A `Grid` with no height has none.
        max_vertical_half_width: as `max_half_width`, for the height.
        taper: a function of distance / half-width. It is cut off at 2, and defaults to
            that of Gaspari and Cohn (1999).
        obs_times: the time of each entry of a moving network, such as `data.times`. With
            them, a filter may start at any of these times.
        solve_every: on a rectangular grid, solve only at every so many points along each
            horizontal axis, and interpolate the weights linearly between them (Yang,
            Kalnay, Hunt and Bowler 2009). This trades accuracy for speed.

    An observation that lies beyond the lists' reach of every variable is left out, with a
    warning and an `obs_weight` of 0.
    """

    taper: Callable[[Array], Array]
    domain: AbstractDomain = eqx.field(static=True)
    _leaf_sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)
    _grid_shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _moving: bool = eqx.field(static=True)
    solve_every: int = eqx.field(static=True)
    half_width: Array = tunable(Positive())
    vertical_half_width: Array | None = tunable(Positive())
    _limits: np.ndarray = fixed()
    _coords: tuple[np.ndarray, np.ndarray] = fixed(Fixed.VERBATIM)
    _tables: Tables = fixed(compare=False)  # they follow from the rest
    _times: np.ndarray | None = fixed(Fixed.VERBATIM)

    def __init__(
        self,
        state_coords: Any,
        obs_coords: Any,
        half_width: Any,
        domain: AbstractDomain | None = None,
        max_half_width: float | None = None,
        *,
        vertical_half_width: Any = None,
        max_vertical_half_width: float | None = None,
        taper: Callable[[Array], Array] | None = None,
        obs_times: Any = None,
        solve_every: int = 1,
    ) -> None:
        check_part("domain", domain, AbstractDomain, "Periodic(period) or Sphere()")
        grids, vertical = grids_in(state_coords), vertical_half_width is not None
        self.domain = domain_of(grids, domain) if grids else domain or Euclidean()
        self.half_width, self.vertical_half_width = half_width, vertical_half_width
        self.taper = static_functions(
            gaspari_cohn if taper is None else checked_taper(taper)
        )
        limits = [_limit(half_width, max_half_width, "half_width")]
        if vertical_half_width is not None:
            limits += [
                _limit(vertical_half_width, max_vertical_half_width, "vertical_half_width")
            ]
        elif max_vertical_half_width is not None:
            raise ValueError(
                f"max_vertical_half_width is {max_vertical_half_width}, but "
                "vertical_half_width is None. Pass both, or neither."
            )
        self._limits = np.array(limits)

        self._grid_shapes = tuple(grid.shape for grid in grids.values())
        if grids:
            state = state_places(grids, vertical)
            self._leaf_sizes = tuple((k, math.prod(x.shape)) for k, x in grids.items())
        else:
            state, self._leaf_sizes = join_state_coordinates(state_coords)
        self._moving = isinstance(without_scale(obs_coords), PerTime)
        if (interpolation := operator_in(obs_coords)) is not None:
            observed = observed_places(interpolation, state, vertical)
        elif self._moving:
            observed = as_coordinates(obs_coords.values, "obs_coords", leading=1)
        else:
            observed = as_coordinates(obs_coords, "obs_coords")[None]
        if not observed.size:
            observed = observed.reshape(*observed.shape[:2], state.shape[1])
        if state.shape[1] != observed.shape[2]:
            raise ValueError(
                f"state_coords has {state.shape[1]} dimensions but obs_coords has "
                f"{observed.shape[2]}."
            )
        self._coords = state, observed
        self.solve_every = as_count(solve_every, "solve_every")
        self._tables = build_tables(state, observed, self.domain, limits, self.solve_every)
        self._times = None if obs_times is None else as_times(obs_times, "obs_times")
        if self._times is not None and (
            not self._moving or len(self._times) != len(observed)
        ):
            raise ValueError(
                f"obs_times has {len(self._times)} times, but needs one for each entry of "
                f"a PerTime obs_coords, which has {len(observed) * self._moving}."
            )
        if (reached := self._tables.reached) is not None:
            unit = " On a Sphere it is in kilometres." * isinstance(self.domain, Sphere)
            warn(
                f"{np.sum(~reached)} of {reached.size} observations lie over "
                f"{2 * limits[0]:g} from every variable, and so are left out. Check "
                f"half_width.{unit}"
            )

    @property
    def max_half_width(self) -> Any:
        """The largest half-width that the neighbour lists serve."""
        return self._limits[0]

    def _widths(self) -> list[Array]:
        return [w for w in (self.half_width, self.vertical_half_width) if w is not None]

    def with_reach(self, headroom: float) -> Self:
        """The same localization, with lists that serve `headroom` times its half-widths."""
        limits = np.maximum(
            headroom * np.array(self._widths(), float), self._limits
        ).tolist()
        if np.all(limits <= np.asarray(self._limits) * _REACH_SLACK):
            return self
        state, observed = (np.asarray(coords, np.float64) for coords in self._coords)
        tables = build_tables(state, observed, self.domain, limits, self.solve_every)
        rebuilt: Self = eqx.tree_at(
            lambda loc: (loc._limits, loc._tables), self, (np.array(limits), tables)
        )
        return rebuilt

    def check_record(self, observe: Any, values: Any, cycles: int | None) -> None:
        networks = len(self._coords[1])
        if self._moving and cycles is None:
            raise ValueError(
                "obs_coords is PerTime, but this is a single time. Pass that time's places."
            )
        if self._moving and self._times is None and cycles is not None:
            _check_counted(networks, cycles, 1 if values is None else len(values))
        names = "half_width", "vertical_half_width"
        for name, width, limit in zip(names, self._widths(), self._limits, strict=False):
            known, most = concrete(width), concrete(limit)
            if known is not None and most is not None:
                _limit(known, most, name)
        if not self._moving:
            check_placement(*self._coords, observe, values)

    def neighbourhood(
        self,
        background: Array,
        S: Array,
        observation: Observation,
        carry: None,
        layout: Layout,
    ) -> tuple[Neighbourhood, None]:
        self._check_fits(observation)
        fields = self._fields_served(layout)
        row, listed = self._entry(observation)
        tables = self._tables
        of_sites, observations, reached = jax.tree.map(
            lambda x: jnp.asarray(x)[row],
            (tables.of_sites, tables.of_observations, tables.reached),
        )
        taper = Taper(self.taper, self._widths())
        valid = jnp.all(jnp.stack(self._widths()) <= self._limits * _REACH_SLACK)
        found = Neighbourhood(
            [
                Sites(lists.indices, lists.distances, *own)
                for lists, own in zip(of_sites, tables.variables, strict=True)
            ],
            taper,
            (observations.indices, taper(observations.distances)),
            valid & listed,
            len(self._coords[0]),
            reached if fields * len(self._coords[0]) == layout.size else None,
        )
        return found.for_fields(fields).repeated(observation.rows), None

    def _entry(self, observation: Observation) -> tuple[Any, Any]:
        """Which network made this observation, and whether there is one."""
        if self._times is None or observation.time is None:
            row = observation.cycle if self._moving else 0
            return row, row < len(self._coords[1])
        gaps = abs(jnp.asarray(self._times, observation.time.dtype) - observation.time)
        rounding = 4 * jnp.finfo(gaps.dtype).eps * abs(observation.time)
        return gaps.argmin(), (gaps.min() <= rounding) | ~observation.present.any()

    def _check_fits(self, observation: Observation) -> None:
        count, p = self._coords[1].shape[1], len(observation.values) // observation.rows
        if count != p:
            raise ValueError(f"obs_coords has {count} places but obs has {p} values.")
        if self._moving and observation.rows > 1:
            raise ValueError(
                "analysis_times cannot be used with a moving network, whose places are "
                "listed by cycle. Give each place a column of its own."
            )

    def _fields_served(self, layout: Layout) -> int:
        """How often the state repeats the places, as fields that share one grid do."""
        member = jax.tree.unflatten(layout.structure, map(math.prod, layout.shapes))
        own, fields = self._grid_shapes, 1
        if own and not self._leaf_sizes[0][0]:
            fields = len(jax.tree.leaves(dynamic_part(member)))
        elif not any(self._mirrors(_by_path(x)) for x in (member, dynamic_part(member))):
            raise ValueError(
                f"state_coords has {_in_words(self._leaf_sizes)} places, but the state has "
                f"{_in_words(_by_path(member))} variables. Give one place for each "
                "variable, in the structure of one member."
            )
        for (path, _), found, shape in zip(
            _by_path(member), layout.shapes, own * fields, strict=False
        ):
            if not fits(found, shape):
                raise ValueError(
                    f"state{path} has shape {found}, but its Grid has shape {shape}. Give "
                    "each field a Grid, with the axes in the field's order."
                )
        return fields

    def _mirrors(self, sizes: tuple[tuple[str, int], ...]) -> bool:
        if len(sizes) == len(self._leaf_sizes) == 1:
            return sizes[0][1] == self._leaf_sizes[0][1]
        return sizes == self._leaf_sizes


def with_reach(tree: Any, headroom: float = 1.0) -> Any:
    """The tree, with any `Localization` rebuilt if its half-widths outgrew its lists."""
    old = parts_of(tree, Localization)
    new = [part.with_reach(headroom) for part in old]
    if all(map(operator.is_, new, old)):
        return tree
    return eqx.tree_at(lambda tree: parts_of(tree, Localization), tree, new)


def _check_counted(networks: int, cycles: int, rows: int) -> None:
    """Check a moving network without times, when `rows` take a filter to `cycles`."""
    if networks < cycles:
        raise ValueError(
            f"obs_coords is PerTime with {networks} entries, but the filter reaches cycle "
            f"{cycles}. Give an entry for each cycle since its start."
        )
    if rows == cycles < networks:
        raise ValueError(
            f"obs_coords has {networks} entries and the record {rows} rows, which could be "
            "any of them. Give the Localization obs_times."
        )


def _limit(width: Any, limit: Any, name: str) -> float:
    width = as_floats(width, name)
    known = concrete(width)
    if width.ndim or (known is not None and not known > 0):
        raise ValueError(f"{name} must be one positive number, but is {width}.")
    if limit is None and known is None:
        raise ValueError(
            f"{name} is traced, so pass max_{name}: it fixes the reach of the neighbour "
            "lists, which are built on the host."
        )
    limit = float(known if limit is None else limit)  # type: ignore[arg-type]
    if not limit > 0 or (known is not None and known > limit * _REACH_SLACK):
        raise ValueError(
            f"{name} is {width}, but the neighbour lists reach only to max_{name} = "
            f"{limit}. Build the Localization with a larger max_{name}."
        )
    return limit


def _by_path(sizes: Any) -> tuple[tuple[str, int], ...]:
    leaves = jax.tree.leaves_with_path(sizes)
    return tuple((jax.tree_util.keystr(path), size) for path, size in leaves)


def _in_words(sizes: tuple[tuple[str, int], ...]) -> str:
    return str(sizes[0][1]) if len(sizes) == 1 else str(dict(sizes))


class Taper(eqx.Module):
    """A function of distance / half-width, with the half-width of each direction."""

    function: Callable[[Array], Array]
    widths: list[Float[Array, ""]]

    def __call__(self, distances: list[Float[Array, "..."]]) -> Float[Array, "..."]:
        """The product of the directions' weights. A negative distance has none."""
        weight = jnp.asarray(distances[0] >= 0)
        for distance, width in zip(distances, self.widths, strict=True):
            z = jnp.maximum(jax.lax.stop_gradient(distance), 0) / width
            # A user's taper need not be defined past 2, where NaN would reach a gradient.
            tapered = jnp.vectorize(lambda z: self.function(z))(jnp.where(z < 2, z, 1))
            weight = weight * jnp.where(z < 2, tapered, 0).astype(z.dtype)
        return weight


def gaspari_cohn(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Equation 4.10 of Gaspari and Cohn (1999), for z = distance / half-width.

    It is 1 at z = 0, 5/24 at z = 1 and 0 from z = 2, with three continuous derivatives
    where the pieces meet.
    """
    # Not jnp.clip, which halves the derivative at z = 1, where whole numbers often land.
    near, far = jnp.where(z < 1, z, 1), jnp.where(z < 1, 1, jnp.minimum(z, 2))
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # Factored, so that rounding cannot make it negative near z = 2.
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return jnp.where(z < 1, inner, outer)


def checked_taper(taper: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A user's taper, once a sample of its weights is known to make sense."""
    if not callable(taper) or isinstance(taper, type):
        raise TypeError(
            f"taper must be a function of distance / half-width, but is {taper!r}."
        )
    with jax.ensure_compile_time_eval():
        z = jnp.asarray(np.arange(64) / 32)
        weights = concrete(jax.vmap(taper)(z))
    if weights is None:
        return taper
    if weights.shape != z.shape:
        raise ValueError(
            f"taper took a number to an array of shape {weights.shape[1:]}, but must give "
            "one weight."
        )
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        raise ValueError(
            f"taper({bad.argmax() / 32}) is {weights[bad][0]}, but a weight must be finite "
            "and zero or more from 0 to 2."
        )
    return taper
