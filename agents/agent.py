"""A trained agent as a policy."""

import contextlib
import warnings
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.csi import link_model
from agents.links.learning import network_for
from agents.links.network import Encoder as LinkEncoder
from agents.record import Record
from agents.scaling import Scaling
from agents.settings import TrainSettings
from agents.team.learning import network_for as team_network_for
from agents.team.network import Encoder as TeamEncoder
from agents.team.network import masks_of
from agents.torch_modes import plain_torch
from agents.value.network import Encoder, ValueNetwork, observation_for, worth_of
from agents.value.networks import beyond_its_range
from baselines.by_buffers import why_not_by_buffers
from relay_env import CompactView, Config, Team
from relay_env.channels.trace import TraceSlots, training_slots
from relay_env.envs.from_csi import check_full_view, with_link_features
from relay_env.interface.assumptions import refuse_joint_actions, without_onlookers
from relay_env.measure.team import minislots_of
from relay_env.measure.transfer import fields_that_differ
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import narrowed, observation_space
from relay_env.scenarios import ConfigLike, as_config, network_name
from relay_env.support.arrays import Observation
from relay_env.support.randomness import borrowed_generators


def observation_kind(settings: TrainSettings, config: Config) -> str:
    if settings.agent == "team":
        return TeamEncoder(config).observation
    if settings.agent == "links":
        return LinkEncoder(config).observation
    return observation_for(config) if settings.agent == "value" else settings.observation


