"""What the hops of a slot would pay and move, and the offer that the `value` agent is handed."""

from typing import Any, NamedTuple

import numpy as np

from baselines.rules.features import FeatureExtractor
from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC, MA, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import buffer_levels, source_levels
from relay_env.support.arrays import Array, FloatArray, Observation


class Offer(NamedTuple):
    """The row of the batch is the last axis.

    Where the reward counts deliveries, those belong to V. A hop then only pays for the packets
    that it damages.
    """

    pay: FloatArray  # [action, row]: the expected per-hop reward, less the cost
    odds: FloatArray | None  # [k, hop, row]: that the link can move over k groups. None if surely 1


def most_groups(config: CoreConfig) -> int:
    """That one hop can move."""
    return config.depth if config.declared.moves_several else 1


def movable(config: CoreConfig, batch: Observation) -> FloatArray:
    """[hop, row]: the most groups that the room and the groups that wait let a hop move."""
    table, waiting = actions_of(config), source_levels(config, batch)
    levels, mode = row_last(buffer_levels(config, batch))[table.buffer], table.mode[:, None]
    most = config.depth - levels * (mode == MA)
    if waiting is not None:
        most = np.minimum(most, row_last(waiting)[table.cluster])
    return np.where(mode == BC, levels, most)


def damage_counts(config: CoreConfig) -> bool:
    """Whether the reward counts the packets without errors, and some can have errors."""
    return reward_of(config).counts_packets and not config.declared.is_error_free


def row_last(values: Array) -> FloatArray:
    return np.ascontiguousarray(values.T, np.float32)


class HandedOffer:
    """Reads an `Offer` off the link features of an observation."""

    def __init__(self, config: CoreConfig) -> None:
        self._config, self._table = config, actions_of(config)
        self._features = features = FeatureExtractor(config)
        self.reads, self.observation = features.reads, features.observation
        self.shown = features.shown
        if by_success := reward_of(config).by_success:
            self.reads = tuple(key for key in self.reads if key != "expected_reward")
        self._key = None if by_success else features.reads[0]
        self._costs, said = row_last(self._table.summed(self._table.cost[None])), config.declared
        # A group with errors still moves, though `link_success` counts it as lost.
        if said.hops_can_fail and not (said.is_error_free or reward_of(config).counts_outages):
            self.reads += ("counts",)
        self._ranks = np.arange(most_groups(config), dtype=np.float32)[:, None, None]

    def __call__(self, batch: Observation) -> Offer:
        config, odds = self._config, None
        pay = row_last(batch[self._key]) if self._key else -self._costs
        moves: Any = 1
        if config.declared.hops_can_fail:
            is_given = "counts" in self.reads and "counts" in batch
            moves = batch["counts"] if is_given else self._features.hop_success(batch)
            odds = (row_last(moves) - self._ranks).clip(0, 1)
        if damage_counts(config):
            damaged = self._table.summed(moves - self._features.hop_success(batch))
            pay = pay - config.users * config.antennas * row_last(damaged)
        return Offer(np.broadcast_to(pay, batch["action_mask"].shape[::-1]), odds)
