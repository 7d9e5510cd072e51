"""The environments of the `<Name>Compact-v0` and `-v1` ids."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.envs.compact_view import CompactView
from relay_env.envs.single import RelayEnv
from relay_env.envs.vector import RelayVectorEnv
from relay_env.network.actions import INTEGERS, checked_actions
from relay_env.simulator import CUT_SHORT, Simulator
from relay_env.support.arrays import Array, IntArray, Observation

_NO_SLOT = {"physical_reward": 0.0, "link": 0, "redirected": False}


class _Viewed:
    def __init__(
        self,
        *arguments: Any,
        view_version: int = 0,
        scales: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        self._design = view_version, scales
        self._last: tuple[Config, CompactView] | None = None
        super().__init__(*arguments, **keywords)

    def _view_of(self, config: Config) -> CompactView:
        if self._last is None or self._last[0] is not config:
            self._last = config, CompactView(config, *self._design)
        return self._last[1]

    def _spaces(self, config: Config) -> tuple[Any, Any]:
        return self._view_of(config).spaces()


class CompactEnv(_Viewed, RelayEnv):
    """A `RelayEnv` with a compact view: reduced observations and actions for standard learners.

    The action is `mode·choices + rank`, and then any direct, joint and idle ones. Rank 0 is the
    choice with the mode's best valid link. A masked action takes that link, or else the other
    mode's, so no slot is wasted.

    The observation is one flat `Box` of each rank's link feature and buffer state, and the backlog.

    The reward is the physical one, centred for each mode, scaled and softly limited. `info` also
    has `physical_reward`, the full action used as `link`, and `redirected`.

    Args:
        arguments: The positional arguments of `RelayEnv`: `config` and `render_mode`.
        view_version: The `version` of the `CompactView`, 0 or 1.
        scales: `Config` fields that pin the view's scales, such as `{"snr_db": 5}`.
        keywords: The keywords of `RelayEnv`, which include every `Config` field.
    """

    def _simulator(self, config: Config) -> Simulator:
        self.view = self._view_of(config)
        self._ranking, self._is_ranked = self.view.ranking(1), False
        self._chances: Array | None = None
        return Simulator(self.view.config, 1, reads=self.view.reads)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | _NO_SLOT

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not (type(action) in INTEGERS and 0 <= action < self.view.actions):
            (action,) = checked_actions(action, 1, self.view.actions)
        if not self._is_ranked:
            raise RuntimeError(
                CUT_SHORT if self.simulator.episode else "call reset() before step()"
            )
        link, is_valid = self._ranking.links.item(action), self._ranking.valid.item(action)
        chance = None if self._chances is None else self._chances.item(link)
        self._is_ranked = False
        observation, reward, terminated, truncated, info = RelayEnv.step(self, link)
        info["physical_reward"], info["link"], info["redirected"] = reward, link, not is_valid
        return (
            observation,
            float(self.view.reward(reward, info, chance)),
            terminated,
            truncated,
            info,
        )

    def action_masks(self) -> Array:
        return (
            self._ranking.valid[0].copy() if self._is_ranked else np.ones(self.view.actions, bool)
        )

    def _shown(self, batch: Observation) -> Any:
        observation = self.view.rank_own(batch, self._ranking)[0]
        self._chances, self._is_ranked = self.view.chances(batch), True
        return observation


class CompactVectorEnv(_Viewed, RelayVectorEnv):
    """A vector environment of `num_envs` copies of `CompactEnv`, simulated in one batch.

    Args:
        arguments: The positional arguments of `RelayVectorEnv`, which start with `num_envs`.
        view_version: The `version` of the `CompactView`, 0 or 1.
        scales: `Config` fields that pin the view's scales, such as `{"snr_db": 5}`.
        keywords: The keywords of `RelayVectorEnv`, which include every `Config` field.
    """

    def _simulator(self, config: Config, rows: int) -> Simulator:
        self.view = self._view_of(config)
        return Simulator(self.view.config, rows, self._threads, self.view.reads)

    def _observe(self) -> Array:
        self._offer = self.view.offer(batch := super()._observe())
        self._chances = self.view.chances(batch)
        return self._offer.observation

    def _play(self, actions: IntArray) -> tuple[Array, Array, dict[str, Array]]:
        playing, taken = ~self._groups.ended(), (np.arange(self.num_envs), actions)
        links, valid = self._offer.links[taken], self._offer.valid[taken]
        reward, truncated, info = super()._play(links)
        info |= {"physical_reward": reward, "link": links * playing, "redirected": ~valid & playing}
        chance = None if self._chances is None else self._chances[taken[0], links].astype(float)
        return np.where(playing, self.view.reward(reward, info, chance), 0), truncated, info

    def _blank(self) -> dict[str, Array]:
        return super()._blank() | {k: np.full(self.num_envs, v) for k, v in _NO_SLOT.items()}

    def action_masks(self) -> Array:
        if not self._groups.started:
            return np.ones((self.num_envs, self.view.actions), bool)
        return np.array(self._offer.valid)
