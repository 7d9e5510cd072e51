"""The paper's three rules."""

import warnings
from typing import Self

import numpy as np

from baselines.rules.balance import balance_constant, cluster_constants
from baselines.scheduler import Scheduler
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, kept_by
from relay_env.kernels.argmax import best_valid
from relay_env.network.actions import MA, ActionTable
from relay_env.network.observation import buffer_levels
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation


class MWMaxLink(Scheduler):
    """MW-Max-Link, the paper's scheme: the strongest valid link of all clusters and relays.

    It takes the best uplink if max B_MA / max B_BC ≥ C, and otherwise the best downlink. B_MA and
    B_BC are the minimum distances of the valid uplinks and downlinks. The constant C, which
    balances the two modes, is in the attribute `balance`.

    Args:
        config: The network: a `Config`, an id or an environment.

    Examples:
        >>> env = gym.make("MWMaxLink-v0")
        >>> policy = baselines.MWMaxLink(env)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(policy(observation))
    """

    fixed_power = True

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        self.balance = balance_constant(config)
        self._weights = np.where(
            self._table.mode[self._fixed_power_actions] == MA, 1 / self.balance, 1
        ).astype(np.float32)

    def scores(self, observation: Observation) -> FloatArray:
        return observation["distance"] * self._weights


class TWMaxLink(Scheduler):
    """TW-Max-Link, the two-way scheme: the strongest valid link of one cluster.

    Clusters take turns of one slot. An uplink's minimum distance is divided by that cluster's
    constant C, which balances the two modes.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    fixed_power = True

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        self._weights = np.ones((2, config.clusters, 1), np.float32)
        self._weights[0, :, 0] /= cluster_constants(config)

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        cluster = memory[:, 0] % self.config.clusters
        memory[:, 0] += 1
        links, distance, valid = _links_of(self._table, observation, cluster)
        scores = distance * self._weights[:, cluster].swapaxes(0, 1)
        best = best_valid(scores.reshape(len(cluster), -1), valid.reshape(len(cluster), -1))
        return np.asarray(links.reshape(len(best), -1)[np.arange(len(best)), best])


class TWMaxMin(Scheduler):
    """TW-Max-Min, the two-way scheme without buffering: one relay serves both hops.

    The relay whose weaker hop has the largest minimum distance receives, and broadcasts in the next
    slot. Clusters take turns of those two slots. A group whose broadcast failed goes first in its
    cluster's next turn.

    Args:
        config: The network: a `Config`, an id or an environment. Its channels must last two slots,
            as on TWMaxMin-v0. Otherwise the scheme warns. No mechanism may mask links.
    """

    fixed_power = True

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        masking = (each for each in config.declared.checked if each.mechanism.defines("allows"))
        return all(Assumption.MASKS in kept_by(each) for each in masking)

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config)
        refuse_masks("TW-Max-Min", self.config)
        self.caveat = "blind broadcast" if broadcasts_blind(self.config) else ""
        self._warn_if_blind()

    def for_network(self, config: ConfigLike) -> Self:
        if (scheme := super().for_network(config)) is self:
            self._warn_if_blind()
        return scheme

    def _warn_if_blind(self) -> None:
        if self.caveat:
            warnings.warn(
                "TW-Max-Min picks one relay for two slots, but with "
                f"coherence_slots={self.config.coherence_slots} the channels change in between. "
                "Its broadcast is then blind, which raises its BER. Its own network is "
                "TWMaxMin-v0, on which baselines.compare_schemes() includes it for you",
                stacklevel=1,
            )

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        config, (slot, last_relay) = self.config, memory.T
        cluster, is_second = slot // 2 % config.clusters, slot % 2 == 1
        rows = np.arange(len(slot))
        links, distance, valid = _links_of(self._table, observation, cluster)
        levels = buffer_levels(config, observation).reshape(len(slot), config.clusters, -1)
        is_left = levels[rows, cluster] > min(config.initial_groups, config.depth - 1)
        is_left = np.broadcast_to(is_left, (len(slot), config.relays))  # a group to send first
        candidates = is_left | ~is_left.any(axis=1, keepdims=True)
        relay = np.where(is_second, last_relay, best_valid(distance.min(axis=1), candidates))
        has_room, has_group = valid[rows, :, relay].T
        mode = np.where(is_second, has_group, is_left[rows, relay] | ~has_room)
        slot += 1
        last_relay[:] = relay
        return np.asarray(links[rows, mode.astype(np.int64), relay])


def refuse_masks(scheme: str, config: CoreConfig) -> None:
    """For a scheme without buffering, which would store groups while its broadcast is masked."""
    if not TWMaxMin.applies_to(config):
        raise ValueError(
            f"{scheme} needs both hops of the relay that it picks, and a mechanism of this network "
            "masks links. Model a blocked link as a weak one, with Mechanism.gain"
        )


def broadcasts_blind(config: CoreConfig) -> bool:
    """Whether the channels can change between the two slots that TW-Max-Min chooses for."""
    return bool(config.coherence_slots % 2) and config.doppler != 0


def _links_of(
    table: ActionTable, observation: Observation, cluster: IntArray
) -> tuple[IntArray, FloatArray, Array]:
    """One cluster's links in each row, their distances and their validity: [row, mode, relay]."""
    links = table.link[table.grid[0, :2, cluster]]
    rows = np.arange(len(cluster))[:, None, None]
    return links, observation["distance"][rows, links], observation["action_mask"][rows, links] != 0
