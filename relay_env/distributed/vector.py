"""A batch of networks whose relays contend by timers. It needs no PettingZoo."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from relay_env.config import Config
from relay_env.distributed.contention import COLLISION, MINISLOTS, SILENCE, Contest
from relay_env.distributed.local_view import LocalView
from relay_env.envs.scene import Scene
from relay_env.envs.vector import RelayVectorEnv
from relay_env.simulator import MAX_ROWS, Simulator
from relay_env.support.arrays import Array, IntArray, Observation
from relay_env.support.validation import whole_number


class ParallelVectorEnv(RelayVectorEnv):
    """Many networks in one batch, each with an agent for every relay.

    It is a Gymnasium vector environment. Each key of the observation is [network, relay, value],
    and the actions are [network, relay]. A network's relays share one reward, so the rewards, the
    truncations and the entries of `info` are [network]. `relay_env.parallel_vector_env` builds it.
    """

    def __init__(self, *arguments: Any, minislots: int = MINISLOTS, **keywords: Any) -> None:
        self.minislots = minislots
        super().__init__(*arguments, **keywords)
        self.possible_agents = self.view.contention.agents
        self.single_state_space = self.view.state_space()
        self._last = Contest.none_yet(self.num_envs, self.config.relays)
        self._central: Observation = {}

    def _spaces(self, config: Config) -> tuple[Any, Any]:
        super()._spaces(config)  # which refuses what the central observation cannot show
        view = LocalView(config, self.minislots)
        actions = spaces.MultiDiscrete([view.contention.silence + 1] * config.relays)
        return batch_space(view.space(), config.relays), actions

    def _simulator(self, config: Config, rows: int) -> Simulator:
        self.view = LocalView(config, self.minislots)
        self.view.check_memory(whole_number("num_envs", rows, 1, MAX_ROWS))
        return super()._simulator(config, rows)

    def _observe(self) -> Observation:
        if (starting := self._groups.starting()).any():
            self._last = Contest(*(part.copy() for part in self._last))
            self._last.forget(starting)
        self._central = super()._observe()
        return self.view.local(self._central, self._last)

    def _checked(self, actions: Any) -> IntArray:
        return self.view.contention.checked(actions, self.num_envs)

    def _play(self, actions: IntArray) -> tuple[Array, Array, dict[str, Array]]:
        self._contended = actions.copy(), self._central["action_mask"]
        self._last = self.view.contention.resolve(*self._contended)
        collided = self._last.collided & ~self._groups.ended()
        reward, truncated, info = self._entries(self._groups.step(self._last.link, collided))
        return reward, truncated, info | {"collision": collided}

    def _blank(self) -> dict[str, Array]:
        return super()._blank() | {"collision": np.zeros(self.num_envs, bool)}

    def _scene(self, row: int) -> Scene:
        scene, kind = super()._scene(row), self._last.kind[row]
        if not (kind[SILENCE] or kind[COLLISION]):
            return scene
        actions, mask = (part[row] for part in self._contended)
        colliding = self.view.contention.earliest(actions, mask)
        return scene.without_a_winner(colliding)

    def action_masks(self) -> Array:
        """[network, relay, action]: True for each valid action."""
        return np.asarray(self.view.contention.masks(super().action_masks()) != 0)

    def state(self) -> Array:
        """[network, value]: all that a central scheduler would see, for a central critic."""
        if not self._groups.started:
            raise RuntimeError("call reset() before state()")
        return self.view.state(self._central, self._last)
