"""A charge for serving the clusters unequally."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, Observed, field, kernel


class Fairness(Mechanism):
    """A penalty for serving the clusters unequally.

    The reward loses `fairness_weight` times 1 − Jain's index of the clusters' recent deliveries.
    The observation gains `service`, each cluster's share of those deliveries.
    """

    fairness_weight: float = field(..., "The weight.", affects="reward", ge=0, le=1e6)
    fairness_window: int = field(
        100, "The slots of the exponential average.", affects="reward", ge=2, le=10**6
    )

    keeps = ("csi", "bits")

    def declare(self, config: Config) -> Declaration:
        equal_share = 1 / config.clusters
        return Declaration(
            shows={"service": Observed("cluster", 0, 1, centre=equal_share, scale=equal_share)},
            headline=("fairness",),
            memory=4 * self.fairness_window,
            reward_scale=self.fairness_weight / 20,
            only_charges=True,
            link_features=(),
        )

    def reset(self, network: Batch) -> None:
        shape = network.rows, network.config.clusters
        self.deliveries, self._rewards = np.ones(shape), np.zeros(network.rows)
        self._shares = self.deliveries / shape[1]
        self._has_two_hops = network.config.has_joint_actions
        self._group_packets = network.config.users * network.config.antennas

    def observe(self, network: Batch) -> dict[str, Any]:
        return {"service": self._shares}

    def reward(self, network: Batch, slot: Any) -> Any:
        decay = 1 - 1 / self.fairness_window
        weight, packets = self.fairness_weight, self._group_packets
        hops = network.hops if self._has_two_hops else slot[:, None]  # that view is quicker
        _serve(hops, packets, decay, weight, self.deliveries, self._shares, self._rewards)
        return self._rewards

    def state(self, network: Batch) -> dict[str, Any]:
        """Return nothing: `memory` lets the deliveries settle, and the reward shows any drift."""
        return {}


@kernel
def _serve(
    hops: Any,
    group_packets: int,
    decay: float,
    weight: float,
    deliveries: Any,
    shares: Any,
    rewards: Any,
) -> None:
    """Count the groups delivered, and charge for the unfairness. A masked action pays in full."""
    rows, clusters = deliveries.shape
    for row in range(rows):
        total, squares = 0.0, 0.0
        for cluster in range(clusters):
            served = 0
            for hop in hops[row]:
                served += hop.packets // group_packets if cluster == hop.cluster else 0
            recent = max(deliveries[row, cluster] * decay + served, 1e-9)
            deliveries[row, cluster] = recent
            total += recent
            squares += recent * recent
        for cluster in range(clusters):
            shares[row, cluster] = deliveries[row, cluster] / total
        jain = 0.0 if hops[row, 0].invalid_action else total * total / (clusters * squares)
        rewards[row] = -weight * (1 - jain)
