"""Users' own code, named as `module:attribute` so that a config stays plain text."""

import functools
import importlib
import re
from collections.abc import Iterable
from typing import Any

from relay_env.support.validation import choice

_REFERENCE = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def is_reference(name: object) -> bool:
    return isinstance(name, str) and _REFERENCE.fullmatch(name) is not None


def name_of(value: Any, built_in: Iterable[str]) -> str:
    """A built-in name, or `module:attribute` for text of that form, a function or a class."""
    if callable(value):
        value = f"{value.__module__}:{getattr(value, '__qualname__', '<object>')}"
        if not is_reference(value):
            raise ValueError("must be a function or class defined at the top level of a module")
    return value if is_reference(value) else choice("value", value, [*built_in])


def resolve(reference: str) -> Any:
    """Import what `module:attribute` names. This runs the module's code."""
    module, _, attribute = reference.partition(":")
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"cannot load {reference!r}: {error}") from error
