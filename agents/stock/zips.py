"""Models that Stable-Baselines3 and sb3-contrib saved. Loading them unpickles them."""

import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.ars.policies import ARSPolicy
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.qrdqn.policies import QRDQNPolicy
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from agents.stock.dqn import MaskedDQN, SharedQPolicy
from agents.torch_modes import plain_torch
from relay_env import Policy
from relay_env.support.randomness import borrowed_generators

# A zip names its policy's class, not its algorithm. Where several share one, a setting tells.
_ALGORITHMS: list[tuple[type, str, Any]] = [
    (SharedQPolicy, "", MaskedDQN),
    (DQNPolicy, "", DQN),
    (QRDQNPolicy, "", QRDQN),
    (ARSPolicy, "", ARS),
    (MaskableActorCriticPolicy, "", MaskablePPO),
    (RecurrentActorCriticPolicy, "", RecurrentPPO),
    (ActorCriticPolicy, "cg_max_steps", TRPO),
    (ActorCriticPolicy, "clip_range", PPO),
    (ActorCriticPolicy, "", A2C),
]
# The buffers are for training only, and a default replay buffer would take gigabytes.
_SMALL: dict[str, Any] = {"buffer_size": 1, "n_envs": 1, "batch_size": 64}


def load_zip(
    path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | None = None
) -> Policy:
    """Load a model with discrete actions that Stable-Baselines3 or sb3-contrib saved.

    Loading unpickles the files, which can run any code, so load only what you trust. The algorithm
    is worked out from the file.

    Args:
        path: The model's .zip file.
        vecnormalize: The file that its `VecNormalize` saved, if it was trained with one.

    Returns:
        The model, on the CPU and ready for `relay_env.evaluate`. Its training buffers are shrunk.
    """
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is missing, cut off or no Stable-Baselines3 .zip")
    files = f"{path} and {vecnormalize}" if vecnormalize else path
    warnings.warn(
        f"unpickling {files}: a pickle can run code, so load only what you trust",
        stacklevel=2,
    )
    try:
        with borrowed_generators(), plain_torch():
            data = load_from_zip_file(Path(path), device="cpu")[0] or {}
            small = _SMALL | ({"n_steps": 64} if "gae_lambda" in data else {})
            small |= {"seed": None}  # or loading would seed the generators of every device
            model = _algorithm(data).load(Path(path), device="cpu", custom_objects=small)
            model.seed = data.get("seed")
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"cannot load {path} as a Stable-Baselines3 model: {error!r}") from error
    if vecnormalize:
        model._vec_normalize_env = _statistics(Path(vecnormalize), model)
    policy: Policy = model
    return policy


def _algorithm(data: dict[str, Any]) -> Any:
    for policy, setting, algorithm in _ALGORITHMS:
        if issubclass(data["policy_class"], policy) and (not setting or setting in data):
            return algorithm
    if not isinstance(data.get("action_space"), spaces.Discrete | spaces.MultiDiscrete):
        raise ValueError(f"{data['policy_class'].__name__} is no policy for discrete actions")
    # A library that is built on Stable-Baselines3 has been imported with its policy's class.
    found, waiting = [], [BaseAlgorithm]
    for kind in waiting:
        waiting += kind.__subclasses__()
        found += [kind] * (data["policy_class"] in vars(kind).get("policy_aliases", {}).values())
    if len(found) != 1:
        raise ValueError(
            f"the algorithm of {data['policy_class'].__name__} is unknown: call its own class's "
            ".load(path), and pass that model"
        )
    return found[0]


def _statistics(path: Path, model: Any) -> VecNormalize:
    try:
        found = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"vecnormalize: cannot load {path}: {error!r}") from error
    if not isinstance(found, VecNormalize):
        raise ValueError(f"vecnormalize: {path} was not written by VecNormalize.save")
    if found.observation_space != model.observation_space:
        raise ValueError(
            f"vecnormalize: {path} is for other observations than the model's. If a VecFrameStack "
            "came after it, build both in the function for wrap=, or use relay_env.Trial"
        )
    found.training = False
    return found
