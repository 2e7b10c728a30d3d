"""The one digest, which tells whether two jobs or two experiments are the same."""

import argparse
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import sys
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from .random import is_key

_PLAIN = str, bytes, enum.Enum, np.dtype, range, slice, type(None)
_OURS = __name__.partition(".")[0]
_LAST_READ: weakref.WeakKeyDictionary[FunctionType, str | None] = (
    weakref.WeakKeyDictionary()
)


def digest(value: Any, code: bool = False) -> str | None:
    """A digest of classes, options, numbers and traced programs. None if any is a tracer.

    With `code`, it also takes in each function's bytecode and all that the function reads.
    Numbers count by their values, whatever their types.
    """
    found = hashlib.sha256()
    for node in reachable(value, code):
        if isinstance(node, jax.core.Tracer):
            return None
        if eqx.is_array_like(node) and not isinstance(node, enum.Enum):
            array = np.asarray(jax.random.key_data(node) if is_key(node) else node)
            kind = {"c": complex, "U": str}.get(array.dtype.kind, float)
            is_number = array.dtype.kind not in "OSTMm"
            found.update(repr(array.shape).encode())
            found.update(
                array.astype(kind).tobytes() if is_number else b"%a" % array.tolist()
            )
        elif isinstance(node, _PLAIN):
            found.update(f"{node!r};".encode())
        elif not inspect.isroutine(node):
            found.update(f"{type(node).__name__}(".encode())
    return found.hexdigest()


def reachable(value: Any, code: bool = True) -> Iterator[Any]:
    """The value and all that it holds. With `code`, also all that its functions read."""
    pending: list[tuple[Any, bool]] = [(value, code)]
    opened: dict[int, Any] = {}
    while pending:
        node, code = pending.pop()
        if isinstance(node, _Callback):
            node, code = node.function, True
        yield node
        # Only code can lead round in a circle. Sharing a part must change nothing else.
        if code and not isinstance(node, tuple | eqx.Module):
            if id(node) in opened:
                continue
            opened[id(node)] = node
        pending += [(part, code) for part in reversed(_parts(node, code))]


class _Callback(NamedTuple):
    """A function that a traced program calls, and that only its code can describe."""

    function: Any


def _parts(node: Any, code: bool) -> list[Any]:
    if eqx.is_array_like(node) or isinstance(node, _PLAIN):
        return []
    if isinstance(node, core.ClosedJaxpr | core.Jaxpr):
        return list(_of_program(node))
    if isinstance(node, Mapping):
        return [len(node), *sorted(node.items(), key=lambda item: str(item[0]))]
    if isinstance(node, list | tuple):
        return [len(node), *node]
    if isinstance(node, set | frozenset):
        return sorted(node, key=str)
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if isinstance(node, type):
        return [node.__name__, *(_of_class(node) if code else ())]
    own = [type(node)] if code and _is_users(type(node).__module__) else []
    if dataclasses.is_dataclass(node):
        # A field that is None or derived is left out, so that adding one changes no digest.
        names = [field.name for field in dataclasses.fields(node) if field.compare]
        fields = {name: getattr(node, name, None) for name in names}
        return [{name: x for name, x in fields.items() if x is not None}, *own]
    if not jax.tree_util.all_leaves([node]):
        return [*jax.tree.leaves(node), *own]
    return _of_object(node, own) if code else []


def _of_object(node: Any, own: list[type]) -> list[Any]:
    """What a function, or an object that is no pytree, is made of."""
    if isinstance(node, FunctionType):
        return _of_function(node)
    if isinstance(node, CodeType):
        return [node.co_code, node.co_names, node.co_consts]
    if inspect.ismethod(node):
        return [node.__func__, node.__self__]
    if inspect.ismodule(node):
        return [node.__name__]
    if hasattr(type(node), "__array__"):  # such as a column of pandas
        return [np.asarray(node)]
    if own or isinstance(node, SimpleNamespace | argparse.Namespace):
        return [getattr(node, "__dict__", None), *own]
    return [getattr(node, name, None) for name in ("__wrapped__", "fget", "__name__")]


def _of_function(function: FunctionType) -> list[Any]:
    if (function.__module__ or "").startswith("equinox._errors"):
        return []  # it holds the line that it was called from
    closed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is not yet assigned
            closed.append(cell.cell_contents)
    if not _is_users(function.__module__):
        return [function.__name__, closed]
    codes = [x for x in reachable(function.__code__) if isinstance(x, CodeType)]
    names = sorted({name for each in codes for name in each.co_names})
    read = _globals_read(function)
    for module in filter(inspect.ismodule, [*read, *closed]):
        if _is_users(module.__name__):
            read += [vars(module)[name] for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closed, read]


def _globals_read(function: FunctionType) -> list[Any]:
    names = _global_names(function.__code__)
    return [function.__globals__[name] for name in names if name in function.__globals__]


@functools.lru_cache(1024)
def _global_names(code: CodeType) -> list[str]:
    codes = [x for x in reachable(code) if isinstance(x, CodeType)]
    steps = (step for each in codes for step in dis.get_instructions(each))
    return sorted({x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def forget_stale_programs(value: Any) -> None:
    """Empty JAX's caches if they may hold earlier values of what its functions read.

    JAX knows a function by its identity, and would run what it traced before the change.
    """
    is_stale = False
    for node in reachable(value):
        if isinstance(node, FunctionType) and _is_users(node.__module__):
            now, read = digest(node, code=True), _globals_read(node)
            has_data = not all(
                callable(x) or (inspect.ismodule(x) and not _is_users(x.__name__))
                for x in read
            )
            is_stale |= _LAST_READ.get(node, None if has_data else now) != now
            _LAST_READ[node] = now
    if is_stale:
        jax.clear_caches()


def _of_class(kind: type) -> list[Any]:
    """The methods and constants that its user wrote."""
    bases = [base for base in kind.__mro__ if _is_users(base.__module__)]
    return [
        getattr(value, "fn", value)  # equinox wraps each method
        for base in bases
        for name, value in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc"))
    ]


@functools.cache
def _is_users(module: str | None) -> bool:
    """Whether a module is neither installed, nor Python's own, nor part of this library."""
    package = (module or "").partition(".")[0]
    if package == _OURS or package in sys.stdlib_module_names:
        return False
    path = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    return {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _of_program(program: Any) -> Iterator[Any]:
    """What a traced computation does, and not its name or its place in memory."""
    yield from (x for x in getattr(program, "consts", ()) if eqx.is_array_like(x))
    program = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    numbers: dict[Any, int] = {}

    def variables(*atoms: Any) -> Iterator[Any]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield np.asarray(atom.val)
            else:
                yield f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.str_short()}"

    def options(value: Any) -> Iterator[Any]:
        if isinstance(value, list | tuple):
            yield from (option for item in value for option in options(item))
        elif eqx.is_array_like(value) or isinstance(
            value, (core.ClosedJaxpr, core.Jaxpr, *_PLAIN)
        ):
            yield value

    yield from variables(*program.constvars, *program.invars)
    for equation in program.eqns:
        yield equation.primitive.name
        yield from variables(*equation.invars, *equation.outvars)
        for name, value in sorted(equation.params.items()):
            if name == "callback" and equation.outvars:
                yield _Callback(value)
            elif name != "name":
                yield from options(value)
    yield from variables(*program.outvars)
