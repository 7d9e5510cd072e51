"""What rules and agents that score every link read of an observation, whatever the task."""

import functools

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.features.options import quality_key
from relay_env.interface.assumptions import has_acting_listed_mechanism
from relay_env.interface.declaration import Observed
from relay_env.interface.shown import Shown
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import (
    TRACKED_KEYS,
    buffer_levels,
    is_tracked,
    optional_keys,
    source_levels,
)
from relay_env.sampling.reward_scale import quality_scale
from relay_env.support.arrays import FloatArray, Observation


class FeatureExtractor:
    """Its link features are [row, level, mode, cluster, relay], or for direct links
    [row, level, cluster].

    `as_in_release_3` gives the inputs of agents that were trained up to release 0.3. Those scale
    every key by its range, get no `tilts`, and read no tracked channels if `mechanisms=` holds one
    that acts.
    """

    def __init__(
        self, config: CoreConfig, as_in_release_3: bool = False, predicted: bool = True
    ) -> None:
        self.config, self.actions, self.reward = config, actions_of(config), reward_of(config)
        self.shown = list(config.declared.shown)
        tracks = is_tracked(config)
        if as_in_release_3:
            self.shown = [
                Shown.of(each.key, (each.scope, each.low, each.high), config) for each in self.shown
            ]
            tracks &= not has_acting_listed_mechanism(config)

        self._success_key: str | None = None
        self.age_key, success_keys = "csi_age", []
        if tracks:  # the Wiener predictor knows all that the last estimate says, and more
            self._success_key, self.age_key = "tracked_success", "tracked_age"
            success_keys = [*TRACKED_KEYS]
            self._show_tracked_channels()
        elif "link_success" in optional_keys(config.replace(observation="full")):
            self._success_key, success_keys = "link_success", ["link_success"]

        if self.reward.holding_cost:  # a delivery is worth what the prices on the queues say
            self._term_key = self._success_key or "link_success"
        elif self.reward.by_success:
            self._term_key = "expected_reward"
        else:
            self._term_key = quality_key(config, predicted)
        self.reads = tuple(dict.fromkeys([self._term_key, *success_keys]))
        self.reads += ("counts",) if self.actions.joint else ()
        in_features = optional_keys(config.replace(observation="features"))
        self.observation = "features" if {*self.reads} <= {*in_features} else "full"
        said = config.declared
        self.can_fail = said.hops_can_fail
        self.has_queues, self.has_age_limit = bool(said.source_queue_size), bool(said.age_limit)
        self.states, self.moves_several = said.states, said.moves_several
        self.counts_wrong_packets = self.reward.counts_packets and not said.is_error_free
        self.counts_groups = self.reward.by_success and not self.counts_wrong_packets

    def shows(self, key: str) -> bool:
        return any(each.key == key for each in self.shown)

    def _show_tracked_channels(self) -> None:
        config = self.config
        self.shown = [
            each._replace(key=self.age_key) if each.key == "csi_age" else each
            for each in self.shown
        ]
        oldest = 0.4 / (config.doppler or 1)  # the first zero of the correlation
        self.shown.append(Shown.of("coming_success", Observed("link", 0, 1), config))
        self.shown.append(Shown.of("coming_age", Observed("link", 0, oldest), config))

    @functools.cached_property
    def scale(self) -> tuple[float, float]:
        """The usual per-hop reward, and the difference in it that matters."""
        config, reward = self.config, self.reward
        if reward.holding_cost:
            return 0.0, config.clusters * (config.declared.source_queue_size or 1) / 4
        if reward.by_success or reward.counts_outages:
            return 0.0, float(config.users * config.antennas)
        return quality_scale(config, self._term_key)

    def _of_links(self, per_action: FloatArray, direct: bool) -> FloatArray:
        """The relays' or else the `direct` links' values."""
        return (self.actions.split_direct if direct else self.actions.split)(per_action)

    def action_terms(self, batch: Observation) -> FloatArray:
        """[row, action]: the expected per-hop reward less its cost, in units of `scale`."""
        (centre, unit), terms = self.scale, batch[self._term_key]
        if self.reward.holding_cost:
            costs = self.actions.summed(self.actions.cost[None]).astype(np.float32)
            return np.broadcast_to(costs * np.float32(-1 / unit), terms.shape)
        return np.asarray(np.maximum(terms - np.float32(centre), -1e6 * unit) / np.float32(unit))

    def hop_success(self, batch: Observation) -> FloatArray:
        """[row, hop]: the probability that a packet crosses. The per-hop reward can tell it."""
        table = self.actions
        if table.joint:
            if "counts" not in batch:
                raise ValueError("this observation does not tell which hops count: use evaluate")
            return batch["counts"]
        if self._success_key:
            return batch[self._success_key][:, : table.hops]
        terms = batch[self._term_key][:, : table.hops] + table.cost.astype(np.float32)
        if self.reward.is_error_rate:
            trials = 1 if self.reward.counts_outages else self.config.packet_bits
            return np.asarray((1 + terms).clip(0, 1) ** trials)
        if not self.can_fail or self.reward.in_outage is None:
            return np.ones(terms.shape, np.float32)
        return np.asarray(1 - np.isclose(terms, self.reward.in_outage), np.float32)

    def terms(self, batch: Observation, direct: bool = False) -> FloatArray:
        return self._of_links(self.action_terms(batch), direct)

    def success(self, batch: Observation, direct: bool = False) -> FloatArray:
        return self._of_links(self.hop_success(batch), direct)

    def levels(self, batch: Observation) -> FloatArray:
        """[row, cluster, 1 or relay]: the groups in each buffer."""
        levels = buffer_levels(self.config, batch).astype(np.float32)
        return levels.reshape(len(levels), self.config.clusters, -1)

    @functools.cached_property
    def tilts(self) -> FloatArray:
        """[cluster, 1 or relay]: by how much a buffer's uplink beats its downlink, in 6 dB."""
        config = self.config
        uplink, downlink = config.gains_db.reshape(2, config.buffers, -1).mean(axis=2)
        return np.asarray((uplink - downlink) / 6, np.float32).reshape(config.clusters, -1)

    @functools.cached_property
    def weakness(self) -> FloatArray:
        """[cluster, 1 or relay]: by how much a buffer's links fall short of the mean, in 3 dB."""
        config = self.config
        gains = config.gains_db.mean(axis=0).reshape(config.buffers, -1).mean(axis=1)
        return np.asarray((gains.mean() - gains) / 3, np.float32).reshape(config.clusters, -1)

    def waiting(self, batch: Observation) -> FloatArray:
        """[row, cluster, 1]: the groups at the users. Saturated ones count as a full buffer."""
        if (waiting := source_levels(self.config, batch)) is None:
            return np.full((len(batch["buffer"]), 1, 1), self.config.depth, np.float32)
        return waiting[..., None].astype(np.float32)

    def ages(self, batch: Observation) -> FloatArray:
        """[row, cluster, 1 or relay]: the oldest group's age, as a share of any limit on it."""
        config = self.config
        oldest = batch["age"][:, :: config.depth] / np.float32(config.declared.age_limit or np.inf)
        return np.asarray(oldest.reshape(len(oldest), config.clusters, -1))

    def spread(self, scope: str, values: FloatArray) -> FloatArray:
        """A key of that scope, shaped to broadcast to [row, mode, cluster, relay]."""
        z, n = self.config.clusters, self.config.relays
        shapes = {"link": (2, z, n), "relay": (1, 1, n), "row": (1, 1, 1)}
        values = values[:, : 2 * z * n]  # a key for each action is taken at its first power level
        return values.reshape(len(values), *shapes.get(scope, (1, z, -1)))
