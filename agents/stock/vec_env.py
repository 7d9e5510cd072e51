"""A Stable-Baselines3 `VecEnv` over the native batch."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from agents.scaling import Scaling
from relay_env import Config
from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.envs.origin import changed_by, check_same_spaces, marked_spaces
from relay_env.network.observation import observation_space
from relay_env.network.simulator import Simulator
from relay_env.scenarios import EPISODE_SLOTS
from relay_env.support.arrays import Array, Observation
from relay_env.support.threads import thread_count

_CENTRING_STEPS = 200


def viewed_space(config: Config) -> spaces.Dict:
    """The space of a `view`'s observations: "features" without `distance`."""
    space = observation_space(config.replace(observation="features"))
    return spaces.Dict({key: part for key, part in space.items() if key != "distance"})


class RelayVecEnv(VecEnv):
    """`num_envs` networks on training's own random streams, which no evaluation meets.

    With `scaling`, rewards come scaled and centred; `info["episode"]` always has the physical
    return. `view` replaces each raw observation by one in `viewed_space`.
    """

    render_mode = None

    def __init__(
        self,
        config: Config,
        num_envs: int = 128,
        seed: int | None = None,
        scaling: Scaling | None = None,
        view: Callable[[Observation], Observation] | None = None,
        threads: int | None = None,
    ) -> None:
        self.config, self._scaling, self._view = config, scaling, view
        self._next, self._threads = config, thread_count(threads)
        self.simulator = Simulator(config, num_envs, self._threads, bits=False)
        super().__init__(
            self.simulator.rows, *marked_spaces(config, viewed_space(config) if view else None)
        )
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int]:
        """Takes effect at the next reset."""
        seed = secrets.randbits(32) if seed is None else checked_seed(seed)
        self._keys, self.next_episode = replica_keys(seed, self.num_envs), 0
        self._steps, self._mean = 0, 0.0
        return [seed] * self.num_envs

    def set_options(self, options: Any = None) -> None:
        """`Config` fields, for all rows from the next reset on."""
        if config := changed_by(options, self.config):
            check_same_spaces(marked_spaces(self.config), marked_spaces(config), options)
            self._next = config

    def reset(self) -> Observation:
        if self._next is not self.config:
            self.simulator = Simulator(self._next, self.num_envs, self._threads, bits=False)
            self.config = self._next
        episode = Episode(self._keys, Domain.TRAINING, self.next_episode, EPISODE_SLOTS)
        self.next_episode += 1
        self._returns = np.zeros(self.num_envs)
        return self._viewed(self.simulator.reset(episode))

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observation, Array, Array, list[dict[str, Any]]]:
        observation, rewards, outcome = self.simulator.step(self._actions)
        observation = self._viewed(observation)
        self._returns += rewards
        infos: list[dict[str, Any]] = [
            {"invalid_action": i} for i in outcome["invalid_action"].tolist()
        ]
        done = self.simulator.slot >= EPISODE_SLOTS or self.simulator.exhausted
        if done:
            for row, info in enumerate(infos):
                info["terminal_observation"] = {
                    key: value[row] for key, value in observation.items()
                }
                info["TimeLimit.truncated"] = True
                info["episode"] = {"r": float(self._returns[row]), "l": self.simulator.slot}
            observation = self.reset()
        rewards = self._centred(self._scaling.reward(rewards)) if self._scaling else rewards
        return observation, rewards.astype(np.float32), np.full(self.num_envs, done), infos

    def _centred(self, rewards: Array) -> Array:
        """Less their running mean, which a critic would have to learn times 1/(1 − γ)."""
        self._steps += 1
        self._mean += (rewards.mean() - self._mean) / min(self._steps, _CENTRING_STEPS)
        return np.asarray(rewards - self._mean)

    def action_masks(self) -> Array:
        return self.simulator.action_masks()

    def _viewed(self, observation: Observation) -> Observation:
        return self._view(observation) if self._view else observation

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the rows of RelayVecEnv offer action_masks, not {method_name}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(f"cannot set {attr_name}: the rows share one frozen config")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        # Episode statistics come as Monitor gives them, so evaluate_policy may rely on them.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""
