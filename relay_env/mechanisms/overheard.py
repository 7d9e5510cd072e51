"""CSI that comes only from the pilots of the hops that are sent."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, kernel


class OverheardPilots(Mechanism):
    """Outdated CSI: the scheduler knows a link as it was when it last carried a pilot.

    An uplink hop sounds its cluster's links to all relays, and a downlink hop sounds its relay's
    links to all clusters. Every link is sounded once as an episode starts.
    """

    keeps = ("hinders",)

    def declare(self, config: Config) -> Declaration:
        return Declaration(hears_pilots=True, link_features=("link_success", "expected_reward"))

    def reset(self, network: Batch) -> None:
        self._clusters = np.empty((network.rows, network.config.clusters), bool)
        self._relays = np.empty((network.rows, network.config.relays), bool)

    def pilots(self, network: Batch, slot: Any) -> tuple[Any, Any]:
        _senders(slot, self._clusters, self._relays)
        return self._clusters, self._relays

    def state(self, network: Batch) -> dict[str, Any]:
        return {}


@kernel
def _senders(slots: Any, clusters: Any, relays: Any) -> None:
    for row in range(len(slots)):
        slot = slots[row]
        was_sent = not (slot.idle or slot.invalid_action)
        for cluster in range(clusters.shape[1]):
            clusters[row, cluster] = was_sent and slot.mode == 0 and cluster == slot.cluster
        for relay in range(relays.shape[1]):
            relays[row, relay] = was_sent and slot.mode == 1 and relay == slot.relay
