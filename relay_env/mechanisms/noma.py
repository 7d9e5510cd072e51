"""Non-orthogonal multiple access (NOMA): two clusters share a relay in one slot."""

import itertools

import numpy as np

from relay_env import Batch, Config, Declaration, Gain, Mechanism


class NOMA(Mechanism):
    """Power-domain NOMA: two clusters' hops of one mode go through one relay in one slot.

    The joint actions are in the order mode, pair of clusters, relay. Let the two links' SNRs be
    s ≥ w. On the uplink both sources send at full power, and the stronger has the SINR s/(1 + w).
    The weaker has w if the stronger was decoded at the `target_rate`, and otherwise w/(1 + s). On
    the downlink the relay splits its power so that both destinations have the same SINR x, which
    gives x(1 + x)/s + x/w = 1.
    """

    keeps = ("levels", "csi")

    def declare(self, config: Config) -> Declaration:
        joint = (
            ((mode, first, relay), (mode, second, relay))
            for mode in (0, 1)
            for first, second in itertools.combinations(range(config.clusters), 2)
            for relay in range(config.relays)
        )
        return Declaration(joint=joint, headline=("throughput",))

    def check(self, config: Config) -> None:
        if config.clusters < 2:
            raise ValueError("it needs clusters=2 or more")
        if config.users * config.antennas > 1:
            raise ValueError("it needs exchange='one-way' and antennas=1")
        if config.declared.least_rate is None:
            raise ValueError("it needs a target_rate")
        self._threshold = 4**config.declared.least_rate - 1

    def reset(self, network: Batch) -> None:
        self._pairs = np.triu_indices(network.config.clusters, 1)

    def joint_gain(self, network: Batch) -> Gain:
        first, second = (network.snr()[:, :2, clusters] for clusters in self._pairs)
        strong, weak = np.maximum(first, second), np.minimum(first, second)
        # Each is [the stronger | the weaker, row, mode, pair of clusters, relay].
        power, noise = np.ones((2, 2, *first.shape))

        s, w = strong[:, 0], weak[:, 0]
        noise[0, :, 0] += w
        noise[1, :, 0] += s * (s < self._threshold * (1 + w))

        s, w = strong[:, 1], weak[:, 1]
        share = 2 * w / (s + w + np.sqrt((s + w) ** 2 + 4 * s * w**2) + 1e-300)  # x/s
        power[:, :, 1] = share, 1 - share
        noise[1, :, 1] += share * w

        by_hop = (np.where(first >= second, each, each[::-1]) for each in (power, noise))
        power, noise = (np.moveaxis(each, 0, -1).reshape(network.rows, -1, 2) for each in by_hop)
        return Gain(power=power, noise=noise)

    def state(self, network: Batch) -> dict[str, np.ndarray]:
        return {}
