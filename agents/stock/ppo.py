"""The shared network as a policy for MaskablePPO."""

from typing import Any

from torch import Tensor

from agents.stock.design import Designed
from agents.stock.network import SharedNetwork
from agents.stock.scored_policy import ScoredPolicy


class SharedPolicy(Designed, ScoredPolicy):
    """A policy for `MaskablePPO` that shares its weights over links and buffers.

    It needs `observation="features"`. Pass the class, as in
    `MaskablePPO(SharedPolicy, env, policy_kwargs={"config": config})`.

    Args:
        args: The positional arguments of the base policy, which the algorithm gives.
        config: The network: a `Config`, an id or an environment.
        scaling: The scales of the link features. By default they are measured on the network.
        width: The size of the hidden layers.
        kwargs: Further keywords of the base policy.
    """

    def make_network(self) -> SharedNetwork:
        return SharedNetwork(*self._design)

    def score(self, observation: Any, deterministic: bool) -> tuple[Tensor, Tensor]:
        ranking = self.network.rank(observation)
        return self.network.preferences(ranking, not deterministic), self.network.value(ranking)
