"""The classic rules of one-way relaying."""

import numpy as np

from baselines.rules.max_link import refuse_masks
from baselines.scheduler import Scheduler
from relay_env import channel_views, direct_channels
from relay_env.core_config import CoreConfig
from relay_env.kernels.argmax import best_valid
from relay_env.network.actions import BC, MA
from relay_env.network.observation import CSI_KEYS
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation


def link_rates(config: CoreConfig, observation: Observation, direct: bool = False) -> FloatArray:
    """[row, mode and link], and then any `direct` links: ½·log2 det(I + g²ĤĤᴴ).

    It holds at the default power level. In a broadcast it is the weaker user's.
    """
    energy = config.energy_per_antenna * config.energies[config.nominal_level]
    ma, bc = channel_views(observation, config)
    parts = [ma[..., None, :, :], bc]
    if direct and config.has_direct_links:
        parts.append(direct_channels(observation, config)[..., None, :, :])
    rates = []
    for h in parts:
        if h.shape[-1] == 1:
            logs = np.log1p(np.float32(energy) * np.abs(h[..., 0, 0]) ** 2)
        else:
            logs = np.linalg.slogdet(np.eye(h.shape[-1]) + energy * h @ h.conj().mT)[1]
        rates.append(logs.min(axis=-1).reshape(len(ma), -1))
    return np.asarray(np.concatenate(rates, axis=1) / np.float32(np.log(4)))


class MaxLink(Scheduler):
    """Max-Link, the one-way scheme that takes the strongest valid link of either hop.

    It is that of Krikidis, Charalambous and Thompson (2012). Any direct link is one more link. A
    link's strength is its minimum distance. With several antennas and a target rate, it is the
    link's rate.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    fixed_power = uses_direct = True

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.users == 1

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        if config.declared.least_rate and config.antennas > 1 and config.broadcast == "single":
            self.observation, self.reads = "csi", CSI_KEYS[: config.modes]

    def scores(self, observation: Observation) -> FloatArray:
        if self.observation is None:
            return observation["distance"]
        return link_rates(self.config, observation, self.uses_direct)


class MaxMax(MaxLink):
    """Max-Max, the one-way scheme in which the two hops take turns, each on its strongest link.

    It is that of Ikhlef, Michalopoulos and Schober (2012).

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    uses_direct = False

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        valid = observation["action_mask"] != 0
        due = valid & (self._table.mode[self._fixed_power_actions] == memory[:, :1])
        allowed = np.where(due.any(axis=1, keepdims=True), due, valid)
        memory[:, 0] ^= 1
        return best_valid(self.scores(observation), allowed)


class MaxMin(Scheduler):
    """Max-Min, the one-way scheme without buffering: one relay serves both hops.

    The relay whose weaker hop is best receives, and sends at once. A packet whose first hop fails
    loses the second slot too, which keeps the scheme in step with the channels.

    Args:
        config: The network: a `Config`, an id or an environment. The choice is for both hops, so it
            needs `coherence_slots=2`.
    """

    fixed_power = True

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        if config.coherence_slots % 2:
            raise ValueError("Max-Min picks one relay for two slots: it needs coherence_slots=2")
        refuse_masks("Max-Min", config)
        super().__init__(config)

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        slot, last = memory.T
        uplinks, downlinks = (self._table.link[self._table.grid[0, m].ravel()] for m in (MA, BC))
        weaker = np.minimum(
            observation["distance"][:, uplinks], observation["distance"][:, downlinks]
        )
        last[:] = pair = np.where(slot % 2, last, weaker.argmax(axis=1))
        slot += 1
        # A packet that a second hop left behind goes first.
        has_group = observation["action_mask"][np.arange(len(pair)), downlinks[pair]]
        return np.asarray(np.where(has_group, downlinks[pair], uplinks[pair]))
