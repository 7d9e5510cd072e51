"""`ScaleReward`: rewards of order 1, where the physical ones can be 1e-7."""

from typing import Any

import gymnasium as gym
import numpy as np

from relay_env.envs.compact_view import CompactView
from relay_env.sampling.reward_scale import RewardScale
from relay_env.scenarios import attribute_of_each, core_config
from relay_env.support.arrays import Array
from relay_env.wrappers.per_link import vector_action_masks


def _scale_for(env: Any) -> RewardScale:
    if any(isinstance(view, CompactView) for view in attribute_of_each(env, "view")):
        raise ValueError("ScaleReward is for the full view: a compact id's rewards are scaled")
    return RewardScale.of(core_config(env))


class ScaleReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Rewards as (reward − centre) / unit, with the original in `info["physical_reward"]`.

    `scale.centre` and `scale.unit` are the mean and the standard deviation of the reward under the
    policy that takes the strongest valid link, at the default power. They are fixed when the
    wrapper is made. Beyond ±10 the result grows logarithmically, so a very bad link or a masked
    action still ranks lowest but does not swamp a critic.

    Args:
        env: An environment without a compact view, since that scales its own rewards. For a vector
            environment, the result is a `VectorScaleReward`.

    Examples:
        >>> from relay_env.wrappers import ScaleReward
        >>> env = ScaleReward(gym.make("MWMaxLink-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> action = observation["action_mask"].argmax()
        >>> observation, reward, terminated, truncated, info = env.step(action)
        >>> physical = info["physical_reward"]
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorScaleReward(env)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.scale = _scale_for(env)

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, and add a `physical_reward` of 0 to `info`."""
        observation, info = self.env.reset(**options)
        return observation, info | {"physical_reward": 0.0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot, and return the scaled reward. `info` has the `physical_reward`."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | {"physical_reward": reward}
        return observation, float(self.scale.reward(reward)), terminated, truncated, info

    def action_masks(self) -> Array:
        """Return a boolean for each action, which is True where the action is valid."""
        return np.asarray(self.env.get_wrapper_attr("action_masks")())


class VectorScaleReward(gym.vector.VectorWrapper):
    """A vector environment's rewards, scaled to order 1 as `ScaleReward` scales them.

    The originals are in `info["physical_reward"]`. A step that only resets keeps its reward of 0.

    Args:
        env: A vector environment without a compact view, since that scales its own rewards.
    """

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self.scale = _scale_for(env)
        mode = env.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
        self._resets_in_next_step = mode == gym.vector.AutoresetMode.NEXT_STEP
        self._only_resets = np.zeros(env.num_envs, bool)

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environments, with the `seed` and `options` of the wrapped one's `reset`."""
        chosen = (options.get("options") or {}).get("reset_mask", True)
        observations, info = self.env.reset(**options)
        self._only_resets = self._only_resets & np.logical_not(chosen)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot in every environment, and return the scaled rewards."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        scaled = np.where(self._only_resets, 0.0, self.scale.reward(rewards))
        self._only_resets = (terminated | truncated) & self._resets_in_next_step
        info = info | {"physical_reward": rewards, "_physical_reward": np.ones(len(scaled), bool)}
        return observations, scaled, terminated, truncated, info

    def action_masks(self) -> Array:
        """Return booleans [environment, action], which are True where the action is valid."""
        return vector_action_masks(self.env)
