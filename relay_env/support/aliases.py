"""Lets a module be imported by a name that it once had."""

import importlib
import sys
from types import ModuleType
from typing import Any


def alias(old: str, *homes: str) -> None:
    """Make `old` the one module in `homes`, or else a module that looks names up in them all."""
    modules = [importlib.import_module(home) for home in homes]

    def find(name: str) -> Any:
        for module in modules:
            if not name.startswith("__") and hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    if old not in sys.modules and len(modules) == 1:
        sys.modules[old] = modules[0]
    else:
        vars(sys.modules.setdefault(old, ModuleType(old)))["__getattr__"] = find
    parent, _, child = old.rpartition(".")
    setattr(sys.modules[parent], child, sys.modules[old])
