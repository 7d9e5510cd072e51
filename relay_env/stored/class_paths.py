"""Where the classes that stored pickles name are today.

A pickle names a class by its module, and `pickle.load` imports that module. So each old module is
there with these classes and nothing else.
"""

import pkgutil
import sys
from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Any

# A notebook's mechanism or reward is pickled by value, and names the public classes that it uses.
CLASS_PATHS = {
    "relay_env.intervals:Estimate": "relay_env:Estimate",
    "relay_env.network.batch:Batch": "relay_env:Batch",
    "relay_env.network.hooks.batch:Batch": "relay_env:Batch",
    "relay_env.network.mechanism:Assumption": "relay_env:Assumption",
    "relay_env.network.mechanism:Mechanism": "relay_env:Mechanism",
    "relay_env.network.rewards:Reward": "relay_env:Reward",
    "relay_env.result:ClusterResult": "relay_env.measure.result:ClusterResult",
    "relay_env.result:Result": "relay_env:Result",
    "relay_env.rewards:Reward": "relay_env:Reward",
    "relay_env.study.comparison:Comparison": "relay_env:Comparison",
    "relay_env.study.seeds:Method": "relay_env.measure.seeds:SeedGroup",
    "relay_env.study.seeds:SeedGroup": "relay_env.measure.seeds:SeedGroup",
}


def let_pickles_find(class_paths: Mapping[str, str]) -> None:
    """Make each old `module:name` give today's class, which is imported when it is asked for."""

    def find(module: str, name: str) -> Any:
        if f"{module}:{name}" not in class_paths:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(class_paths[f"{module}:{name}"])

    for module in {path.partition(":")[0] for path in class_paths}:
        vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = partial(
            find, module
        )
