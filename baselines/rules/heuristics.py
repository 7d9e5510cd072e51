"""Analytic rules beyond the paper's, so that a learned policy's win counts."""

from typing import Any

import numpy as np

from baselines.rules.max_link import MWMaxLink
from baselines.scheduler import Scheduler
from relay_env.channels.seeding import checked_seed
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import check_link_reward, lacks_preview, reward_of
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, Observation

MAX_KNOB = 100


class RandomValid(Scheduler):
    """A baseline that takes a uniformly random valid action.

    Args:
        config: The network: a `Config`, an id or an environment.
        seed: The seed of its choices. The same seed gives the same run.
    """

    reads = ("action_mask",)
    thread_safe = False  # rows draw from one generator

    def __init__(self, config: ConfigLike, seed: int = 0) -> None:
        super().__init__(config)
        self.seed = checked_seed(seed)
        self._generator = np.random.default_rng(self.seed)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        if state is None and episode_start is not None and np.all(episode_start):
            self._generator = np.random.default_rng(self.seed)
        return super().predict(observation, state, episode_start, deterministic, action_masks)

    def scores(self, observation: Observation) -> FloatArray:
        return self._generator.random(observation["action_mask"].shape, np.float32)


class Greedy(Scheduler):
    """A baseline that takes the valid link with the highest `link_reward`, blind to later slots.

    The minimum distance breaks ties.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    observation = "features"
    reads = ("link_reward", "distance", "action_mask")

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config)
        check_link_reward(self.config)

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return not lacks_preview(reward_of(config))

    def scores(self, observation: Observation) -> FloatArray:
        # The distance breaks ties: errors that underflow at high SNR, or MA's zero goodput.
        reward = np.where(observation["action_mask"], observation["link_reward"], -np.inf)
        return np.where(reward == reward.max(axis=1, keepdims=True), observation["distance"], -1)


class _Tilted(MWMaxLink):
    """MW-Max-Link with each buffer's scores times exp(knob · tilt). Knob 0 changes nothing."""

    def __init__(self, config: ConfigLike, knob: float = 0.5) -> None:
        if not 0 <= knob <= MAX_KNOB:
            raise ValueError(f"knob must be from 0 to {MAX_KNOB}, not {knob!r}")
        super().__init__(config)
        self.knob = knob

    def tilt(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        """Return what `knob` multiplies, for uplinks and downlinks: [environment, buffer]."""
        raise NotImplementedError

    def scores(self, observation: Observation) -> FloatArray:
        distance = actions_of(self.config).by_buffer(np.log(super().scores(observation) + 1e-37))
        tilted = distance + self.knob * np.stack(self.tilt(observation), axis=1)[..., None]
        return np.asarray(tilted.reshape(len(tilted), -1))


class BufferAwareMaxLink(_Tilted):
    """MW-Max-Link with a bias by which a fuller buffer receives less and sends more.

    An uplink's score is multiplied by e^(−knob·fill) and a downlink's by e^(knob·fill), where fill
    is the buffer's occupancy from 0 to 1.

    Args:
        config: The network: a `Config`, an id or an environment.
        knob: The strength of the bias, from 0 to 100. With 0 it is MW-Max-Link. A larger value cuts
            the delay.
    """

    def tilt(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        return -observation["buffer"], observation["buffer"]


class FairMaxLink(_Tilted):
    """MW-Max-Link with proportional fairness among the clusters.

    A cluster's scores are divided by its share of the recent deliveries to the power `knob`.

    Args:
        config: A network with a `fairness_weight` above 0: a `Config`, an id or an environment.
        knob: The strength of the bias, from 0 to 100. With 0 it is MW-Max-Link.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.shows("service")

    def __init__(self, config: ConfigLike, knob: float = 0.5) -> None:
        config = core_config(config)
        if not self.applies_to(config):
            raise ValueError("FairMaxLink reads `service`: it needs fairness_weight above 0")
        super().__init__(config, knob)

    def tilt(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        share = observation["service"].repeat(self.config.buffers // self.config.clusters, axis=1)
        need = -np.log(share + 0.01 / self.config.clusters)
        return need, need


class DeadlineMaxLink(_Tilted):
    """MW-Max-Link with a bias toward sending the packets that are near their deadline.

    A downlink's score is multiplied by e^(knob·age/deadline), where age is that of the oldest
    packets in its buffer.

    Args:
        config: A network with a `deadline`: a `Config`, an id or an environment.
        knob: The strength of the bias, from 0 to 100. With 0 it is MW-Max-Link.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.age_limit is not None

    def __init__(self, config: ConfigLike, knob: float = 0.5) -> None:
        config = core_config(config)
        if not self.applies_to(config):
            raise ValueError("DeadlineMaxLink needs a deadline")
        super().__init__(config, knob)

    def tilt(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        urgency = observation["age"][:, :: self.config.depth] / (
            self.config.declared.age_limit or 1
        )
        return np.zeros_like(urgency), urgency
