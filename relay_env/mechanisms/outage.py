"""A rate that every hop must reach."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, field


class Outage(Mechanism):
    """A target rate: a hop whose rate falls short of it is an outage, and moves nothing.

    On the downlink the weaker user's rate decides.
    """

    target_rate: float = field(..., "In bits per channel use.", affects="links", gt=0, le=100)

    keeps = ("levels", "hops", "chances", "bits")

    def declare(self, config: Config) -> Declaration:
        return Declaration(least_rate=self.target_rate, link_features=())

    def reset(self, network: Batch) -> None:
        self._target = np.array(self.target_rate)  # NumPy compares with an array in half the time

    def chances(self, links: Any) -> Any:
        return links.link_rates(weakest=True) >= np.float32(self.target_rate)

    def counts(self, network: Batch, slot: Any) -> Any:
        return slot["weakest_rate"] >= self._target
