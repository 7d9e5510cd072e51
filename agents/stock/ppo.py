"""The shared network as a policy for MaskablePPO."""

from typing import Any

import torch
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor

from agents.stock.design import Designed
from agents.stock.network import MASKED, Ranking, SharedNetwork


class SharedPolicy(Designed, MaskableMultiInputActorCriticPolicy):
    """`MaskablePPO(SharedPolicy, env, policy_kwargs={"config": config})`, on "features".

    It works on log-probabilities alone, so torch's simplex check has nothing to trip on.
    """

    def _build(self, lr_schedule: Any) -> None:
        self.network = SharedNetwork(*self._design)
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _log_chances(self, ranking: Ranking, masks: Any, soft: bool = True) -> Tensor:
        logits = self.network.preferences(ranking, soft)
        if masks is not None:
            masks = torch.as_tensor(masks, device=logits.device)
            logits = torch.where(masks.reshape(logits.shape) > 0, logits, MASKED)
        return logits.log_softmax(1)

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        ranking = self.network.rank(obs)
        log_chances = self._log_chances(ranking, action_masks, soft=not deterministic)
        actions = _pick(log_chances, deterministic)
        return actions, self.network.value(ranking), log_chances.gather(1, actions[:, None])[:, 0]

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Tensor:
        ranking = self.network.rank(observation)
        return _pick(self._log_chances(ranking, action_masks, not deterministic), deterministic)

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        ranking = self.network.rank(obs)
        log_chances = self._log_chances(ranking, action_masks)
        floored = log_chances.clamp(min=-40)  # keeps denormal chances, which are slow, out of it
        entropy = -(floored.exp() * floored).sum(1)
        return self.network.value(ranking), log_chances.gather(1, actions[:, None])[:, 0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        return self.network.value(self.network.rank(obs))

    def get_distribution(self, obs: Any, action_masks: Any = None) -> MaskableDistribution:
        log_chances = self._log_chances(self.network.rank(obs), action_masks)
        return self.action_dist.proba_distribution(log_chances)


def _pick(log_chances: Tensor, deterministic: bool) -> Tensor:
    """The likeliest action, or one drawn by the Gumbel-max trick."""
    if deterministic:
        return log_chances.argmax(1)
    uniform = torch.rand_like(log_chances).clamp(min=1e-20)
    return (log_chances - torch.log(-torch.log(uniform))).argmax(1)
