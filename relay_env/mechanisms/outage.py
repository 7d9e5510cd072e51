"""`target_rate`: a hop whose rate falls short of it moves nothing."""

from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.network.batch import Batch
from relay_env.network.mechanism import ALL, BuiltIn
from relay_env.network.rewards import LinkFigures
from relay_env.support.arrays import Array


class Outage(BuiltIn):
    field = "target_rate"
    keeps = ALL

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # NumPy compares with an array in half the time that it takes with a number.
        self._exact, self._single = (np.array(config.target_rate, kind) for kind in ("f8", "f4"))

    def counts(self, network: Batch, slot: Array) -> Any:
        return slot["weakest_rate"] >= self._exact

    def chances(self, links: LinkFigures) -> Any:
        return links.link_rates(weakest=True) >= self._single
