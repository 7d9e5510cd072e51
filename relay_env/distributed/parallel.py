"""The PettingZoo environment. Only this module imports PettingZoo."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from relay_env.distributed.vector import ParallelVectorEnv
from relay_env.envs.rendering import RENDERERS
from relay_env.simulator import MAX_SLOTS
from relay_env.support.arrays import Array, Observation
from relay_env.support.validation import unknown, whole_number

ByAgent = dict[str, Any]
_PROBE = "options"  # the key that PettingZoo's own tests pass to `reset`, to see that it takes any


class RelayParallelEnv(ParallelEnv):  # type: ignore[misc]
    """One network, whose relays `relay_0`, `relay_1`, … are the agents.

    `relay_env.parallel_env` builds it, and describes its observations and actions.
    """

    metadata = {  # noqa: RUF012
        "name": "relay_env_v0",
        "render_modes": list(RENDERERS),
        "render_fps": 4,
        "is_parallelizable": True,
    }

    def __init__(self, network: ParallelVectorEnv, max_cycles: int | None) -> None:
        self._network, self.render_mode = network, network.render_mode
        if max_cycles is not None:
            whole_number("max_cycles", max_cycles, 1, MAX_SLOTS)
        self.max_cycles = max_cycles
        self.minislots, self._slot = network.minislots, 0
        self.possible_agents: list[str] = list(network.possible_agents)
        self.agents: list[str] = []
        # Each agent has spaces of its own, so that they can be seeded apart.
        self.observation_spaces = {agent: network.view.space() for agent in self.possible_agents}
        choices = network.view.contention.silence + 1
        self.action_spaces = {agent: spaces.Discrete(choices) for agent in self.possible_agents}
        self.state_space = network.single_state_space

    @property
    def config(self) -> Any:
        """The network's `Config`."""
        return self._network.config

    def observation_space(self, agent: str) -> spaces.Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start the first episode of `seed`, or else the next. `options` are `Config` fields."""
        if not isinstance(options, Mapping | None):
            raise ValueError(f"options must be a dict of Config fields, not {options!r}")
        fields = {name: value for name, value in (options or {}).items() if name != _PROBE}
        local, info = self._network.reset(seed=seed, options=fields)
        self.agents, self._slot = list(self.possible_agents), 0
        return self._observations(local), self._infos(info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one slot, with an action for every agent."""
        local, reward, _, ended, info = self._network.step(self._in_order(actions))
        self._slot += 1
        truncated = bool(ended[0]) or self._slot >= (self.max_cycles or np.inf)
        agents, self.agents = self.agents, [] if truncated else self.agents
        return (
            self._observations(local),
            dict.fromkeys(agents, float(reward[0])),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, truncated),
            self._infos(info),
        )

    def _in_order(self, actions: Mapping[str, Any]) -> Array:
        if not self.agents:
            raise RuntimeError("no episode is under way: call reset() before step()")
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict with an entry for each agent: {actions!r}")
        for name in actions.keys() - self.action_spaces.keys():
            raise ValueError(unknown("agent", name, self.agents))
        contention = self._network.view.contention
        for agent in (agent for agent in self.agents if agent not in actions):
            raise ValueError(f"{agent} has no action. To stay silent it takes {contention.silence}")
        return np.array([[contention.checked_one(agent, actions[agent]) for agent in self.agents]])

    def _observations(self, local: Observation) -> ByAgent:
        copies = {key: np.array(value[0]) for key, value in local.items()}
        return {
            agent: {key: value[relay] for key, value in copies.items()}
            for relay, agent in enumerate(self.possible_agents)
        }

    def _infos(self, info: Mapping[str, Array]) -> ByAgent:
        shared = {key: value.item() for key, value in info.items() if not key.startswith("_")}
        return {agent: dict(shared) for agent in self.possible_agents}

    def state(self) -> Array:
        """The central observation as one vector, with the outcome of the last contention."""
        return np.asarray(self._network.state()[0])

    def render(self) -> Any:
        """The network after the last slot, as text or as an RGB image."""
        frames = self._network.render()
        return None if frames is None else frames[0]

    def close(self) -> None:
        self._network.close()
