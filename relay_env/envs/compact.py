"""The environments of the `<Name>Compact-v0` ids."""

from typing import Any

import numpy as np

from relay_env.envs.compact_view import CompactView
from relay_env.envs.single import RelayEnv
from relay_env.envs.vector import RelayVectorEnv
from relay_env.network.simulator import Simulator, checked_actions
from relay_env.support.arrays import Array, IntArray

_NO_SLOT = {"physical_reward": 0.0, "link": 0, "redirected": False}


class CompactEnv(RelayEnv):
    """`RelayEnv` in a form that stock learners can learn. The network and the keywords are its.

    Action: `mode·Z + rank`. Rank 0 is the cluster with the mode's best valid link, and each cluster
    uses its best valid relay. A masked action takes its mode's best valid link, or else the other
    mode's, so no slot is idle.

    Observation: one flat `Box` of each rank's link figure and buffer state, and the backlog.

    Reward: the physical one, centred for each mode, scaled and softly limited. `info` also has
    `physical_reward`, the full action used as `link`, and `redirected`.
    """

    def _build(self) -> tuple[Any, Any]:
        self.view = CompactView(self.config)
        self.simulator = Simulator(self.view.config, 1, reads=self.view.reads)
        return self.view.spaces()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return self._shown(observation), info | _NO_SLOT

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.simulator.episode is None:
            raise RuntimeError("call reset() before step()")
        (action,) = checked_actions(np.ravel(action), 1, self._offer.links.size)
        link, valid = self._offer.links[0, action], self._offer.valid[0, action]
        observation, reward, terminated, truncated, info = super().step(link)
        info |= {"physical_reward": reward, "link": int(link), "redirected": not valid}
        scaled = float(self.view.reward(reward, info))
        return self._shown(observation), scaled, terminated, truncated, info

    def action_masks(self) -> Array:
        if self.simulator.episode is None:
            return np.ones(self.action_space.n, bool)  # type: ignore[attr-defined]
        return np.array(self._offer.valid[0])

    def _shown(self, observation: dict[str, Array]) -> Any:
        self._offer = self.view.offer({key: value[None] for key, value in observation.items()})
        return self._offer.observation[0]


class CompactVectorEnv(RelayVectorEnv):
    """`num_envs` copies of `CompactEnv` in one batch."""

    def _spaces(self) -> tuple[Any, Any]:
        self.view = CompactView(self.config)
        return self.view.spaces()

    def _simulator(self, rows: int) -> Simulator:
        return Simulator(self.view.config, rows, self._threads, self.view.reads)

    def _observe(self) -> Array:
        self._offer = self.view.offer(super()._observe())
        return self._offer.observation

    def _play(self, actions: IntArray) -> tuple[Array, Array, dict[str, Array]]:
        if not self._cohorts.started:
            raise RuntimeError("call reset() before step()")
        playing, taken = ~self._cohorts.ended(), (np.arange(self.num_envs), actions)
        links, valid = self._offer.links[taken], self._offer.valid[taken]
        reward, truncated, info = super()._play(links)
        info |= {"physical_reward": reward, "link": links * playing, "redirected": ~valid & playing}
        return np.where(playing, self.view.reward(reward, info), 0), truncated, info

    def _blank(self) -> dict[str, Array]:
        return super()._blank() | {k: np.full(self.num_envs, v) for k, v in _NO_SLOT.items()}

    def action_masks(self) -> Array:
        if not self._cohorts.started:
            return np.ones((self.num_envs, self.single_action_space.n), bool)  # type: ignore[attr-defined]
        return np.array(self._offer.valid)
