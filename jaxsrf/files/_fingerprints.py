"""Digests that tell whether a checkpoint was made with the same inputs."""

import collections
import dataclasses
import enum
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from .._compute.platforms import accelerator_bytes
from .._cycle.state import FilterState
from ._trees import is_key


def _digest(pieces: Iterator[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        if eqx.is_array(piece):
            array = np.asarray(jax.random.key_data(piece) if is_key(piece) else piece)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            digest.update(f"{piece};".encode())
    return digest.hexdigest()


def of_values(tree: Any) -> str:
    """A digest of a pytree's numbers, and of where they are in it."""

    def pieces() -> Iterator[Any]:
        for path, leaf in jax.tree.leaves_with_path(tree):
            if eqx.is_array_like(leaf):
                yield from (jax.tree_util.keystr(path), leaf)

    return _digest(pieces())


def of_fields(**fields: Any) -> str:
    """A digest of an object with these attributes, in this order."""
    return of_values(collections.namedtuple("Fields", fields)(**fields))


def of_state(state: FilterState) -> str:
    """A digest of a state before its first cycle, in the form that all versions share."""
    state = state._replace(status=dataclasses.replace(state.status, place=None))
    names = "ensemble", "time", "cycle", "forecasts", "key", "status", "inflation"
    strikes = np.zeros(0, np.int32) if state.strikes is None else state.strikes
    named = [
        state.ensemble,
        state.inflation,
        state.strikes,
        getattr(state.belief, "cause", None),
        getattr(state.belief, "place", None),
    ]
    known = set(map(id, jax.tree.leaves(named)))
    rest = [leaf for leaf in jax.tree.leaves(state.belief) if id(leaf) not in known]
    return of_fields(
        **{name: getattr(state, name) for name in names}, strikes=strikes, rest=rest
    )


def of_program(program: core.ClosedJaxpr) -> str:
    """A digest of a traced computation.

    It sees what a user's functions do, with the constants that they close over, and not
    what they are called or where they are in memory.
    """
    return _digest(_pieces(program))


@functools.cache
def of_libraries() -> str:
    """A digest of what shapes a traced computation, other than the user's own code."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = jax.__version__, eqx.__version__, diffrax.__version__
    return _digest(iter([*versions, accelerator_bytes(), *map(Path.read_bytes, sources)]))


def _pieces(part: Any) -> Iterator[Any]:
    if isinstance(part, core.ClosedJaxpr | core.Jaxpr):
        yield from (c for c in getattr(part, "consts", ()) if eqx.is_array_like(c))
        yield from _equations(part.jaxpr if isinstance(part, core.ClosedJaxpr) else part)
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _pieces(item)
    elif eqx.is_array_like(part) or isinstance(part, str | np.dtype | enum.Enum | None):
        yield part


def _equations(program: core.Jaxpr) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Any) -> Iterator[Any]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield np.asarray(atom.val)
            else:
                yield f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.str_short()}"

    yield from variables([*program.constvars, *program.invars])
    for equation in program.eqns:
        yield equation.primitive.name
        yield from variables([*equation.invars, *equation.outvars])
        for name, value in sorted(equation.params.items()):
            if name != "name":
                yield from _pieces(value)
    yield from variables(program.outvars)
