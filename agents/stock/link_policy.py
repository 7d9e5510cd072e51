"""`LinkPolicy`: a Stable-Baselines3 policy for the observation that `gym.make` gives."""

from typing import Any

from gymnasium import spaces
from torch import Tensor

from agents.stock.link_network import LinkNetwork
from agents.stock.scored_policy import ScoredPolicy
from relay_env import Config
from relay_env.envs.origin import origin_of
from relay_env.network.observation import observation_space


class LinkPolicy(ScoredPolicy):
    """An actor-critic policy that scores every link with the same weights, from its raw CSI.

    It takes any id without "Compact", and needs no argument: `PPO(LinkPolicy, gym.make(id))`, or
    the same with `MaskablePPO` or `A2C`. It reads the mask from the observation, so it never takes
    a masked action. It learns far sooner from `agents.make_vec_env(id)`, whose rewards are scaled.

    `policy_kwargs` may set `width`, the size of the hidden layers, and `probes`, the number of
    learned directions in which it measures each multiple-access channel.
    """

    def __init__(
        self, *args: Any, width: int = 32, probes: int = 32, use_sde: bool = False, **kwargs: Any
    ) -> None:
        if use_sde:
            raise ValueError("use_sde is for continuous actions, and links are discrete")
        self._sizes = {"width": width, "probes": probes}
        super().__init__(*args, **kwargs)

    def make_network(self) -> LinkNetwork:
        origin = origin_of(self)
        config = Config(**origin["config"]) if origin else None
        if config is None or _shapes(self.observation_space) != _shapes(observation_space(config)):
            raise ValueError(
                "LinkPolicy needs the Dict observation of an id without 'Compact', with no wrapper "
                "that changes it. For a compact id, use 'MlpPolicy'"
            )
        return LinkNetwork(config, **self._sizes)

    def score(self, observation: Any, deterministic: bool) -> tuple[Tensor, Tensor]:
        logits, values = self.network(observation)
        return logits, values

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._sizes


def _shapes(space: spaces.Space[Any]) -> dict[str, Any] | None:
    if not isinstance(space, spaces.Dict):
        return None
    return {key: part.shape for key, part in space.items()}
