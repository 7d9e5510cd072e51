"""The `relay-bench` command: comparisons, training, sweeps, figures and reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_bench.figures.curves import plot
    from relay_bench.figures.learning import plot_learning

__all__ = ["plot", "plot_learning"]
_PLOTS = {"plot": "curves", "plot_learning": "learning"}


def __getattr__(name: str) -> Any:
    if name not in _PLOTS:
        raise AttributeError(f"module 'relay_bench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"relay_bench.figures.{_PLOTS[name]}"), name)
