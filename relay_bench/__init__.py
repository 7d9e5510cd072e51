"""The `relay-bench` command: comparisons, training, sweeps, figures and reports."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_bench.figures.curves import plot
    from relay_bench.figures.learning import plot_learning

__all__ = ["plot", "plot_learning"]
_PLOTS = {"plot": "curves", "plot_learning": "learning"}

_ROOMS = {
    "commands": "comparison leaderboard paper trace_report training",
    "figures": "plotting report slopes",
    "sweeps": "cluster isolation jobs plan remote runners store sweep_file sweeping",
}
_HOMES = {f"{__name__}.{name}": room for room, names in _ROOMS.items() for name in names.split()}
_MOVED = {old: old.replace(".", f".{room}.") for old, room in _HOMES.items()}
_MOVED["relay_bench.figures.look"] = "relay_bench.figures.plot_style"


class _OldNames:
    """Finds the modules of earlier releases. Importing `relay_env` for that would slow `--help`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        sys.modules[old] = importlib.import_module(_MOVED[old])


sys.meta_path.append(_OldNames())


def __getattr__(name: str) -> Any:
    if name not in _PLOTS:
        raise AttributeError(f"module 'relay_bench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"relay_bench.figures.{_PLOTS[name]}"), name)
