"""Learned schedulers. Everything here but `TrainSettings` needs the `train` extra."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from agents.settings import TrainSettings

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.dqn import MaskedDQN, SharedQPolicy
    from agents.ppo import SharedPolicy
    from agents.training import train
    from agents.vec_env import RelayVecEnv
    from agents.zips import load_zip

_MODULES = {
    "Agent": "agent",
    "load": "agent",
    "load_zip": "zips",
    "MaskedDQN": "dqn",
    "SharedQPolicy": "dqn",
    "SharedPolicy": "ppo",
    "train": "training",
    "RelayVecEnv": "vec_env",
}
__all__ = [
    "Agent",
    "MaskedDQN",
    "RelayVecEnv",
    "SharedPolicy",
    "SharedQPolicy",
    "TrainSettings",
    "load",
    "load_zip",
    "train",
]


def require_torch() -> None:
    """Say which extra to install, if it is missing."""
    for package in ("torch", "stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"):
        if importlib.util.find_spec(package) is None:
            raise ImportError(
                f"learned agents need {package}, from the `train` extra: "
                'run pip install ".[train]" in a clone of relay-env'
            )


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    require_torch()
    return getattr(importlib.import_module(f"agents.{_MODULES[name]}"), name)
