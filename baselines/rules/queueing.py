"""The classic rules for queues and for delay."""

import numpy as np

from baselines.rules.outlook import Outlook
from baselines.scheduler import Scheduler
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.arrays import FloatArray, Observation

_TIE = np.float32(1e-3)


class OnOutlook(Scheduler):
    def __init__(self, config: ConfigLike) -> None:
        config = as_config(config)
        super().__init__(config)
        self.outlook = Outlook(config)
        self.observation, self.reads = self.outlook.observation, self.outlook.reads

    def _at_nominal_power(self, scores: FloatArray) -> FloatArray:
        """[row, mode, cluster, relay] as scores that choose no other level."""
        if len(self.config.power_levels_db) > 1:
            level = np.arange(len(self.config.power_levels_db)) == self.config.nominal_level
            scores = np.where(level[:, None, None, None], scores[:, None], -np.inf)
        return scores.reshape(len(scores), -1)

    def _strength(self, observation: Observation) -> FloatArray:
        """[row, mode, cluster, relay]: rises with the distance, from 0 to 1."""
        distance = self.outlook.actions.split(observation["distance"])[:, 0]
        return np.asarray(distance / (distance + 4))


class MaxWeight(OnOutlook):
    """The difference in backlog across a hop, times its chance of success (Tassiulas and
    Ephremides, 1992). The distance decides between equals.
    """

    def scores(self, observation: Observation) -> FloatArray:
        outlook = self.outlook
        levels, success = outlook.levels(observation), outlook.success(observation)
        weights = np.stack([outlook.waiting(observation) - levels, levels], axis=1)
        scores = success[:, self.config.nominal_level] * weights
        scores += _TIE * _TIE * self._strength(observation)
        return self._at_nominal_power(scores)


class MinDelayMaxLink(OnOutlook):
    """Any BC that is likely to succeed goes first, from the fullest buffer. Otherwise such an MA,
    into the emptiest. Otherwise the likeliest link.
    """

    def scores(self, observation: Observation) -> FloatArray:
        return self._at_nominal_power(self._by_priority(observation))

    def _by_priority(self, observation: Observation) -> FloatArray:
        success = self.outlook.success(observation)[:, self.config.nominal_level]
        levels, depth = self.outlook.levels(observation), self.config.depth
        priority = np.stack([2 + depth - levels, 3 + depth + levels], axis=1)
        return np.asarray(
            (success >= 0.5) * priority + success / 2 + _TIE * self._strength(observation)
        )


class CappedMaxLink(MinDelayMaxLink):
    """Likewise, but the relays hold at most `knob` groups together. It idles if it may."""

    def __init__(self, config: ConfigLike, knob: float = 3) -> None:
        if not 0 <= knob <= 100:
            raise ValueError(f"knob must be from 0 to 100, not {knob!r}")
        super().__init__(config)
        self.knob = knob

    def scores(self, observation: Observation) -> FloatArray:
        scores = self._by_priority(observation)
        scores[self.outlook.levels(observation).sum(axis=(1, 2)) >= max(self.knob, 1), 0] = -1
        return self.outlook.actions.with_idle(self._at_nominal_power(scores), 0.25)
