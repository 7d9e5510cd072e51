"""Stable-Baselines3's DQN with masking: in the greedy choice, in the target and while exploring."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import MultiInputPolicy
from torch import Tensor

from agents.stock.design import Designed
from agents.stock.guards import LAYER_OPTIONS, check_step, refuse_normalised
from agents.stock.network import SharedNetwork
from relay_env.network.observation import narrowed
from relay_env.support.arrays import Array


class SharedQNetwork(SharedNetwork):
    """Duelling action values. A masked action's is so low that no maximum takes it."""

    def forward(self, observation: Any) -> Tensor:
        ranking = self.rank(observation)
        return self.value(ranking) + self.preferences(ranking, soft=False)

    def _predict(self, observation: Any, deterministic: bool = True) -> Tensor:
        refuse_normalised("SharedQPolicy", observation)
        return self.preferences(self.rank(observation), soft=False).argmax(1)

    def set_training_mode(self, mode: bool) -> None:
        self.train(mode)


class SharedQPolicy(Designed, MultiInputPolicy):
    """A policy for `MaskedDQN` whose duelling Q-network shares its weights over links and buffers.

    It needs `observation="features"`. Pass the class, as in
    `MaskedDQN(SharedQPolicy, env, policy_kwargs={"config": config})`.

    Args:
        args: The positional arguments of the base policy, which the algorithm gives.
        config: The network: a `Config`, an id or an environment.
        scaling: The scales of the link features. By default they are measured on the network.
        width: The size of the hidden layers.
        kwargs: Further keywords of the base policy.
    """

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.optimizer.register_step_post_hook(check_step)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        given = super()._get_constructor_parameters()
        return {name: value for name, value in given.items() if name not in LAYER_OPTIONS}

    def make_q_net(self) -> Any:
        """Build a Q-network in which no maximum takes a masked action."""
        return SharedQNetwork(*self._design).float()


class MaskedDQN(DQN):
    """Stable-Baselines3's DQN, with exploration among the valid actions only.

    It takes the arguments of `DQN`, and reads the mask from the observation's `action_mask`. Each
    environment of a batch decides on its own whether to explore. With `SharedQPolicy`, the greedy
    choice and the target are masked too.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        """Return (action, state) for one observation, or (actions, state) for a batch.

        Args:
            observation: A dict observation, or a batch with each key as [environment, value].
            state: It is passed on to the policy, as in Stable-Baselines3.
            episode_start: It is passed on to the policy, as in Stable-Baselines3.
            deterministic: With False, a random valid action is taken with probability
                `exploration_rate`.
            action_masks: Booleans shaped like `action_mask`, where False rules out further actions.
        """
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
    random_valid = ((1 + torch.rand(mask.shape, device="cpu").numpy()) * mask).argmax(axis=-1)
    return np.where(torch.rand(actions.shape, device="cpu").numpy() < rate, random_valid, actions)
