"""Learned schedulers. Everything here but `TrainSettings` needs the `train` extra."""

import getpass
import importlib
import importlib.util
import os
import sys
from typing import TYPE_CHECKING, Any

from agents.settings import TrainSettings
from relay_env.support.aliases import Moved
from relay_env.support.cache import cache_folder
from relay_env.support.progress import working

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.callback import LearningCurve
    from agents.stock.dqn import MaskedDQN, SharedQPolicy
    from agents.stock.link_policy import LinkPolicy
    from agents.stock.ppo import SharedPolicy
    from agents.stock.vec_env import RelayVecEnv, make_vec_env
    from agents.stock.zips import load_zip
    from agents.training import train

_MODULES = {
    "Agent": "agent",
    "load": "agent",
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

# The modules of earlier releases, which zips name too.
_STOCK = "dqn", "learners", "network", "ppo", "replay_files", "vec_env", "zips"
_MOVED = Moved({f"agents.{name}": f"agents.stock.{name}" for name in _STOCK})
_MOVED |= {f"agents.value_{n}": f"agents.value.{n}" for n in ("kernel", "learning", "network")}
_MOVED |= dict.fromkeys(["agents.link_model", "agents.stock.link_model"], "agents.csi.link_model")
sys.meta_path.append(_MOVED)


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
    with working("importing torch"):
        return getattr(importlib.import_module(f"agents.{_MODULES[name]}"), name)