class Agent:
    """A trained scheduler, as `agents.load` and `agents.train` return it.

    Call it on an observation to get an action, or pass it to `relay_env.evaluate`.

    Args:
        about: The record of its training run, which it keeps as `record`.
        weights: The tensors of its neural networks, by name.
        config: The network to schedule: a `Config`, an id or an environment. By default it is the
            one that the agent was trained on.
    """

    def __init__(
        self, about: Record, weights: dict[str, Tensor], config: ConfigLike | None = None
    ) -> None:
        self.record, config = about, about.config if config is None else as_config(config)
        self.observation = observation_kind(about.settings, config)
        self.config = config = config.replace(observation=self.observation)
        _check_fit(about, config)
        self._space = observation_space(config)
        self.policy: Any
        self._act: Any
        self.links: link_model.LinkModel | None = None
        self._predictor: link_model.LinkPredictor | None = None
        self._encoder: Encoder | None = None
        with borrowed_generators(), plain_torch():  # the caller's random numbers stay as they are
            if about.settings.observation == "csi":
                self.links = link_model.LinkModel.shaped_like(config, weights)
                load_weights(None, self.links, weights, about.config)
                self._predictor = self.links.frozen()
            self._build(weights)
            load_weights(self.policy, None, weights, about.config)
            self._layers = self.policy.frozen() if self._encoder else None

    def _build(self, weights: dict[str, Tensor]) -> None:
        build, self._act = {
            "ppo": (self._build_compact_policy, None),
            "value": (self._build_value_network, self._by_value),
            "csi": (self._build_csi_network, self._by_value),
            "links": (self._build_link_network, self._by_link),
        }[self.record.settings.agent]
        build()

    def _build_compact_policy(self) -> None:
        self.observation, trained = "compact", CompactView(self.record.config, 1).spaces()
        self.observation_space, self.action_space = trained
        if trained != CompactView(self.config, 1).spaces():
            raise ValueError("this ppo agent was trained on a compact view of another size")
        self.policy = ActorCriticPolicy(*trained, lambda _: 0.0, [self.record.settings.width] * 2)

    def _build_link_network(self) -> None:
        self._inputs, self.policy = network_for(self.config, self.record)
        self.reads: tuple[str, ...] = ("action_mask", "age", "buffer", *self._inputs.reads)

    def _build_value_network(self) -> None:
        scaling, general = self.record.scaling, bool(self.record.settings.random_networks)
        if general:
            scaling = Scaling.of_quality(self.config)
            if beyond := beyond_its_range(self.config, self.record.config):
                warnings.warn(f"the generalist never met such {', '.join(beyond)}", stacklevel=4)
        elif self._is_on_another_network:
            scaling = self._carried(Scaling.of_quality(self.config))
        self._encoder, self.thread_safe = Encoder(self.config, scaling, general), True
        self.reads = (
            "action_mask",
            "age",
            "buffer",
            "distance",
            *self._encoder.reads,
        )
        if self.config.declared.shows("service"):
            self.reads += ("service",)
        self.policy = ValueNetwork(self.record.settings.width, general)

    def _build_csi_network(self) -> None:
        assert self._predictor
        scaling = self.record.scaling
        if self._is_on_another_network:
            scaling = self._carried(Scaling.of_predictions(self.config, self._predictor))
        self._encoder = Encoder(self.config, scaling, predictor=self._predictor)
        self.reads, self.thread_safe = link_model.READS, True
        self.policy = ValueNetwork(self.record.settings.width)

    @property
    def _is_on_another_network(self) -> bool:
        trained = self.record.config
        return (self.config if trained.mechanisms else without_onlookers(self.config)) != trained

    def _carried(self, measured_here: Scaling) -> Scaling:
        """The unit of the learned values on another network.

        They follow the size of the link errors. But the worth of a delay or of fairness does not
        shrink with the errors, so an agent that learned one keeps at least its own unit.
        """
        trained = self.record.config
        has_charges = trained.delay_weight or trained.declared_without_import.reward_scale
        if has_charges or reward_of(self.config).counts_packets:
            return max(self.record.scaling, measured_here, key=lambda each: each.link_unit)
        return measured_here

    @property
    def trained_on(self) -> TraceSlots | None:
        """The slots of a channel trace that the agent was trained on, or None.

        An agent file of format 1 did not store them, but its config tells while the trace is still
        there.
        """
        with contextlib.suppress(ValueError):
            return self.record.trained_on or training_slots(self.record.config)
        return None

    def for_network(self, config: ConfigLike) -> "Agent":
        """Return an agent with the same weights, loaded for that network. `evaluate` calls it."""
        if not fields_that_differ(self.config, as_config(config)):
            return self
        return type(self)(self.record, weights_of(self.policy, self.links), config)

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array for a batch: `env.step(agent(obs))`."""
        return self.predict(observation)[0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return (action, None) for one observation, or (actions, None) for a batch.

        Args:
            observation: An observation, or a batch with the environments along the first axis.
            state: It has no effect, and is accepted as in Stable-Baselines3.
            episode_start: It has no effect, and is accepted as in Stable-Baselines3.
            deterministic: False samples the actions.
            action_masks: Booleans shaped like `action_mask`, where False rules out further actions.
                An agent on a compact view takes none.
        """
        if self.observation == "compact":
            if action_masks is not None:
                raise ValueError(
                    "the ppo agent takes no action_masks: its view redirects an action"
                )
            with plain_torch():
                return self.policy.predict(observation, deterministic=deterministic)[0], None
        check_full_view(observation, "this agent", self.config, self.observation)
        for key in self._space.keys() & observation.keys() & {*self.reads}:
            if (found := np.shape(observation[key])[-1:]) != self._space[key].shape:
                raise ValueError(
                    f"this agent expects {key} of shape {self._space[key].shape}, found {found}: "
                    "for another network, pass its config to agents.load"
                )
        single, reads = np.ndim(observation["action_mask"]) == 1, self.reads
        batch = {key: np.atleast_2d(value) for key, value in observation.items()}
        batch = with_link_features(batch, reads, self.config, self.observation, "this agent")
        batch = narrowed({key: batch[key] for key in reads}, action_masks)
        actions = self._act(batch, deterministic)
        return actions[0] if single else actions, None

    def _by_value(self, batch: Observation, deterministic: bool) -> Any:
        assert self._encoder and self._layers
        features = self._encoder(batch)
        worth, _ = worth_of(self._layers, features, self._encoder.scaling.reward_unit)
        if not deterministic:
            with plain_torch():
                noise = torch.empty(worth.shape).exponential_().log().numpy()
            worth -= self.record.settings.entropy * noise
        return features.options.best(worth)

    def _by_link(self, batch: Observation, deterministic: bool) -> Any:
        with torch.no_grad(), plain_torch():
            scores = self.policy(self._inputs(batch))[0].T
            if not deterministic:
                scores -= torch.empty(scores.shape).exponential_().log()
            return scores.numpy().argmax(axis=1)


