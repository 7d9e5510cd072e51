"""The agents `features`, `csi-ppo`, `dqn` and `mlp`, which load and act but are not trained."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor

from agents.agent import Agent
from agents.csi import link_model
from agents.scaling import Scaling
from agents.stock.dqn import SharedQPolicy
from agents.stock.ppo import SharedPolicy
from agents.torch_modes import plain_torch, unchecked_distributions
from relay_env.network.observation import observation_space
from relay_env.support.arrays import Observation


class RetiredAgent(Agent):
    """A Stable-Baselines3 policy on link features. `csi-ppo` predicts those with a link model."""

    def _build(self, weights: dict[str, Tensor]) -> None:
        config, kind, space = self.config, self.record.settings.agent, self._space
        self.reads, self._act = tuple(space), self._by_policy
        if self._predictor:
            features = observation_space(config.replace(observation="features"))
            space = spaces.Dict({key: part for key, part in features.items() if key != "distance"})
            self.reads = link_model.READS
        arguments: Any = space, spaces.Discrete(config.actions), lambda _: 0.0
        if kind == "mlp":
            self.policy = MaskableMultiInputActorCriticPolicy(*arguments)
        else:
            design: Any = {"scaling": self._scaling(), "width": self.record.settings.width}
            policy = SharedQPolicy if kind == "dqn" else SharedPolicy
            self.policy = policy(*arguments, config=config, **design)

    def _scaling(self) -> Scaling:
        """Errors larger than in training would saturate the inputs, so they get their own scale.

        Smaller ones keep that of training, and with it their worth against delay.
        """
        trained = self.record.scaling
        if not (self._is_on_another_network and trained.link_is_error):
            return trained
        here = Scaling.measure(self.config, self._predictor)
        return here if here.link_unit > trained.link_unit else trained

    def _by_policy(self, batch: Observation, deterministic: bool) -> Any:
        batch = self._predictor(batch) if self._predictor else batch
        tensors = {key: torch.tensor(value, device="cpu") for key, value in batch.items()}
        with torch.no_grad(), unchecked_distributions(), plain_torch():
            if self.record.settings.agent == "mlp":
                masks = batch["action_mask"] != 0
                return self.policy._predict(tensors, deterministic, masks).numpy()
            return self.policy._predict(tensors, deterministic).numpy()
