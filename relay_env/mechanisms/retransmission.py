"""`retransmit=True`: a hop with any wrong bit moves nothing, so a bad link costs time."""

from typing import Any

import numpy as np

from relay_env.network.batch import Batch
from relay_env.network.constants import Network
from relay_env.network.mechanism import ALL, Assumption, BuiltIn
from relay_env.network.rewards import LinkFigures
from relay_env.support.arrays import Array


class Retransmission(BuiltIn):
    field = "retransmit"
    keeps = ALL - {Assumption.HOPS, Assumption.BITS}
    extra_keys = ("link_success",)

    def constants(self, network: Network) -> Network:
        return network._replace(clean=True)

    def counts(self, network: Batch, slot: Array) -> Any:
        return np.logical_not(slot["hop_errors"])

    def chances(self, links: LinkFigures) -> Any:
        return links.clean_chances()
