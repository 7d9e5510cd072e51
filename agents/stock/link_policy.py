"""`LinkPolicy`: a Stable-Baselines3 policy for the observation that `gym.make` gives."""

from types import SimpleNamespace
from typing import Any

from gymnasium import spaces
from torch import Tensor

from agents.stock.link_network import LinkNetwork
from agents.stock.scored_policy import ScoredPolicy
from relay_env import Config
from relay_env.core_config import CoreConfig
from relay_env.envs.spec import marked_spaces, spec_of
from relay_env.support.validation import whole_number


class LinkPolicy(ScoredPolicy):
    """An actor-critic policy that scores every link with the same weights, from its raw CSI.

    It takes any id without "Compact", and needs no argument: `PPO(LinkPolicy, gym.make(id))`, or
    the same with `MaskablePPO` or `A2C`. It reads the mask from the observation, so it never takes
    a masked action. It learns far sooner from `agents.make_vec_env(id)`, whose rewards are scaled.

    The algorithm builds the policy. Set `width` and `probes` through its `policy_kwargs`.

    Args:
        observation_space: The environment's own dict space, which no wrapper may have changed.
        action_space: The environment's own discrete space.
        args: Further positional arguments of the base policy, such as the learning rate schedule.
        width: The size of the hidden layers.
        probes: The number of learned directions in which it measures each uplink channel.
        use_sde: It must be False, since the actions are discrete.
        kwargs: The optimiser's keywords of sb3-contrib's `MaskableMultiInputActorCriticPolicy`.
            Those for its layers, such as `net_arch`, are refused.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> env = agents.make_vec_env("MWMaxLink-v0")
        >>> model = PPO(agents.LinkPolicy, env, n_steps=32, batch_size=512).learn(300_000)
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Space[Any],
        *args: Any,
        width: int = 32,
        probes: int = 32,
        use_sde: bool = False,
        **kwargs: Any,
    ) -> None:
        if use_sde:
            raise ValueError("use_sde is for continuous actions, and links are discrete")
        self._config = _network_of(observation_space, action_space)
        self._sizes = {
            "width": whole_number("width", width, 1, 4096),
            "probes": whole_number("probes", probes, 1, 4096),
        }
        super().__init__(observation_space, action_space, *args, **kwargs)

    def make_network(self) -> LinkNetwork:
        return LinkNetwork(self._config, **self._sizes)

    def score(self, observation: Any, deterministic: bool) -> tuple[Tensor, Tensor]:
        logits, values = self.network(observation)
        return logits, values

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._sizes


def _network_of(observations: spaces.Space[Any], actions: spaces.Space[Any]) -> CoreConfig:
    """Our spaces carry a record of the network that they come from."""
    origin = spec_of(SimpleNamespace(observation_space=observations, action_space=actions))
    if origin:
        config = Config(**origin["config"])
        if (observations, actions) == marked_spaces(config):
            return config
    raise ValueError(
        "LinkPolicy needs the Dict observation of an id without 'Compact', with no wrapper that "
        "changes it or the actions. For a compact id, use 'MlpPolicy'"
    )
