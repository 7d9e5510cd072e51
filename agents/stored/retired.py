"""Agents whose neural networks are no longer trained. They load and act."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor

from agents.agent import OF_THE_LINKS, Agent, check_fit, gumbel, load_weights
from agents.central.critic import is_on_another_network, keeps_its_unit
from agents.central.generalist import warn_beyond_its_range
from agents.scaling import Scaling
from agents.stock.dqn import SharedQPolicy
from agents.stock.ppo import SharedPolicy
from agents.stored import link_model, links, value
from agents.torch_modes import plain_torch, unchecked_distributions
from baselines.by_buffers import why_not_by_buffers
from relay_env import Config
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import observation_space
from relay_env.simulator import Simulator
from relay_env.support.arrays import Observation

_FIXED = {
    "links": ("buffer_sharing", "declared.hears_pilots"),
    "mlp": ("clusters", "relays", "buffer_sharing", "depth", "actions"),
    "csi": OF_THE_LINKS,
    "csi-ppo": OF_THE_LINKS,
}


class RetiredAgent(Agent):
    """Each reads link features. `csi` and `csi-ppo` predict those with a link model."""

    def _build(self, config: Config, weights: dict[str, Tensor]) -> None:
        about, kind = self.record, self.record.settings.agent
        refuse_joint_actions(config, f"this stored {kind} agent (train a new value agent)")
        if kind not in ("links", "mlp") and (reason := why_not_by_buffers(config)):
            raise ValueError(f"this stored {kind} agent does not fit this network: {reason}")
        check_fit(about, config, *_FIXED.get(kind, ()))
        self.observation = about.settings.observation
        self.config = config.replace(observation=self.observation)
        if self.observation == "csi":
            self.links = link_model.LinkModel(self.config, weights)
            load_weights(None, self.links, weights, about.config)
        build, self._choose = {
            "value": (self._build_value_network, self._by_value),
            "csi": (self._build_value_network, self._by_value),
            "links": (self._build_link_network, self._by_link),
        }.get(kind, (self._build_policy, self._by_policy))
        build()
        self.config = config.replace(observation=self.observation)
        self.reads = link_model.READS if self.links else self.reads
        load_weights(self.policy, None, weights, about.config)

    def _act(self, batch: Observation, deterministic: bool) -> Any:
        with torch.no_grad(), plain_torch():
            return self._choose(batch, deterministic)

    def _build_link_network(self) -> None:
        settings: Any = self.record.settings
        self._inputs = inputs = links.Encoder(self.config, settings.inputs_of_release_3)
        self.observation = inputs.observation
        self.reads = "action_mask", "age", "buffer", *inputs.reads
        simulator = Simulator(self.config.replace(observation=self.observation), 1, 1, self.reads)
        example = simulator.reset(Episode(replica_keys(0, 1), Domain.CALIBRATION))
        self.policy = links.LinkNetwork(inputs(example), settings.width)

    def _by_link(self, batch: Observation, deterministic: bool) -> Any:
        scores = self.policy(self._inputs(batch)).numpy().T
        return (scores if deterministic else scores + gumbel(scores.shape)).argmax(axis=1)

    def _build_value_network(self) -> None:
        about, config, trained = self.record, self.config, self.record.config
        scaling, general = about.scaling, bool(about.settings.random_networks)
        if general:
            warn_beyond_its_range(config, trained)
        if general or is_on_another_network(about, config):
            may_stay = keeps_its_unit(about) or reward_of(config).counts_packets
            here = value.scaling_of(config, self.links)
            scaling = scaling if may_stay and scaling.link_unit >= here.link_unit else here
        self._encoder = value.Encoder(config, scaling, general, self.links)
        self.observation = "csi" if self.links else value.observation_for(config)
        self.reads = "action_mask", "age", "buffer", "distance", *self._encoder.reads
        self.reads += ("service",) * config.declared.shows("service")
        self.policy = value.ValueNetwork(about.settings.width, general)

    def _by_value(self, batch: Observation, deterministic: bool) -> Any:
        options, terms, figures = self._encoder(batch)
        worth = terms / np.float64(self._encoder.scaling.reward_unit)
        worth += self.policy(torch.from_numpy(figures)).numpy()
        noise = 0 if deterministic else self.record.settings.entropy * gumbel(worth.shape)
        return options.best(worth + noise)

    def _build_policy(self) -> None:
        """One of Stable-Baselines3."""
        config, kind = self.config, self.record.settings.agent
        space = observation_space(config.replace(observation="features"))
        self.reads = tuple(space)
        if self.links:
            space = spaces.Dict({key: part for key, part in space.items() if key != "distance"})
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
        if not (is_on_another_network(self.record, self.config) and trained.link_is_error):
            return trained
        here = Scaling.measure(self.config, self.links)
        return here if here.link_unit > trained.link_unit else trained

    def _by_policy(self, batch: Observation, deterministic: bool) -> Any:
        batch = self.links(batch) if self.links else batch
        tensors = {key: torch.tensor(value, device="cpu") for key, value in batch.items()}
        with unchecked_distributions():
            if self.record.settings.agent == "mlp":
                masks = batch["action_mask"] != 0
                return self.policy._predict(tensors, deterministic, masks).numpy()
            return self.policy._predict(tensors, deterministic).numpy()
