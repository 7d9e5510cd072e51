"""The shared network as a policy for MaskablePPO."""

from typing import Any

from torch import Tensor

from agents.stock.design import Designed
from agents.stock.network import SharedNetwork
from agents.stock.scored_policy import ScoredPolicy


class SharedPolicy(Designed, ScoredPolicy):
    """`MaskablePPO(SharedPolicy, env, policy_kwargs={"config": config})`, on "features"."""

    def make_network(self) -> SharedNetwork:
        return SharedNetwork(*self._design)

    def score(self, observation: Any, deterministic: bool) -> tuple[Tensor, Tensor]:
        ranking = self.network.rank(observation)
        return self.network.preferences(ranking, not deterministic), self.network.value(ranking)
