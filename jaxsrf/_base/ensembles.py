"""Ensembles as users hold them (pytrees) and as the algebra wants them (matrices)."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .core.small import sum_rows
from .inputs import (
    ENABLE_X64,
    as_floats,
    check_is_real,
    concrete,
    safe_sqrt,
    warn,
    widest_float,
)
from .parameters import is_number_list

#: One member: an array, or a pytree of them.
State: TypeAlias = Any
#: A state whose every leaf has a leading member axis.
Ensemble: TypeAlias = Any


class Augmented(NamedTuple):
    """A state together with unknown constants that the filter estimates beside it.

    `ODEModel` steps `state` and hands `constants` to the vector field as `args`.
    Indices and matrices observe `state`; a function gets the whole member. Inflation
    and model noise leave the constants alone unless they are asked for.
    """

    state: Any
    constants: Any


def dynamic_part(tree: Any) -> Any:
    """The state or ensemble without its estimated constants."""
    return tree.state if isinstance(tree, Augmented) else tree


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of one member's view lie side by side in a row of a matrix."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    #: The number of columns that come before any estimated constants.
    dynamic_size: int

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        """The layout of the members of this ensemble."""
        leaves, structure = jax.tree.flatten(ensemble)
        dynamic = jax.tree.leaves(dynamic_part(ensemble))
        return cls(
            structure,
            tuple(leaf.shape[1:] for leaf in leaves),
            tuple(leaf.dtype for leaf in leaves),
            sum(math.prod(leaf.shape[1:]) for leaf in dynamic),
        )

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The dtype that the algebra runs in."""
        is_wide = any(dtype.itemsize > 4 for dtype in self.dtypes)
        return widest_float() if is_wide else np.dtype(np.float32)

    def flatten(self, tree: Any) -> Float[Array, "... state"]:
        """Join the leaves along a last axis, keeping any leading axes."""
        columns = [
            jnp.reshape(leaf, (*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return jnp.concatenate(columns, axis=-1, dtype=self.dtype)

    def unflatten(self, matrix: Float[Array, "... state"]) -> Any:
        """Undo `flatten`."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = matrix[..., start:stop].reshape(*matrix.shape[:-1], *shape)
            leaves.append(leaf.astype(dtype))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def per_variable(self, value: Any, name: str, fill: float) -> Float[Array, " state"]:
        """Spread a scalar, or a pytree that mirrors the state, over the variables.

        Variables that `value` leaves out, by None or by omitting the estimated
        constants, get `fill`.
        """
        member = self.unflatten(jnp.zeros(self.size, self.dtype))
        if isinstance(member, Augmented) and not isinstance(value, Augmented):
            value = Augmented(value, None)

        def spread(number: Any, leaf: Array) -> Array:
            number = fill if number is None else number
            if jnp.ndim(number) and jnp.shape(number) not in (leaf.shape, (leaf.size,)):
                raise ValueError(f"it has shape {jnp.shape(number)}, not {leaf.shape}")
            return jnp.broadcast_to(jnp.ravel(number), leaf.size).astype(self.dtype)

        def spread_part(number: Any, part: Any) -> Any:
            if jnp.ndim(number if number is not None else 0) and _has_many_leaves(part):
                raise ValueError("it is one array, and the state has several leaves")
            return jax.tree.map(lambda leaf: spread(number, leaf), part)

        try:
            tree = jax.tree.map(spread_part, value, member, is_leaf=lambda x: x is None)
        except ValueError as error:
            raise ValueError(
                f"{name} does not fit the state: {error}. Pass a scalar, or one value "
                "for each variable in the structure of one member."
            ) from None
        return jnp.concatenate(jax.tree.leaves(tree))


def _has_many_leaves(tree: Any) -> bool:
    return len(jax.tree.leaves(tree)) > 1


def as_matrix(ensemble: Ensemble) -> Float[Array, "members state"]:
    """The members side by side, without any estimated constants."""
    leaves = jax.tree.leaves(dynamic_part(ensemble))
    return jnp.concatenate([jnp.reshape(x, (len(x), -1)) for x in leaves], axis=1)


def member_count(ensemble: Ensemble) -> int:
    """The number of members."""
    return int(jax.tree.leaves(ensemble)[0].shape[0])


def member_mean(leaf: Float[Array, "members ..."]) -> Float[Array, "..."]:
    """The mean over members."""
    return sum_rows(leaf) / len(leaf)


def anomalies(matrix: Float[Array, "members state"]) -> Float[Array, "members state"]:
    """Each member less the mean, and not divided by √(m − 1)."""
    return matrix - member_mean(matrix)


def finite_anomalies(
    matrix: Float[Array, "members state"],
) -> Float[Array, "members state"]:
    """Anomalies with zeros for masked or failed variables, which then poison nothing."""
    deviations = anomalies(matrix)
    return jnp.where(jnp.isfinite(deviations), deviations, 0)


def variance(leaf: Float[Array, "members ..."]) -> Float[Array, "..."]:
    """The variance over members, with ddof 1."""
    return sum_rows(anomalies(leaf) ** 2) / (len(leaf) - 1)


def root_sum_squares(
    rows: Float[Array, "rows ..."], weights: Any = 1
) -> Float[Array, "..."]:
    """√Σ weights × rows². In float32, the squares of 10^±20 would be lost."""
    scale: Any = 1
    if rows.dtype == jnp.float32 and len(rows):
        size = abs(rows[0]) + abs(rows[-1])
        # A power of two changes no digit.
        scale = jnp.where(
            size > 1e10, 2.0**-40, jnp.where((size > 0) & (size < 1e-10), 2.0**40, 1)
        )
    return safe_sqrt(sum_rows(weights * (scale * rows) ** 2)) / scale


def unit_columns(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """Each column over its length, unless that is zero."""
    lengths = root_sum_squares(matrix)
    return matrix / jnp.where(lengths > 0, lengths, 1)


def ensemble_mean(ensemble: Ensemble) -> State:
    """The mean over members, in the structure of one."""
    return jax.tree.map(member_mean, ensemble)


def ensemble_spread(ensemble: Ensemble) -> State:
    """The standard deviation over members (ddof 1), in the structure of one."""
    return jax.tree.map(
        lambda x: root_sum_squares(anomalies(x), 1 / (len(x) - 1)), ensemble
    )


def ranked_probability_score(
    members: Float[Array, "members n"], value: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Each column's CRPS: the mean miss, less half the mean distance between members."""
    m, misses = len(members), members - value
    ranks = jnp.arange(1 - m, m, 2, dtype=members.dtype)[:, None]
    return (
        abs(misses).mean(axis=0) - jnp.sum(ranks * jnp.sort(misses, axis=0), axis=0) / m**2
    )


def masked_variables(matrix: Float[Array, "members state"]) -> Bool[Array, " state"]:
    """Variables that are NaN in every member, such as land in an ocean field."""
    masked = jnp.isnan(matrix).all(axis=0)
    return masked & ~masked.all()


def is_sound(matrix: Float[Array, "members state"], masked: Array) -> Bool[Array, ""]:
    """Whether every member is finite wherever the state is not masked."""
    return jnp.all(jnp.isfinite(member_mean(matrix)) | masked)


def blanked(ok: Bool[Array, ""], tree: Any) -> Any:
    """NaN in every float unless `ok`, so that no one mistakes a failure for an estimate."""

    def blank(leaf: Any) -> Any:
        nan = complex(math.nan, math.nan) if jnp.iscomplexobj(leaf) else math.nan
        return jnp.where(ok, leaf, nan)

    return jax.tree.map(lambda x: blank(x) if eqx.is_inexact_array(x) else x, tree)


def as_arrays(tree: Any) -> Any:
    """The leaves as strongly typed arrays in their own dtypes, as a scan's carry needs."""
    return jax.tree.map(lambda x: _astype(jnp.asarray(x), jnp.asarray(x).dtype), tree)


def repeated(tree: Any, count: int) -> Any:
    """So many copies, stacked along a new first axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def cast_like(new: Any, old: Any, source: str, advice: str = "") -> Any:
    """What `source` made of `old`, in the same dtypes. Its shapes must be the same."""
    before, after = (
        (jax.tree.structure(x), list(map(jnp.shape, jax.tree.leaves(x))))
        for x in (old, new)
    )
    if before != after:
        before, after = (jax.tree.map(jnp.shape, x) for x in (old, new))
        raise ValueError(f"{source} took shape {before} and returned {after}. {advice}")

    def cast(leaf: Any, like: Any) -> Array:
        if not jnp.iscomplexobj(like):
            check_is_real(leaf, source)
        return _astype(jnp.asarray(leaf), like.dtype)

    return jax.tree.map(cast, new, old)


def _astype(array: Array, dtype: Any) -> Array:
    return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def as_ensemble(ensemble: Any, name: str = "ensemble", floats: bool = True) -> Ensemble:
    """Check a user's ensemble, and make its leaves arrays: of `floats`, or as they are."""
    if floats:
        check_no_counters(ensemble, name)
    ensemble = jax.tree.map(
        lambda leaf: _as_leaf(leaf, name, floats), ensemble, is_leaf=is_number_list
    )
    leaves = {
        name + jax.tree_util.keystr(path): leaf
        for path, leaf in jax.tree.leaves_with_path(ensemble)
    }
    shapes = {label: leaf.shape for label, leaf in leaves.items()}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        raise ValueError(
            f"Every leaf of {name} needs the same leading member axis, but the shapes "
            f"are {shapes}."
        )
    if member_count(ensemble) < 2:
        raise ValueError(
            f"{name} has {member_count(ensemble)} member along its first axis, but a "
            "spread needs at least 2 members. Pass an array of shape (members, state)."
        )
    _check_finite(
        {k: x for k, x in leaves.items() if jnp.issubdtype(x.dtype, jnp.floating)}
    )
    return ensemble


def check_no_counters(state: Any, name: str) -> None:
    """Raise if integers or flags stand among floats, since they would be analysed too."""
    if eqx.is_array(state):
        return
    leaves = jax.tree.leaves_with_path(state, is_leaf=is_number_list)
    kinds = {
        path: x.dtype.kind
        for path, x in leaves
        if isinstance(getattr(x, "dtype", 0), np.dtype)
    }
    whole = [name + jax.tree_util.keystr(path) for path in kinds if kinds[path] in "iub"]
    if whole and "f" in kinds.values():
        raise TypeError(
            f"{', '.join(whole)} holds whole numbers, which would become floats and get "
            "analysed, inflated and perturbed. To carry a counter or a flag unchanged, "
            "leave it out with view=View(get). Otherwise make it a float."
        )


def _as_leaf(value: Any, name: str, floats: bool) -> Any:
    if eqx.is_array(value) and not jnp.issubdtype(value.dtype, jnp.floating):
        if not floats:
            return jnp.asarray(value)
        if not any(jnp.issubdtype(value.dtype, real) for real in (jnp.integer, jnp.bool_)):
            raise TypeError(
                f"{name} must hold real numbers, but has dtype {value.dtype}. To analyse "
                "part of a state, give a filter view=View(get, put)."
            )
    leaf = as_floats(value, name)
    if leaf.dtype.itemsize <= widest_float().itemsize:
        return leaf
    if not isinstance(value, list | tuple):
        warn(
            f"{name} is {leaf.dtype}, which JAX cuts to {widest_float()}. To keep "
            f"float64, run {ENABLE_X64} first."
        )
    return leaf.astype(widest_float())


def _check_finite(leaves: dict[str, Any]) -> None:
    all_masked = bool(leaves)
    for label, leaf in leaves.items():
        known = None if _is_finite_on_devices(leaf) else concrete(leaf)
        if known is None or np.isfinite(known).all():
            all_masked = False
            continue
        masked = np.isnan(known).all(axis=0)
        all_masked &= bool(masked.all())
        bad = ~np.isfinite(known) & ~masked
        if bad.any():
            index = tuple(int(i) for i in np.argwhere(bad)[0])
            raise ValueError(
                f"Member {index[0]} of {label} is not finite: entry {index} is "
                f"{known[index]}. Replace or drop that member. To mask a variable, "
                "make it NaN in every member."
            )
    if all_masked:
        raise ValueError(f"Every member of {', '.join(leaves)} is NaN throughout.")


def _is_finite_on_devices(leaf: Any) -> bool:
    """Whether a sharded leaf is finite, found without gathering it on the host."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
        return False
    with jax.ensure_compile_time_eval():
        return not leaf.is_fully_replicated and bool(jnp.isfinite(leaf).all())


def place_names(series: Any) -> Iterator[str]:
    """A name such as "wind[2]" for each variable of a series of states, in flat order."""
    yield from _by_place(dynamic_part(series), "state")
    if isinstance(series, Augmented):
        yield from _by_place(series.constants, "constants")


def _by_place(series: Any, root: str) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(series):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or root
        shape = np.shape(leaf)[1:]
        if math.prod(shape) == 1:
            yield stem
        else:
            yield from (f"{stem}{list(index)}" for index in np.ndindex(shape))


def checked_names(
    names: Sequence[str], series: Any, partial: bool = False
) -> tuple[str, ...]:
    """A user's names for the flattened variables, if none would label another's place.

    With `partial`, they may leave out the estimated constants.
    """
    given = tuple(map(str, [names] if isinstance(names, str) else names))
    own = tuple(place_names(series))
    sizes = sorted({len(own), Layout.of(series).dynamic_size if partial else len(own)})
    if len(given) not in sizes:
        raise ValueError(
            f"names has {len(given)} entries, but the state has "
            f"{' or, with its constants, '.join(map(str, sizes))} variables."
        )
    if twice := [name for name, count in Counter(given).items() if count > 1]:
        raise ValueError(f"names has {twice[0]!r} twice, but labels must be distinct.")
    places = {name: i for i, name in enumerate(own)}
    if moved := [i for i, name in enumerate(given) if places.get(name, i) != i]:
        raise ValueError(
            f"names would call {own[moved[0]]!r} {given[moved[0]]!r}, since a dictionary "
            "is flattened in the sorted order of its keys. Leave names out, or sort them."
        )
    return given
