"""Lets modules and their names be imported as they once were called."""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def alias(old: str, *homes: str, renamed: Mapping[str, str] | None = None) -> None:
    """Make `old` the one module in `homes`, or else a module that looks names up in them all."""

    def find(name: str) -> Any:
        for module in map(importlib.import_module, () if name.startswith("__") else homes):
            for known in (name, (renamed or {}).get(name, name)):
                if known in vars(module):
                    return vars(module)[known]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    if old not in sys.modules and len(homes) == 1 and not renamed:
        sys.modules[old] = importlib.import_module(homes[0])
    else:
        vars(sys.modules.setdefault(old, ModuleType(old)))["__getattr__"] = find
    parent, _, child = old.rpartition(".")
    setattr(sys.modules[parent], child, sys.modules[old])


class Moved(dict[str, str]):
    """On `sys.meta_path`: old module names and their homes, which load only when asked for."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in self else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self[module.__name__])
