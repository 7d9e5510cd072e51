"""The values that a user's code reads from outside itself, so that no cache outlives them."""

import sys
import sysconfig
import types
import zlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

_OURS = "relay_env", "baselines", "agents", "relay_bench"
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = bool, int, float, complex, str, bytes, type(None), np.generic


def names_in(code: types.CodeType) -> set[str]:
    """The globals and the attributes that a function names, in its inner functions too."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(names_in, inner))


def functions_of(kind: type) -> Iterator[types.FunctionType]:
    """The methods and the properties' getters of a class, with those that it inherits."""
    for owner in kind.__mro__:
        for member in vars(owner).values():
            member = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if isinstance(member, types.FunctionType):
                yield member


def snapshot(thing: Any, seen: set[int] | None = None) -> Hashable:
    """A value that changes whenever `thing` does, or anything that its code reads.

    It follows containers, attributes, closures and globals, and stops at installed libraries.
    """
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, np.ndarray):
        return thing.shape, zlib.crc32(thing.tobytes())
    seen = set() if seen is None else seen
    if id(thing) in seen:
        return None
    seen.add(id(thing))
    return tuple(snapshot(part, seen) for part in _parts(thing))


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, Mapping):
        return [*thing.keys(), *thing.values()]
    if isinstance(thing, list | tuple | set | frozenset):
        return [*thing]
    if isinstance(thing, types.FunctionType):
        if hasattr(thing, "__wrapped__"):
            return [thing.__wrapped__]
        return _read_by(thing) if is_users(thing.__module__) else []
    if isinstance(thing, type):
        owners = [owner for owner in thing.__mro__ if is_users(owner.__module__)]
        members = (item for owner in owners for item in vars(owner).items())
        values = [value for name, value in members if not name.startswith("__")]
        return [*values, *functions_of(thing)] if owners else []
    if isinstance(thing, types.SimpleNamespace) or is_users(type(thing).__module__):
        return [type(thing), *getattr(thing, "__dict__", {}).values()]
    return []


def _read_by(function: types.FunctionType) -> list[Any]:
    names = sorted(names_in(function.__code__))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [value for value in values if isinstance(value, types.ModuleType)]:
        if is_users(module.__name__):
            values += [vars(module)[name] for name in names if name in vars(module)]
    return [hash(function.__code__), function.__defaults__, *values]


def is_users(module: str | None) -> bool:
    """Whether the module of that name is neither ours nor installed."""
    package = str(module).partition(".")[0]
    if package in _OURS or package in sys.stdlib_module_names:
        return False
    return not str(getattr(sys.modules.get(package), "__file__", "")).startswith(_INSTALLED)
