"""Users' own code, named as `module:attribute` so that a config stays plain text."""

import ast
import contextlib
import pickle
import pkgutil
import re
import sys
from collections.abc import Iterable
from typing import Any, Self

import cloudpickle
import numpy as np

from relay_env.support.tables import MECHANISMS
from relay_env.support.validation import choice, unknown

_REFERENCE = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


class Bound(str):
    """A name that keeps the object it stood for, whatever a notebook defines under it later."""

    target: Any

    def __new__(cls, name: str, target: Any) -> Self:
        bound = super().__new__(cls, name)
        bound.target = target
        return bound

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process can import a module's code, but a notebook's must travel by value."""
        if not self.startswith("__main__:") and _imported(self) is self.target:
            return str, (str(self),)
        return _rebound, (str(self), cloudpickle.dumps(self.target))


def _rebound(name: str, pickled: bytes) -> Bound:
    """Called by a pickle that is being opened already."""
    return Bound(name, pickle.loads(pickled))


def _imported(reference: str) -> Any:
    """What the name stands for now, if its module is loaded."""
    with contextlib.suppress(ValueError):
        return resolve(str(reference)) if reference.partition(":")[0] in sys.modules else None


def is_reference(name: object) -> bool:
    return isinstance(name, str) and _REFERENCE.fullmatch(name) is not None


def name_of(value: Any, built_in: Iterable[str]) -> str:
    """A built-in name, or `module:attribute` for text of that form, a function or a class."""
    if callable(value):
        name = f"{value.__module__}:{getattr(value, '__qualname__', '<object>')}"
        if not is_reference(name):
            raise ValueError("must be a function or class defined at the top level of a module")
        return Bound(name, value)
    if not is_reference(value):
        return choice("value", value, [*built_in])
    if type(value) is str and value.startswith("__main__:") and (now := _imported(value)):
        return Bound(value, now)
    return value  # type: ignore[no-any-return]


def resolve(reference: str) -> Any:
    """What `module:attribute` names. Importing it runs the module's code."""
    if isinstance(reference, Bound):
        return reference.target
    name = reference.partition("(")[0].strip()
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError) as error:
        cause = f"write module:name, as in {name.replace('.py:', ':')}" if ".py:" in name else error
        raise ValueError(f"cannot load {reference!r}: {cause}") from error


def keywords_of(call: str) -> dict[str, Any]:
    """Those of `module:Class(field=value, ...)`. Values are literals, and nothing is run."""
    try:
        tree: Any = ast.parse("f" + ("".join(call.partition("(")[1:]) or "()"), mode="eval").body
        if not tree.args and all(keyword.arg for keyword in tree.keywords):
            return {keyword.arg: ast.literal_eval(keyword.value) for keyword in tree.keywords}
    except (SyntaxError, ValueError, AttributeError, RecursionError):
        pass
    raise ValueError(f"{call}: write fields as name=value, with numbers, text or tuples as values")


def call_of(value: Any) -> str:
    """`module:Class(field=value, ...)`, for such text, a class, or an object made of its fields."""
    if isinstance(value, Bound):
        return value
    if isinstance(value, str):
        keywords_of(value := value.strip())
        name, bracket, rest = value.partition("(")
        if name.strip() in MECHANISMS:
            return f"relay_env.mechanisms:{name.strip()}{bracket}{rest}"
        if not is_reference(name):
            problem = unknown("built-in mechanism", name, MECHANISMS)
            raise ValueError(f"{problem}. One of your own must have the form module:name")
        return (
            Bound(value, now) if value[:9] == "__main__:" and (now := _imported(value)) else value
        )
    if not hasattr(value, "__dict__"):
        raise ValueError(f"needs a Mechanism or its module:name, not {value!r}")
    kind, fields = (value, {}) if isinstance(value, type) else (type(value), fields_of(value))
    listed = ", ".join(f"{name}={v!r}" for name, v in _plain(fields).items())
    keywords_of(call := name_of(kind, ()) + f"({listed})" * bool(listed))
    if MECHANISMS.get(kind.__name__) is kind:
        return "relay_env.mechanisms:" + call.partition(":")[2]
    return Bound(call, kind)


def short_name(call: str) -> str:
    """The name of the class alone: Battery, for "module:Battery(capacity=3)"."""
    return call.partition("(")[0].rpartition(":")[2].rpartition(".")[2]


def with_keyword(call: str, name: str, value: Any) -> str:
    """A mechanism's call as text, with one field set."""
    keywords = _plain(keywords_of(call) | {name: value})
    listed = ", ".join(f"{key}={each!r}" for key, each in keywords.items())
    keywords_of(changed := f"{call.partition('(')[0]}({listed})")
    return Bound(changed, call.target) if isinstance(call, Bound) else changed


def fields_of(instance: Any) -> dict[str, Any]:
    """Its attributes, as the keywords from which its class builds the same object again."""
    kind, fields = type(instance), vars(instance)
    try:
        rebuilt = _plain(vars(kind(**_plain(fields))))
    except (TypeError, ValueError):  # reported, with the cause, when it is built for a network
        return dict(fields)
    for name, value in _plain(fields).items():
        if repr(rebuilt.get(name)) != repr(value) and rebuilt.get(name) != value:
            raise ValueError(
                f"{kind.__name__} is built again from its attributes, and its __init__ turns "
                f"{name}={value!r} into {rebuilt.get(name)!r}. Keep the arguments as they are "
                "given, and convert them in a property or in reset()"
            )
    return dict(fields)


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: np.asarray(value).tolist() if hasattr(value, "dtype") else value
        for name, value in fields.items()
    }
