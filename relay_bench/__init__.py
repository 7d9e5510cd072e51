"""The benchmark, and the `relay-bench` command: comparisons, training, sweeps and plots."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_bench.commands.benchmarking import benchmark
    from relay_bench.figures.curves import plot
    from relay_bench.figures.learning import plot_learning
    from relay_bench.suite.scores import Run, Scores
    from relay_bench.suite.tasks import SUITE, Task

__all__ = ["SUITE", "Run", "Scores", "Task", "benchmark", "plot", "plot_learning"]
_MODULES = {
    "SUITE": "suite.tasks",
    "Run": "suite.scores",
    "Scores": "suite.scores",
    "Task": "suite.tasks",
    "benchmark": "commands.benchmarking",
    "plot": "figures.curves",
    "plot_learning": "figures.learning",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relay_bench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"relay_bench.{_MODULES[name]}"), name)
