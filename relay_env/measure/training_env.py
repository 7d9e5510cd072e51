"""What stood between a Stable-Baselines3 model and the network in training, as far as it shows.

Nothing here imports Stable-Baselines3: its classes are known by their names and attributes.
"""

import re
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from relay_env.config import Config
from relay_env.link import phy
from relay_env.network.draws.sampling import independent_slots
from relay_env.network.observation import channel_views
from relay_env.support.arrays import Observation

# Wrappers that change neither what a policy sees nor what its actions mean.
_HARMLESS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "Autoreset", "NormalizeReward", "TransformReward"),
    *("ClipReward", "ActionMasker", "DataCollector", "VecMonitor", "VecCheckNan"),
    "VecVideoRecorder",
}
STAGES = "VecNormalize", "VecFrameStack"  # those that `evaluate` finds and applies itself


def is_model(policy: Any) -> bool:
    return hasattr(policy, "get_vec_normalize_env") or hasattr(policy, "obs_to_tensor")


def is_a(thing: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(thing).__mro__)


def layers_of(env: Any) -> Iterator[Any]:
    """The wrappers around the first environment of a VecEnv, or around one, outermost first."""
    while "venv" in vars(env):
        yield env
        env = env.venv
    env = env.envs[0] if "envs" in vars(env) else env
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def training_layers(model: Any) -> list[Any]:
    env = getattr(model, "env", None)
    layers = list(layers_of(env)) if env is not None else []
    normaliser = getattr(model, "_vec_normalize_env", None)
    if normaliser is not None and not any(layer is normaliser for layer in layers):
        layers.insert(0, normaliser)
    return layers


def stages_of(model: Any) -> list[Any]:
    """Innermost first."""
    return [x for x in training_layers(model)[::-1] if any(is_a(x, name) for name in STAGES)]


def telling_names(layers: list[Any]) -> list[str]:
    """The wrappers that may change observations or actions, other than the `STAGES`."""
    return [
        type(layer).__name__
        for layer in layers
        if type(layer).__name__ not in _HARMLESS
        and not isinstance(layer, gym.RewardWrapper)
        and not any(is_a(layer, name) for name in STAGES)
    ] + [
        "ActionMasker, with a mask of its own"
        for layer in layers
        if is_a(layer, "ActionMasker")
        and not np.array_equal(layer.action_masks(), layer.unwrapped.action_masks())
    ]


def training_wrappers(model: Any) -> list[str]:
    """`telling_names` of the model's environment, in this process or in its workers."""
    names = telling_names(training_layers(model))
    inner = getattr(getattr(model, "env", None), "unwrapped", None)
    if is_a(inner, "SubprocVecEnv") and not getattr(inner, "closed", True):
        (text,) = getattr(inner, "env_method")("__str__", indices=[0])  # noqa: B009
        names += [name for name in re.findall(r"<(\w+)", text)[:-2] if name not in _HARMLESS]
    return names


def lost_its_statistics(model: Any) -> bool:
    """Whether it learned under a VecNormalize that it no longer has.

    On-policy models keep an original observation only then. Off-policy ones always keep one.
    """
    if any(is_a(stage, "VecNormalize") for stage in stages_of(model)):
        return False
    if hasattr(model, "replay_buffer"):
        last = getattr(model, "_last_obs", None)
        return last is not None and _first(last) not in model.observation_space
    return getattr(model, "_last_original_obs", None) is not None


def last_observation(model: Any) -> Any:
    """One that the model saw in training, if it still has one."""
    last = getattr(model, "_last_obs", None)
    return None if last is None else _first(last)


def _first(batch: Any) -> Any:
    return {key: value[0] for key, value in batch.items()} if isinstance(batch, dict) else batch[0]


def looks_untouched(config: Config, seen: Observation, config_is_sure: bool) -> bool:
    """Whether the network could have given this observation."""
    groups, ages = seen["buffer"] * config.depth, seen["age"].reshape(config.buffers, -1)
    mask = np.repeat([groups < config.depth - 0.5, groups > 0.5], config.links // config.buffers)
    if not (
        np.allclose(groups, (ages > 0).sum(axis=1), atol=1e-3)
        and (ages % 1 == 0).all()
        and (seen["distance"] >= 0).all()
        and np.array_equal(seen["action_mask"][: len(mask)], mask)
    ):
        return False
    if not config_is_sure or config.trace is not None:
        return True
    if "csi_ma" in seen:
        distances = phy.min_distance(channel_views(seen, config).ma, config.modulation).ravel()
        if not np.allclose(distances, seen["distance"][: config.links], rtol=0.01, atol=1e-4):
            return False
    usual = _typical(config, next(independent_slots(config, None)))
    own = _typical(config, seen)
    return all(usual[key].min() / 2 <= own[key] <= usual[key].max() * 2 for key in own)


def _typical(config: Config, observation: Observation) -> Observation:
    """Positive figures that vary little from one observation to the next."""
    figures = {"distance": observation["distance"]}
    if "link_reward" in observation and config.reward == "sum_rate":
        figures["rate"] = observation["link_reward"]
    if "link_reward" in observation and config.reward in ("ber", "pep"):
        nearest = phy.pairwise_error(observation["distance"], config.energy_per_antenna)
        figures["error"] = (1e-20 - observation["link_reward"]) / (1e-20 + nearest)
    return {key: np.median(values, axis=-1) for key, values in figures.items()}
