"""A trained agent as a policy."""

import contextlib
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.central.critic import Critic
from agents.central.offer import HandedOffer
from agents.record import Record
from agents.settings import TrainSettings
from agents.team.learning import network_for as team_network_for
from agents.team.network import Encoder as TeamEncoder
from agents.team.network import masks_of
from agents.torch_modes import plain_torch
from relay_env import CompactView, Config, Team
from relay_env.channels.trace import TraceSlots, training_slots
from relay_env.envs.from_csi import check_full_view, with_link_features
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.kernels.argmax import best_valid_or_strongest
from relay_env.measure.team import minislots_of
from relay_env.measure.transfer import fields_that_differ
from relay_env.network.observation import narrowed, observation_space
from relay_env.scenarios import ConfigLike, as_config, network_name
from relay_env.support.arrays import Observation
from relay_env.support.randomness import borrowed_generators

# What a network must share with the one that an agent was trained on, beside the reward.
_OF_V = "offers_idle", "has_direct_links", "has_joint_actions", "declared.hears_pilots"
OF_THE_LINKS = (
    "antennas",
    "modulation",
    "exchange",
    "broadcast",
    "power_db",
    "declared.hops_can_fail",
)


def observation_kind(settings: TrainSettings, config: Config) -> str:
    if settings.agent == "team":
        return TeamEncoder(config).observation
    return HandedOffer(config).observation if settings.agent == "value" else settings.observation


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
        self.policy: Any
        self.links: Any = None  # the model of the links, of an agent that learns one
        with borrowed_generators(), plain_torch():  # the caller's random numbers stay as they are
            self._build(config, weights)
        self._space = observation_space(self.config)

    def _build(self, config: Config, weights: dict[str, Tensor]) -> None:
        """Set `config`, `observation`, `reads` and the neural networks."""
        about = self.record
        check_fit(about, config, *_OF_V)
        if about.settings.agent == "csi":  # it has odds for each number of groups
            check_fit(about, config, *OF_THE_LINKS, *["depth"] * config.declared.moves_several)
        critic = Critic(about, config)
        self.config, self.observation = as_config(critic.config), critic.config.observation
        self.reads: tuple[str, ...] = tuple(dict.fromkeys(["distance", *critic.reads]))
        self.policy, self.links, self.thread_safe = critic.new_network(), critic.links, True
        load_weights(self.policy, self.links, weights, about.config)
        if self.links:
            self.links.freeze()
        self._scores = critic.scorer(self.policy)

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
        check_full_view(observation, "this agent", self.config, self.observation)
        for key in self._space.keys() & observation.keys() & {*self.reads}:
            if (found := np.shape(observation[key])[-1:]) != (self._space[key].shape or ())[-1:]:
                raise ValueError(
                    f"this agent expects {key} of shape {self._space[key].shape}, found {found}: "
                    "for another network, pass its config to agents.load"
                )
        single, reads = np.ndim(observation["action_mask"]) == 1, self.reads
        batch = {k: np.asarray(v)[None] if single else v for k, v in observation.items()}
        batch = with_link_features(batch, reads, self.config, self.observation, "this agent")
        batch = narrowed({key: batch[key] for key in reads if key in batch}, action_masks)
        actions = self._act(batch, deterministic)
        return actions[0] if single else actions, None

    def _act(self, batch: Observation, deterministic: bool) -> Any:
        worth = self._scores(batch).T
        if not deterministic:
            worth = worth + self.record.settings.entropy * gumbel(worth.shape)
        return best_valid_or_strongest(worth, batch["action_mask"], batch["distance"])


class CompactAgent(Agent):
    """A trained `ppo` agent, which acts in the compact view."""

    def _build(self, config: Config, weights: dict[str, Tensor]) -> None:
        check_fit(about := self.record, config)
        self.config, self.observation = config.replace(observation="features"), "compact"
        self.observation_space, self.action_space = trained = CompactView(about.config, 1).spaces()
        if trained != CompactView(self.config, 1).spaces():
            raise ValueError("this ppo agent was trained on a compact view of another size")
        self.policy = ActorCriticPolicy(*trained, lambda _: 0.0, [about.settings.width] * 2)
        load_weights(self.policy, None, weights, about.config)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        if action_masks is not None:
            raise ValueError("the ppo agent takes no action_masks: its view redirects an action")
        with plain_torch():
            return self.policy.predict(observation, deterministic=deterministic)[0], None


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
        check_kind("team", config)
        check_fit(about, config, "buffer_sharing", "declared.hears_pilots")
        Team.__init__(self, self._logits, config, minislots, batched=True)
        with borrowed_generators(), plain_torch():  # the caller's random numbers stay as they are
            self._features, self.policy = team_network_for(config, about)
        load_weights(self.policy, None, weights, about.config)
        self.record, self.links, self.reads = about, None, self._features.reads

    def _logits(self, local: Observation) -> Tensor:
        return self.policy.logits(self._features(local), masks_of(local))  # type: ignore[no-any-return]

    def _actions(self, local: Observation, state: Any, start: Any, deterministic: bool) -> Any:
        with torch.no_grad(), plain_torch():
            scores = self._logits(local).numpy()
        scores = scores if deterministic else scores + gumbel(scores.shape)
        return np.ascontiguousarray(scores.argmax(axis=0).T)


def gumbel(shape: tuple[int, ...]) -> Any:
    """Noise from torch's generator, with which the highest score is a sample of their softmax."""
    with plain_torch():
        return -torch.empty(shape).exponential_().log().numpy()


def check_kind(kind: str, config: Config) -> None:
    if kind == "team":
        refuse_joint_actions(config, "the team agent")


def check_fit(about: Record, config: Config, *fixed: str) -> None:
    """The neural networks fit any Z, N and J. What they read must keep its meaning."""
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
