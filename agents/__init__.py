"""Learned schedulers. Everything here but `TrainSettings` needs the `train` extra."""

import getpass
import importlib
import importlib.util
import os
from typing import TYPE_CHECKING, Any

from agents.settings import TrainSettings
from agents.stored import CLASS_PATHS
from relay_env.stored.class_paths import let_pickles_find
from relay_env.support.cache import cache_folder

if TYPE_CHECKING:
    from agents.agent import Agent
    from agents.callback import LearningCurve
    from agents.loading import load
    from agents.stock.dqn import MaskedDQN, SharedQPolicy
    from agents.stock.link_policy import LinkPolicy
    from agents.stock.ppo import SharedPolicy
    from agents.stock.vec_env import RelayVecEnv, make_vec_env
    from agents.stock.zips import load_zip
    from agents.training import train

_MODULES = {
    "Agent": "agent",
    "load": "loading",
    "load_zip": "stock.zips",
    "LearningCurve": "callback",
    "MaskedDQN": "stock.dqn",
    "SharedQPolicy": "stock.dqn",
    "SharedPolicy": "stock.ppo",
    "LinkPolicy": "stock.link_policy",
    "make_vec_env": "stock.vec_env",
    "train": "training",
    "RelayVecEnv": "stock.vec_env",
}
__all__ = [
    "Agent",
    "LearningCurve",
    "LinkPolicy",
    "MaskedDQN",
    "RelayVecEnv",
    "SharedPolicy",
    "SharedQPolicy",
    "TrainSettings",
    "load",
    "load_zip",
    "make_vec_env",
    "train",
]

let_pickles_find(CLASS_PATHS)


def require_torch() -> None:
    """Say which extra to install if it is missing, and let torch run for a user without a name."""
    for package in ("torch", "stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"):
        if importlib.util.find_spec(package) is None:
            raise ImportError(
                f"learned agents need {package}, from the `train` extra: "
                'run pip install ".[train]" in a clone of relay-env'
            )
    try:
        getpass.getuser()
    except (KeyError, OSError, ImportError):  # torch's optimisers name a folder after the user
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(cache_folder() / "torch"))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    require_torch()
    return getattr(importlib.import_module(f"agents.{_MODULES[name]}"), name)
