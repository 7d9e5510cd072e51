"""The native batched environment behind `gym.make_vec`."""

import numbers
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from relay_env.channels.seeding import Episode, checked_seed, keys_of
from relay_env.config import Config
from relay_env.envs.rendering import RENDERERS, Scene, checked_mode
from relay_env.envs.single import INFO_KEYS, RelayEnv
from relay_env.network.observation import observation_space
from relay_env.network.simulator import MAX_SLOTS, Simulator
from relay_env.scenarios import EPISODE_SLOTS
from relay_env.support.arrays import Array, Observation
from relay_env.support.threads import thread_count
from relay_env.support.validation import whole_number


class RelayVectorEnv(VectorEnv[Observation, Array, Array]):
    """`num_envs` copies of `RelayEnv` in one batch. Row i under seed s equals a single one's s + i.

    All rows truncate together, and the step after that resets them (Gymnasium's next-step mode).
    """

    metadata = {**RelayEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        config: Config | None = None,
        max_episode_steps: int = EPISODE_SLOTS,
        render_mode: str | None = None,
        threads: int | None = None,
        **fields: Any,
    ) -> None:
        self.config = config.replace(**fields) if config else Config(**fields)
        self.render_mode = checked_mode(render_mode)
        self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1, MAX_SLOTS)
        self.simulator = Simulator(self.config, num_envs, thread_count(threads))
        self.num_envs = self.simulator.rows
        self.single_observation_space = observation_space(self.config)
        self.single_action_space = spaces.Discrete(2 * self.config.links)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._outcome: Array | None = None
        self._truncated = False

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start every row: from `seed + row`, from a list of seeds, or on its next episode."""
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("reset_mask: the rows share one clock, so they reset together")
        episode = self.simulator.episode
        if seed is None and episode is not None:
            episode = episode._replace(number=episode.number + 1)
        else:
            seeds: Any = secrets.randbits(63) if seed is None else seed
            if isinstance(seeds, numbers.Number):
                super().reset(seed=checked_seed(seeds))
                seeds = [checked_seed(seeds) + row for row in range(self.num_envs)]
            episode = Episode(keys_of(seeds), slots=EPISODE_SLOTS)
        observation = self.simulator.reset(episode)
        self._outcome, self._truncated = None, False
        return observation, {}

    def step(self, actions: Array) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        """Play one slot in every row."""
        reward: Array
        if self._truncated:
            (observation, info), reward = self.reset(), np.zeros(self.num_envs)
        else:
            observation, reward, outcome = self.simulator.step(actions)
            self._outcome = outcome
            self._truncated = (
                self.simulator.slot >= self.max_episode_steps or self.simulator.exhausted
            )
            info = {key: outcome[key] for key in INFO_KEYS}
            present = np.ones((len(INFO_KEYS), self.num_envs), bool)
            info.update(zip((f"_{key}" for key in INFO_KEYS), present, strict=True))
        terminated = np.zeros(self.num_envs, bool)
        return observation, reward, terminated, np.full(self.num_envs, self._truncated), info

    def action_masks(self) -> Array:
        """[row, action]: True for each valid action."""
        return self.simulator.action_masks()

    def render(self) -> tuple[Any, ...] | None:
        """One frame for each row."""
        if self.render_mode is None:
            return None
        scenes = (Scene.of(self.simulator, self._outcome, row) for row in range(self.num_envs))
        return tuple(map(RENDERERS[self.render_mode], scenes))
