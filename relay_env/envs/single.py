"""The single Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from relay_env.channels.seeding import Episode, checked_seed, keys_of
from relay_env.config import Config
from relay_env.envs.rendering import RENDERERS, checked_mode
from relay_env.envs.scene import Scene
from relay_env.envs.spec import (
    Registered,
    config_of,
)
from relay_env.interface.outcome import as_info, blank_outcomes
from relay_env.scenarios import EPISODE_SLOTS, ConfigLike
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, Observation


class RelayEnv(Registered, gym.Env[Any, Any]):
    """The Gymnasium environment in which a scheduler picks one link of a relay network each slot.

    Z pairs of users (clusters) exchange packets through N relays with buffers. The action is
    `((level·2 + mode)·Z + cluster)·N + relay`. Mode 0 is the uplink (multiple access, MA), and mode
    1 the downlink (broadcast, BC). By default there is one power level. With `idle` or arrivals,
    one more action, the last, sends nothing. Any direct links and joint actions come before it.

    | Mode   | What happens                                                    | Needs          |
    |--------|-----------------------------------------------------------------|----------------|
    | 0 (MA) | Both users send M packets; the relay stores their XOR, a group  | room           |
    | 1 (BC) | The relay sends the oldest group; each user XORs it with its own| a stored group |

    The observation is a dict of the flat arrays `distance`, `buffer`, `age` and `action_mask`, with
    `csi_ma` and `csi_bc` (observation="csi"), `link_reward` ("features"), or both and more
    ("full").

    The reward is the per-hop reward that the field `reward` names, minus `delay_weight` for each
    stored group. A masked action idles the slot and earns less than any valid one.

    Episodes never terminate. The ids in `relay_env.SCENARIOS` truncate after 1,000 slots, and the
    end of a trace truncates too.

    Args:
        config: The network: a `Config`, an id, an environment or a mapping of fields. By default it
            is that of MWMaxLink-v0.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        fields: `Config` fields, such as `snr_db=8`. They override `config`.
    """

    metadata = {"render_modes": list(RENDERERS), "render_fps": 4}  # noqa: RUF012
    _delivered = 0, 0  # the packets and the wrong bits of this episode
    _generator: np.random.Generator | None = None  # `np_random`, as the last reset left it

    def __init__(
        self,
        config: ConfigLike | Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self._config = self._playing = config = config_of(config, fields)
        self.render_mode = checked_mode(render_mode)
        self.observation_space, self.action_space = self._spaces(config)
        self._outcome: Array | None = None
        self.run_on(self._simulator(config))

    def _simulator(self, config: Config) -> Simulator:
        return Simulator(config, 1)

    def run_on(self, simulator: Simulator) -> None:
        """Play on this simulator from now on, as `Trial` needs to measure the environment."""
        self.simulator = simulator

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Start the first episode of this seed. With None, start the next episode.
            options: `Config` fields, which hold from this episode on.

        Returns:
            The observation and `info`. That has the keys of a step's `info`, all zero, since
                recorders need the two alike.
        """
        with self.simulator.channels.keeping_trace():
            return self._reset(None if seed is None else checked_seed(seed), options)

    def _reset(self, seed: int | None, options: Any) -> tuple[Any, dict[str, Any]]:
        episode = self.simulator.episode
        self._take_options(options)
        if self._config is not self._playing:
            config, self._config = self._config, self._playing  # in case it cannot be built
            self.run_on(self._simulator(config))
            self._config = self._playing = config
        super().reset(seed=seed)
        is_assigned = self._np_random is not self._generator  # the user has set `np_random`
        if seed is None and episode is not None and not is_assigned:
            episode = episode._replace(number=episode.number + 1)
        else:
            if (seed := self.np_random_seed) < 0:  # the user has set a generator of unknown seed
                seed = int(self.np_random.integers(2**63))
            episode = Episode(keys_of([seed]), slots=EPISODE_SLOTS)
        self._outcome, self._delivered, self._generator = None, (0, 0), self._np_random
        return self._shown(self.simulator.reset(episode)), self._info(blank_outcomes(1))

    def _info(self, outcome: Array) -> dict[str, Any]:
        info = as_info(outcome)
        if added := self.simulator.info:  # the mechanisms' numbers, and any record of two hops
            info |= {key: each.item() if each.ndim == 1 else each[0] for key, each in added.items()}
        return info

    def _shown(self, batch: Observation) -> Any:
        """The observation of a batch of one, without the row axis."""
        for key, value in batch.items():
            batch[key] = value[0]
        return batch

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot, and return (observation, reward, terminated, truncated, info)."""
        batch, reward, self._outcome = self.simulator.step(action)
        info = self._info(self._outcome)
        if self.render_mode:  # for the picture's running BER
            packets, errors = self._delivered
            self._delivered = packets + info["packets"], errors + info["bit_errors"]
        return self._shown(batch), reward.item(), False, self.simulator.exhausted, info

    def action_masks(self) -> Array:
        """Return a boolean for each action, True where it is valid, as MaskablePPO asks."""
        return np.asarray(self.simulator.action_masks()[0])

    def render(self) -> Any:
        """Draw the network after the last slot, as text or as an RGB image."""
        if self.render_mode is None:
            return None
        return RENDERERS[self.render_mode](
            Scene.of(self.simulator, self._outcome, 0).with_errors(*self._delivered)
        )
