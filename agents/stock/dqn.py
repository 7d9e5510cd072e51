"""Stable-Baselines3's DQN with masking: in the greedy choice, in the target and while exploring."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import MultiInputPolicy
from torch import Tensor

from agents.stock.design import Designed
from agents.stock.network import SharedNetwork
from relay_env.network.observation import narrowed
from relay_env.support.arrays import Array


class SharedQNetwork(SharedNetwork):
    """Duelling action values. A masked action's is so low that no maximum takes it."""

    def forward(self, observation: Any) -> Tensor:
        ranking = self.rank(observation)
        return self.value(ranking) + self.preferences(ranking, soft=False)

    def _predict(self, observation: Any, deterministic: bool = True) -> Tensor:
        return self.preferences(self.rank(observation), soft=False).argmax(1)

    def set_training_mode(self, mode: bool) -> None:
        self.train(mode)


class SharedQPolicy(Designed, MultiInputPolicy):
    """`MaskedDQN(SharedQPolicy, env, policy_kwargs={"config": config})`, on "features"."""

    def make_q_net(self) -> Any:
        return SharedQNetwork(*self._design)


class MaskedDQN(DQN):
    """Explores among valid actions only, each environment tossing its own coin."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        observation = narrowed(observation, action_masks)
        actions, state = self.policy.predict(observation, state, episode_start, True)
        if deterministic:
            return actions, state
        return _explore(actions, observation["action_mask"], self.exploration_rate), state

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[Array, Array]:
        observation: Any = self._last_obs
        actions, _ = self.predict(observation)
        if self.num_timesteps < learning_starts:
            actions = _explore(actions, observation["action_mask"], 1.0)
        return actions, actions


def _explore(actions: Array, mask: Array, rate: float) -> Array:
    random_valid = ((1 + torch.rand(mask.shape).numpy()) * mask).argmax(axis=-1)
    return np.where(torch.rand(actions.shape).numpy() < rate, random_valid, actions)
