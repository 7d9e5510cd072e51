"""Power control by inverting the channel."""

import math

import numpy as np

from baselines.rules.max_link import MWMaxLink
from relay_env.core_config import CoreConfig
from relay_env.kernels.argmax import best_valid
from relay_env.sampling.independent import independent_slots
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation


class ChannelInversion(MWMaxLink):
    """MW-Max-Link with power control by channel inversion.

    It takes MW-Max-Link's link, at the least power level that brings energy × minimum distance up
    to a target.

    Args:
        config: The network: a `Config`, an id or an environment.
        knob: From 0 to 100. The target is e^((knob − 2)/4) times the typical distance of the links
            that it picks.
    """

    fixed_power = False

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return bool(np.ptp(config.energies))

    def __init__(self, config: ConfigLike, knob: float = 2.0) -> None:
        config = core_config(config)
        if not 0 <= knob <= 100:
            raise ValueError(f"knob must be from 0 to 100, not {knob!r}")
        super().__init__(config)
        self.knob, self._order = knob, np.argsort(config.energies)
        sample = next(independent_slots(config, ("distance",)))
        typical = np.median(self._weighed(sample).max(axis=1))
        self._target = float(typical) * math.exp((knob - 2) / 4)

    def _weighed(self, observation: Observation) -> FloatArray:
        return self.scores({"distance": observation["distance"][:, self._fixed_power_actions]})

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        scores = self._weighed(observation)
        link = best_valid(scores, observation["action_mask"][:, self._fixed_power_actions])
        needed = self._target / (scores[np.arange(len(link)), link] + 1e-30)
        rank = np.searchsorted(self.config.energies[self._order], needed)
        by_level = self._table.grid[:, :2].reshape(len(self._order), -1)
        return np.asarray(by_level[self._order.take(rank, mode="clip"), link])
