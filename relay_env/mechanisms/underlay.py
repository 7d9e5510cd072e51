"""Underlay cognitive radio: a cap on the interference at a primary receiver."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Gain, Mechanism, Observed, field, kernel


class Underlay(Mechanism):
    """Underlay cognitive radio: each sender's power is multiplied by min(1, cap/U).

    U is the sender's Exp(1) power gain to the primary receiver, drawn anew in each slot. The
    scheduler knows it: the observation gains `power_share`, that factor for each relay's link.
    A direct link has that of its cluster's uplinks.
    """

    cap_db: float = field(
        0.0, "The most interference, in dB relative to the peak power.", ge=-60, le=60
    )

    keeps = ("levels", "csi")

    def declare(self, config: Config) -> Declaration:
        return Declaration(shows={"power_share": Observed("link", 0, 1)}, headline=("energy",))

    def check(self, config: Config) -> None:
        if config.users > 1 or config.broadcast != "single":
            raise ValueError("a hop must have one sender: exchange='one-way', broadcast='single'")
        if config.has_joint_actions:
            raise ValueError("it does not go with joint actions: two senders would pass the cap")
        if config.energies.max() > 1:
            raise ValueError(
                "a power level above 0 dB would pass the cap: raise snr_db, which is the peak "
                "power, and lower power_levels_db"
            )

    def reset(self, network: Batch) -> None:
        config = network.config
        self._shares = np.empty((network.rows, config.modes, config.clusters, config.relays))

    def gain(self, network: Batch) -> Gain:
        senders = network.config.clusters + network.config.relays
        gains = -np.log(network.uniform("primary", senders))
        _share_out(gains, 10 ** (self.cap_db / 10), self._shares)
        return Gain(power=self._shares)

    def observe(self, network: Batch) -> dict[str, Any]:
        return {"power_share": self._shares[:, :2].reshape(network.rows, -1)}

    def state(self, network: Batch) -> dict[str, Any]:
        return {}


@kernel
def _share_out(gains: Any, cap: float, shares: Any) -> None:
    """`gains` is [row, sender], with the sources first and then the relays."""
    rows, modes, clusters, relays = shares.shape
    for row in range(rows):
        for mode in range(modes):
            for cluster in range(clusters):
                for relay in range(relays):
                    sender = clusters + relay if mode == 1 else cluster
                    shares[row, mode, cluster, relay] = min(1, cap / gains[row, sender])
