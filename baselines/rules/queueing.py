"""The classic rules for queues and for delay."""

import numpy as np

from baselines.rules.features import FeatureExtractor
from baselines.scheduler import Scheduler
from relay_env.core_config import CoreConfig
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, Observation

_TIE = np.float32(1e-3)


class FeatureScheduler(Scheduler):
    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        self.features = FeatureExtractor(config)
        self.observation, self.reads = self.features.observation, self.features.reads

    def _at_nominal_power(self, scores: FloatArray) -> FloatArray:
        """[row, mode, cluster, relay] as scores that choose no other level."""
        if self.config.levels > 1:
            level = np.arange(self.config.levels) == self.config.nominal_level
            scores = np.where(level[:, None, None, None], scores[:, None], -np.inf)
        return scores.reshape(len(scores), -1)

    def _strength(self, observation: Observation) -> FloatArray:
        """[row, mode, cluster, relay]: rises with the distance, from 0 to 1."""
        distance = self.features.actions.split(observation["distance"])[:, 0]
        return np.asarray(distance / (distance + 4))


class MaxWeight(FeatureScheduler):
    """The difference in backlog across a hop, times its chance of success (Tassiulas and
    Ephremides, 1992). The distance decides between equals.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.source_queue_size is not None

    def scores(self, observation: Observation) -> FloatArray:
        features = self.features
        levels, success = features.levels(observation), features.success(observation)
        weights = np.stack([features.waiting(observation) - levels, levels], axis=1)
        if self.config.levels > 1 and not np.ptp(self.config.energies):  # such as a choice of rate
            scores = success * weights[:, None] + _TIE * _TIE * self._strength(observation)[:, None]
            return np.asarray(scores.reshape(len(scores), -1))
        scores = success[:, self.config.nominal_level] * weights
        scores += _TIE * _TIE * self._strength(observation)
        return self._at_nominal_power(scores)


class MinDelayMaxLink(FeatureScheduler):
    """Any BC that is likely to succeed goes first, from the fullest buffer. Otherwise such an MA,
    into the emptiest. Otherwise the likeliest link.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.source_queue_size is not None or config.declared.marks_late

    def scores(self, observation: Observation) -> FloatArray:
        return self._at_nominal_power(self._by_priority(observation))

    def _by_priority(self, observation: Observation) -> FloatArray:
        success = self.features.success(observation)[:, self.config.nominal_level]
        levels, depth = self.features.levels(observation), self.config.depth
        priority = np.stack([2 + depth - levels, 3 + depth + levels], axis=1)
        return np.asarray(
            (success >= 0.5) * priority + success / 2 + _TIE * self._strength(observation)
        )


class CappedMaxLink(MinDelayMaxLink):
    """`MinDelayMaxLink` with at most `knob` groups at all relays together. It idles if it may."""

    def __init__(self, config: ConfigLike, knob: float = 3) -> None:
        if not 0 <= knob <= 100:
            raise ValueError(f"knob must be from 0 to 100, not {knob!r}")
        super().__init__(config)
        self.knob = knob

    def scores(self, observation: Observation) -> FloatArray:
        scores = self._by_priority(observation)
        scores[self.features.levels(observation).sum(axis=(1, 2)) >= max(self.knob, 1), 0] = -1
        return self.features.actions.with_idle(self._at_nominal_power(scores), 0.25)
