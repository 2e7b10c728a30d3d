"""The analysis of a block of sites: the kernel, with the inflation around it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._inflation.inflater import Inflater, schemes
from .._kernel.local import Shared
from .._kernel.neighbourhood import Everywhere, Neighbourhood, local_increments
from .._kernel.weights import Weights
from .._localization.tapers import Taper
from .._observations.innovation import centred
from .._random.keys import fold
from .._states.ensembles import Layout


class Step(NamedTuple):
    """What all the blocks of one pass share. With no `solver`, it is the prior inflation.

    Attributes:
        carried: the positions of the inflation schemes that carry a value for each
            variable.
    """

    solver: Shared | Weights | None
    taper: Taper | None
    S: Float[Array, "obs members"]
    s: Float[Array, " obs"]
    inflation: Any
    carried: tuple[int, ...]
    key: PRNGKeyArray | None


class Block(NamedTuple):
    """Sites, with NaN for what is masked and for a carry that has not started."""

    members: Float[Array, "members rows sites"]
    carries: Float[Array, "carried rows sites"]
    lists: list[Array]
    layer: Int[Array, ""]
    sites: Int[Array, " sites"]


def layout_of(rows: dict[str, int]) -> Layout:
    """That of a site with so many variables of each field."""
    return Layout.of(
        {k: jax.ShapeDtypeStruct((2, n), jnp.float64) for k, n in rows.items()}
    )


def analyse_block(step: Step, layout: Layout, block: Block) -> tuple[Array, Array]:
    """The members and the carries after the step."""
    prior, carries = (jnp.moveaxis(x, -1, 0) for x in (block.members, block.carries))
    X = jax.vmap(lambda E: jnp.nan_to_num(centred(E)[1]))(prior)
    analysed = prior
    if isinstance(step.solver, Weights):
        analysed += jax.vmap(step.solver.increments)(X)
    elif step.solver is not None and step.taper is not None:
        analysed += local_increments(step.solver, step.taper, X.mT, block.lists).mT
    if step.inflation is not None:
        analysed, carries = jax.vmap(_inflated, (None, None, None, 0, 0, 0, 0, 0))(
            step, layout, fold(step.key, block.layer),
            prior, analysed, carries, block.lists, block.sites,
        )  # fmt: skip
    # What all members agree on, such as the depth of the sea, is no part of the state.
    analysed = jnp.where((X != 0).any(axis=1, keepdims=True), analysed, prior)
    return jnp.moveaxis(analysed, 0, -1), jnp.moveaxis(carries, 0, -1)


def _inflated(
    step: Step,
    layout: Layout,
    key: PRNGKeyArray | None,
    prior: Array,
    analysed: Array,
    carries: Array,
    lists: list[Array],
    site: Array,
) -> tuple[Array, Array]:
    near: Any = Everywhere()
    S, s, key = step.S, step.s, fold(key, site)
    if step.taper is not None:
        weights = step.taper(lists[1:])[None]
        near = Neighbourhood.of(weights, weights[:0]).for_fields(layout.size)
        S, s = S[lists[0]], s[lists[0]]
    parts, present = schemes(step.inflation), jnp.ones(len(s), bool)
    inflater = Inflater(parts, layout, near, key)
    known: list[Any] = [None] * len(parts)
    for stored, i in zip(carries, step.carried, strict=True):
        start = parts[i].start(jnp.nan_to_num(prior), layout, key)
        known[i] = jnp.where(jnp.isnan(stored), start, stored)
    if step.solver is None:
        return inflater.before(prior, tuple(known), present), carries
    evidence = jnp.nan_to_num(prior), S.T, s, present
    analysed, following = inflater.after(analysed, tuple(known), evidence)
    return analysed, jnp.array([following[i] for i in step.carried]).reshape(carries.shape)


def carrying(inflation: Any, layout: Layout, members: int, key: Any) -> tuple[int, ...]:
    """The positions of the schemes that carry a number for each variable."""
    found, ensemble = [], jax.ShapeDtypeStruct((members, layout.size), layout.dtype)
    for position, part in enumerate(schemes(inflation)):
        carry = jax.eval_shape(lambda E, part=part: part.start(E, layout, key), ensemble)
        if getattr(carry, "shape", None) == (layout.size,):
            found.append(position)
        elif carry is not None:
            raise ValueError(
                f"{type(part).__name__} carries {carry}, but in an analysis by chunks an "
                "inflation may carry only None, or a number for each variable."
            )
    return tuple(found)


def for_all_variables(inflation: Any, names: list[str]) -> Any:
    """The inflation, with None for each variable that a dictionary leaves out."""

    def whole(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if not set(node) <= set(names):
            raise ValueError(
                f"inflation names {', '.join(map(str, node))}, but the analysed variables "
                f"are {', '.join(names)}."
            )
        return dict.fromkeys(names) | node

    return jax.tree.map(whole, inflation, is_leaf=lambda node: isinstance(node, dict))
