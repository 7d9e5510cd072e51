"""`target_rate`: a hop whose rate falls short of it moves nothing."""

from typing import Any

from relay_env.network.batch import Batch
from relay_env.network.mechanism import ALL, BuiltIn
from relay_env.network.rewards import LinkFigures
from relay_env.support.arrays import Array


class Outage(BuiltIn):
    field = "target_rate"
    keeps = ALL

    def counts(self, network: Batch, slot: Array) -> Any:
        return slot["weakest_rate"] >= self.config.target_rate

    def chances(self, links: LinkFigures) -> Any:
        return links.link_rates(weakest=True) >= (self.config.target_rate or 0)
