"""The classic rules for queues and for delay."""

import numpy as np

from baselines.rules.features import FeatureExtractor
from baselines.scheduler import Scheduler
from relay_env.core_config import CoreConfig
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation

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
    """MaxWeight, the classic baseline for queues (Tassiulas and Ephremides, 1992).

    It takes the valid link with the largest difference in backlog across the hop, times the hop's
    probability of success. The minimum distance breaks ties.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.source_queue_size is not None

    def scores(self, observation: Observation) -> FloatArray:
        features = self.features
        levels, success = features.levels(observation), features.success(observation)
        weights = np.stack([features.waiting(observation) - levels, levels], axis=1)
        scores = success * weights[:, None] + _TIE * _TIE * self._strength(observation)[:, None]
        direct = None
        if self.config.has_direct_links:  # the destination has no backlog
            waiting = features.waiting(observation)[:, None, :, 0]
            direct = features.success(observation, direct=True) * waiting
        if np.ptp(self.config.energies):  # it has no price on energy, so it keeps to one power
            other_levels = np.arange(self.config.levels) != self.config.nominal_level
            scores[:, other_levels] = -np.inf
            if direct is not None:
                direct[:, other_levels] = -np.inf
        scores = scores.reshape(len(scores), -1)
        if direct is None:
            return np.asarray(scores)
        return features.actions.padded(scores, -np.inf, direct.reshape(len(scores), -1))


class MinDelayMaxLink(FeatureScheduler):
    """A baseline for low delay, which empties the buffers before it fills them.

    A downlink that is likely to succeed goes first, from the fullest buffer. Next comes an uplink
    that is likely to succeed, into the emptiest buffer. If there is neither, it takes the link with
    the highest probability of success.

    Args:
        config: The network: a `Config`, an id or an environment.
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
    """`MinDelayMaxLink` with a cap on what the relays store. It idles if the network allows it.

    Args:
        config: The network: a `Config`, an id or an environment.
        knob: The most groups (blocks of M packets) at all relays together, from 0 to 100. A value
            below 1 acts as 1.
    """

    def __init__(self, config: ConfigLike, knob: float = 3) -> None:
        if not 0 <= knob <= 100:
            raise ValueError(f"knob must be from 0 to 100, not {knob!r}")
        super().__init__(config)
        self.knob = knob

    def scores(self, observation: Observation) -> FloatArray:
        scores = self._by_priority(observation)
        scores[self.features.levels(observation).sum(axis=(1, 2)) >= max(self.knob, 1), 0] = -1
        return self.features.actions.padded(self._at_nominal_power(scores), 0.25)


class IdleInOutage(FeatureScheduler):
    """A `scheme` that idles in place of a hop that is likely to fail."""

    def __init__(self, config: ConfigLike, scheme: type[Scheduler]) -> None:
        super().__init__(config)
        self.scheme = scheme(config)
        self.observation, self.reads = "full", (*self.reads, *self.scheme.reads)

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        table = self._table
        actions, (memory[:],) = self.scheme.predict(observation, (memory,))
        success = table.summed(self.features.hop_success(observation))
        return np.where(success[np.arange(len(actions)), actions] < 0.5, table.idle or 0, actions)


class _AmongGoodLinks(FeatureScheduler):
    """Takes the link of the highest priority among those that are likely to succeed."""

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.users == 1 and config.declared.has_outages

    def priorities(self, levels: FloatArray) -> FloatArray:
        """Return each link's priority, which is 1 or more, from the buffer occupancies `levels`.

        The result is [environment, mode, cluster, 1 or relay].
        """
        raise NotImplementedError

    def scores(self, observation: Observation) -> FloatArray:
        is_good = self.features.success(observation)[:, self.config.nominal_level] >= 0.5
        priorities = self.priorities(self.features.levels(observation))
        return self._at_nominal_power(is_good * priorities + self._strength(observation) / 2)


class LuoTeh(_AmongGoodLinks):
    """Relay selection by buffer state (Luo and Teh, 2015), for one-way networks with outages.

    Of the links that reach the target rate, it prefers one into an empty buffer. Next comes one out
    of the longest buffer that holds at least two groups (blocks of M packets), then one into the
    shortest buffer, and then any.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    def priorities(self, levels: FloatArray) -> FloatArray:
        depth = self.config.depth
        into = np.where(levels == 0, 3 + 2 * depth, 2 + depth - levels)
        return np.stack([into, np.where(levels >= 2, 2 + depth + levels, 1)], axis=1)


class Tian(_AmongGoodLinks):
    """Relay selection with reduced delay (Tian et al.), for one-way networks with outages.

    Of the links that reach the target rate, it prefers one out of a relay to one into a relay.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    def priorities(self, levels: FloatArray) -> FloatArray:
        return np.stack([np.ones_like(levels), np.full_like(levels, 2)], axis=1)
