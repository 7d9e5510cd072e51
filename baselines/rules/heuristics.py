"""Analytic rules beyond the paper's, so that a learned policy's win counts."""

from typing import Any

import numpy as np

from baselines.rules.max_link import MWMaxLink
from baselines.scheduler import Scheduler
from relay_env.channels.seeding import checked_seed
from relay_env.core_config import CoreConfig
from relay_env.network.observation import by_buffer
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, Observation

MAX_KNOB = 100


class RandomValid(Scheduler):
    """A uniformly random valid action. The same seed gives the same run."""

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
    """The valid link with the highest `link_reward`, blind to what follows."""

    observation = "features"
    reads = ("link_reward", "distance", "action_mask")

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
        """For MA and for BC, each [row, buffer]."""
        raise NotImplementedError

    def scores(self, observation: Observation) -> FloatArray:
        distance = by_buffer(self.config, np.log(super().scores(observation) + 1e-37))
        tilted = distance + self.knob * np.stack(self.tilt(observation), axis=1)[..., None]
        return np.asarray(tilted.reshape(len(tilted), -1))


class BufferAwareMaxLink(_Tilted):
    """The fuller a buffer, the less it receives and the more it sends. A larger knob cuts delay."""

    def tilt(self, observation: Observation) -> tuple[FloatArray, FloatArray]:
        return -observation["buffer"], observation["buffer"]


class FairMaxLink(_Tilted):
    """Proportional fairness: a cluster's scores over its recent share to the power knob."""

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
    """A buffer's BC gains as its oldest group nears the deadline."""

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
