"""`PerLinkObservation`: a row of features for each action."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from relay_env.network.link_table import LinkTable
from relay_env.network.observation import observation_space
from relay_env.scenarios import core_config
from relay_env.support.arrays import Array, Observation


def _table_for(env: Any, space: gym.Space[Any], rows: int) -> LinkTable:
    config = core_config(env)
    if space != observation_space(config):
        raise ValueError(
            "PerLinkObservation needs the central Dict observation that gym.make gives for an id "
            f"without 'Compact', with no wrapper that changes it. It got {str(space)[:60]}"
        )
    return LinkTable(config, rows)


class PerLinkObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Observations as a float32 `Box` [action, feature], for networks that treat all links alike.

    Entry a describes action a: its mode (0 is the uplink, 1 the downlink), whether it is valid, its
    minimum distance, the occupancy and the ages of its buffer, whatever else the observation shows
    of its link, cluster or relay, and its channel matrix. `feature_names` lists the columns. A
    feature that an action lacks is 0, as `csi_bc` is for an uplink. Nothing is scaled.

    Args:
        env: An environment with the network's own dict observation, so not a compact one. For a
            vector environment, the result is a `VectorPerLinkObservation`.

    Examples:
        >>> from relay_env.wrappers import PerLinkObservation
        >>> env = PerLinkObservation(gym.make("MWMaxLink-v0"))
        >>> table, info = env.reset(seed=0)
        >>> distance = table[:, env.feature_names.index("distance")]
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorPerLinkObservation(env)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._table = _table_for(env, env.observation_space, 1)
        self.observation_space, self.feature_names = self._table.space, self._table.names

    def observation(self, observation: Observation) -> Array:
        """Return a dict observation as a table [action, feature]."""
        return self._table(observation)

    def action_masks(self) -> Array:
        """Return a boolean for each action, which is True where the action is valid."""
        return np.asarray(self.env.get_wrapper_attr("action_masks")())


class VectorPerLinkObservation(gym.vector.VectorObservationWrapper):
    """A vector environment's observations as a float32 `Box` [environment, action, feature].

    The features are those of `PerLinkObservation`, and `feature_names` lists them.

    Args:
        env: A vector environment with the network's own dict observation, so not a compact one.
    """

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        # Gymnasium's base class refuses same-step autoreset, whose final observations `step` maps.
        gym.vector.VectorWrapper.__init__(self, env)
        self._table = _table_for(env, env.single_observation_space, env.num_envs)
        self.single_observation_space, self.feature_names = self._table.space, self._table.names
        self.observation_space = batch_space(self._table.space, env.num_envs)

    def observations(self, observations: Any) -> Any:
        """Return a batch of dict observations as tables [environment, action, feature]."""
        return self._table(observations)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot in every environment. Any `final_obs` in `info` becomes a table too."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            final = np.full(self.num_envs, None, object)
            for index in np.flatnonzero(info["_final_obs"]):
                final[index] = self._table(info["final_obs"][index])
            info = info | {"final_obs": final}
        return self._table(observations), rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """Return booleans [environment, action], which are True where the action is valid."""
        return vector_action_masks(self.env)


def vector_action_masks(env: Any) -> Array:
    """Vector wrappers pass no attribute on, so this asks the bare batch or its environments."""
    bare = env.unwrapped
    if hasattr(bare, "action_masks"):
        return np.asarray(bare.action_masks())
    return np.array(bare.call("action_masks"))
