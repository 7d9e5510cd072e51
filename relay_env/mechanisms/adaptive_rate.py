"""Adaptive-rate transmission."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism


class AdaptiveRate(Mechanism):
    """Adaptive-rate transmission, in which a stronger link carries more packets.

    A hop moves ⌊rate / `target_rate`⌋ groups (blocks of M packets), as far as there are any and
    there is room. A hop that could carry none is an outage. On the downlink the weaker user's rate
    decides. It needs a `target_rate` and `packets="ideal"`.
    """

    keeps = ("levels", "chances", "bits")

    def declare(self, config: Config) -> Declaration:
        return Declaration(headline=("throughput",))

    def check(self, config: Config) -> None:
        if config.declared.least_rate is None or config.declared.sends_bits:
            raise ValueError("it needs a target_rate and packets='ideal'")
        if config.direct_gain_db is not None:
            raise ValueError("it takes no direct_gain_db, since no buffer would limit a direct hop")
        if config.has_joint_actions:
            raise ValueError("it does not go with joint actions, whose hops move one group each")
        if any("ShortPackets" in call for call in config.mechanisms):
            raise ValueError(
                "it does not go with ShortPackets, whose errors are those of one group"
            )
        self._unit = config.declared.least_rate

    def chances(self, links: Any) -> Any:
        return (links.link_rates(weakest=True) / np.float32(self._unit)).astype(np.int32)

    def counts(self, network: Batch, slot: Any) -> Any:
        return (slot["weakest_rate"] / self._unit).astype(np.int64)