class TeamAgent(Team, Agent):  # type: ignore[misc]
    """A trained `team` agent: a `relay_env.Team` whose relays all run one learned policy."""

    def __init__(
        self, about: Record, weights: dict[str, Tensor], config: ConfigLike | None = None
    ) -> None:
        minislots = about.settings.minislots
        if config is not None and (asked := minislots_of(config, None, minislots)) != minislots:
            raise ValueError(f"this team was trained with minislots={minislots}, not {asked}")
        config = about.config if config is None else as_config(config)
        config = config.replace(observation=observation_kind(about.settings, config))
        _check_fit(about, config)
        Team.__init__(self, self._logits, config, minislots, batched=True)
        with borrowed_generators(), plain_torch():  # the caller's random numbers stay as they are
            self._features, self.policy = team_network_for(config, about)
        load_weights(self.policy, None, weights, about.config)
        self.record, self.links, self.reads = about, None, self._features.reads

    def _logits(self, local: Observation) -> Tensor:
        return self.policy.logits(self._features(local), masks_of(local))  # type: ignore[no-any-return]

    def _actions(self, local: Observation, state: Any, start: Any, deterministic: bool) -> Any:
        with torch.no_grad(), plain_torch():
            scores = self._logits(local)
            if not deterministic:
                scores -= torch.empty(scores.shape).exponential_().log()
        return np.ascontiguousarray(scores.numpy().argmax(axis=0).T)


def check_kind(kind: str, config: Config) -> None:
    if kind != "ppo":  # it acts in the compact view, where each is a choice
        refuse_joint_actions(config, f"the {kind} agent (try LinkPolicy, or agent='ppo')")
    if kind not in ("links", "mlp", "ppo", "team") and (reason := why_not_by_buffers(config)):
        raise ValueError(
            f"the {kind} agent does not fit this network: {reason}. Use agent='links', or load an "
            "agent that was trained on such a network"
        )


def _check_fit(about: Record, config: Config) -> None:
    """The shared networks fit any Z, N and J. What they read must keep its meaning."""
    check_kind(about.settings.agent, config)
    fixed: tuple[str, ...] = {
        "links": ("buffer_sharing", "declared.hears_pilots"),
        "team": ("buffer_sharing", "declared.hears_pilots"),
        "mlp": ("clusters", "relays", "buffer_sharing", "depth", "actions"),
    }.get(about.settings.agent, ())
    if about.settings.observation == "csi":
        fixed = "antennas", "modulation", "exchange", "broadcast"
        fixed += "power_db", "declared.hops_can_fail"
    for name in ("reward", *fixed):
        trained, given = (np.asarray(attrgetter(name)(c)).tolist() for c in (about.config, config))
        if trained != given:
            name = name.removeprefix("declared.")
            raise ValueError(
                f"this {about.settings.agent} agent was trained with {name}={trained!r} and does "
                f"not fit {name}={given!r}"
            )


def weights_of(policy: nn.Module, links: nn.Module | None) -> dict[str, Tensor]:
    return dict(_bundle(policy, links).state_dict())


def load_weights(
    policy: nn.Module | None, links: nn.Module | None, tensors: dict[str, Tensor], trained: Config
) -> None:
    """Fill those of the two parts that are given."""
    bundle = _bundle(policy, links)
    try:
        bundle.load_state_dict({k: v for k, v in tensors.items() if k.split(".")[0] in bundle})
    except RuntimeError as error:
        raise ValueError(
            f"the agent was trained on {network_name(trained)}, and this network's mechanisms or "
            "links give it other inputs. Set the same fields as in training, or train on this one"
        ) from error


def _bundle(policy: nn.Module | None, links: nn.Module | None) -> nn.ModuleDict:
    parts = {"policy": policy, "links": links}
    return nn.ModuleDict({name: part for name, part in parts.items() if part is not None})
