"""The library's public names and signatures, as lines of text, and when they still hold."""

import ast
import dataclasses
import functools
import inspect
import re
import typing

import jaxsrf as srf
from jaxsrf._cli.group import jaxsrf as command

_OPERATORS = {"__call__", "__getitem__"}
_MODULE = re.compile(r"^jaxsrf\.([a-z]+\.)?(?=[A-Z])")


def public_names(module=srf):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value)
        else:
            yield f"{module.__name__}.{name}", value


def current():
    """A line for each name, attribute and flag that a program may rely on."""
    exported = dict(public_names())
    lines = []
    for name, value in exported.items():
        lines.append(name + _signature(_constructor(value)))
        lines += _attributes(name, value)
    # Users do not build these, so only what they can read from one is promised.
    for result_type in sorted(_result_types(exported.values()), key=lambda t: t.__name__):
        lines += _attributes(result_type.__name__, result_type)
    for name, subcommand in command.commands.items():
        flags = (flag for p in subcommand.params for flag in (*p.opts, *p.secondary_opts))
        lines += [f"jaxsrf {name} {flag}" for flag in flags if flag.startswith("-")]
    return lines


def _members(cls):
    """Each public attribute by name. A field has no value."""
    fields = (
        [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    inherited = [x for base in (tuple, Warning) if issubclass(cls, base) for x in dir(base)]
    return {
        name: None if name in fields else getattr(cls, name)
        for name in sorted({*fields, *dir(cls)} - {*inherited})
        if not name.startswith("_") or name in _OPERATORS
    }


def _attributes(name, value):
    if inspect.isclass(value):
        if issubclass(value, tuple):
            yield f"{name} unpacks to {', '.join(value._fields)}"
        for member, attribute in _members(value).items():
            yield f"{name}.{member}{_signature(attribute)}"


def _result_types(exported):
    """The library's other classes that annotations say can reach a user's hands."""
    found, pending = set(), [*exported, *_hints(srf.AbstractTransform.__call__).values()]
    while pending:
        value = pending.pop()
        if typing.get_origin(value):
            pending += typing.get_args(value)
        elif isinstance(value, property | functools.cached_property):
            pending.append(getattr(value, "fget", None) or value.func)
        elif not (getattr(value, "__module__", None) or "").startswith("jaxsrf"):
            continue
        elif not inspect.isclass(value):
            pending.append(_hints(value).get("return"))
        elif value not in found:
            found.add(value)
            hints = _hints(value)
            pending += [hints.get(name, member) for name, member in _members(value).items()]
    found -= {value for value in exported if inspect.isclass(value)}
    return {cls for cls in found if not cls.__name__.startswith("Abstract")}


def _hints(value):
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return {}
    # The library imports matplotlib's types for the type checker alone.
    return typing.get_type_hints(value, localns={"Axes": object})


class _Named(str):
    __repr__ = str.__str__


def _constructor(value):
    if not inspect.isclass(value):
        return value
    if issubclass(value, Warning):
        return None
    return value.__new__ if issubclass(value, tuple) else value.__init__


def _signature(value):
    if not callable(value):
        return ""

    def shown(parameter):
        default = parameter.default
        if default is not parameter.empty and not isinstance(
            default, int | float | str | tuple | None
        ):
            default = _Named(getattr(default, "__name__", type(default).__name__))
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(
        inspect.Signature(list(map(shown, inspect.signature(value).parameters.values())))
    )


def broken(recorded, found):
    """Each recorded line that a program could no longer rely on."""
    signatures = dict(line.partition("(")[::2] for line in found)
    # A result type that is now exported has gained its module's name.
    signatures |= {_MODULE.sub("", name): text for name, text in signatures.items()}
    lines = []
    for line in recorded:
        name, _, old = line.partition("(")
        new = signatures.get(name)
        if new is None or (old and not (new and _binds(_parse(old), _parse(new)))):
            lines.append(line)
    return lines


class _Call(typing.NamedTuple):
    positional: list[str]
    keywords: set[str]
    #: Each argument's default as text, or None if it has none.
    defaults: dict[str, str | None]
    stars: set[str]


def _parse(signature):
    found = (
        ast.parse(f"def f({signature.replace('<lambda>', 'function')}: ...").body[0].args
    )
    positional = [a.arg for a in (*found.posonlyargs, *found.args)]
    names = positional + [a.arg for a in found.kwonlyargs]
    defaults = [None] * (len(positional) - len(found.defaults))
    defaults += [d and _literal(d) for d in (*found.defaults, *found.kw_defaults)]
    return _Call(
        positional,
        set(names[len(found.posonlyargs) :]),
        dict(zip(names, defaults, strict=True)),
        {star for star in ("vararg", "kwarg") if getattr(found, star)},
    )


def _literal(default):
    """A default's value. The name of a function or an object is no part of a call."""
    return "object" if isinstance(default, ast.Name) else ast.unparse(default)


def _binds(old, new):
    """Whether every call that the old signature took means the same to the new one."""
    # Further positional arguments would be taken from an old *args.
    kept = None if "vararg" in old.stars else len(old.positional)
    required = {name for name, default in new.defaults.items() if default is None}
    return (
        new.positional[:kept] == old.positional
        and old.keywords <= new.keywords
        and old.stars <= new.stars
        and required <= set(old.defaults)
        and all(
            default in (None, new.defaults[name]) for name, default in old.defaults.items()
        )
    )
