"""The base of our actor-critic policies for Stable-Baselines3."""

from typing import Any

import torch
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor

from agents.stock.guards import LAYER_OPTIONS, check_step, refuse_layer_options, refuse_normalised

MASKED = -1e9  # the logit of a masked action


class ScoredPolicy(MaskableMultiInputActorCriticPolicy):
    """A subclass defines `make_network` and `score`.

    It works on log-probabilities alone, so torch's simplex check has nothing to trip on.
    """

    def __init__(self, observation_space: Any, *args: Any, **kwargs: Any) -> None:
        refuse_layer_options(type(self).__name__, observation_space, kwargs)
        super().__init__(observation_space, *args, **kwargs)

    def make_network(self) -> Any:
        """Build the torch module that holds the policy's weights."""
        raise NotImplementedError

    def score(self, observation: Any, deterministic: bool) -> tuple[Tensor, Tensor]:
        """Return the logits [environment, action] and the state values [environment, 1].

        A masked action has the logit `MASKED`, which is −1e9.
        """
        raise NotImplementedError

    def _build(self, lr_schedule: Any) -> None:
        self.network = self.make_network().float()  # as observations are, whatever the default
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)
        self.optimizer.register_step_post_hook(check_step)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        given = super()._get_constructor_parameters()
        return {name: value for name, value in given.items() if name not in LAYER_OPTIONS}

    def _log_probabilities(
        self, observation: Any, masks: Any, deterministic: bool = False
    ) -> tuple[Tensor, Tensor]:
        logits, values = self.score(observation, deterministic)
        if masks is not None:
            masks = torch.as_tensor(masks, device=logits.device)
            logits = torch.where(masks.reshape(logits.shape) > 0, logits, MASKED)
        return logits.log_softmax(1), values

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        refuse_normalised(type(self).__name__, obs)
        log_probabilities, values = self._log_probabilities(obs, action_masks, deterministic)
        actions = _pick(log_probabilities, deterministic)
        return actions, values, log_probabilities.gather(1, actions[:, None])[:, 0]

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Tensor:
        return self.forward(observation, deterministic, action_masks)[0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_probabilities, values = self._log_probabilities(obs, action_masks)
        floored = log_probabilities.clamp(min=-40)  # keeps denormals, which are slow, out of it
        entropy = -(floored.exp() * floored).sum(1)
        return values, log_probabilities.gather(1, actions[:, None])[:, 0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        return self.score(obs, False)[1]

    def get_distribution(self, obs: Any, action_masks: Any = None) -> MaskableDistribution:
        return self.action_dist.proba_distribution(self._log_probabilities(obs, action_masks)[0])


def _pick(log_probabilities: Tensor, deterministic: bool) -> Tensor:
    """The likeliest action, or one drawn by the Gumbel-max trick."""
    if deterministic:
        return log_probabilities.argmax(1)
    uniform = torch.rand_like(log_probabilities).clamp(min=1e-20)
    return (log_probabilities - torch.log(-torch.log(uniform))).argmax(1)
