"""Brings rewards of 1e-7 or of 5, and the observation's figures, to a scale near 1."""

import itertools
from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import Field

from baselines.rules.features import FeatureExtractor
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.sampling.independent import independent_slots
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, Observation
from relay_env.support.validation import Real, Settings

KNEE = 20.0  # scaled rewards are linear up to this size and logarithmic beyond


class Scaling(Settings):
    """Fixed before training from the links on offer, and stored with the agent."""

    link_is_error: bool  # whether the link term is minus an error rate, best seen as a logarithm
    link_centre: Real
    link_unit: Real = Field(gt=0)
    reward_centre: Real
    reward_unit: Real = Field(gt=0)
    log_distance: tuple[Real, Real]  # typical of a cluster's best MA and BC links

    @classmethod
    def measure(
        cls, config: ConfigLike, view: Callable[[Observation], Observation] | None = None
    ) -> Self:
        """`view` turns raw observations into ones with a `link_reward`."""
        config = core_config(config).replace(observation="csi" if view else "features")
        reward, declared = reward_of(config), config.declared
        batches = list(itertools.islice(independent_slots(config, None), 32))
        distance = np.concatenate(
            [actions_of(config).split(batch["distance"]) for batch in batches]
        )
        best_distance = distance[:, 0].max(axis=3)
        terms = np.concatenate([(view(b) if view else b)["link_reward"] for b in batches])
        best = actions_of(config).by_buffer(terms.astype(float)).max(axis=(2, 3))
        link_is_error = bool((terms <= 0).all() and not reward.counts_packets)
        if reward.holding_cost:
            centre, unit = 0.0, float(config.clusters * (declared.source_queue_size or 1))
        elif reward.counts_packets:  # nothing is stored yet, so the previews are all zero
            centre, unit = 0.0, float(config.antennas)
        else:
            # A mechanism's term pays for links far worse than the best, so it widens the scale.
            centre = float(best.mean()) - (2 * declared.reward_scale if link_is_error else 0)
            unit = max(-centre if link_is_error else float(best.std()), 1e-30)
        holding = config.delay_weight * config.buffers * config.depth / 3
        return cls(
            link_is_error=link_is_error,
            link_centre=centre,
            link_unit=unit,
            reward_centre=unit / 2 if reward.counts_packets else centre - holding,
            reward_unit=unit + holding / 2,
            log_distance=tuple(np.log(best_distance + 1e-30).mean(axis=(0, 2)).tolist()),
        )

    @classmethod
    def of_unit(cls, unit: float, centre: float = 0) -> Self:
        """One unit for the links and the reward."""
        scales = {"link_centre": centre, "link_unit": unit, "reward_unit": unit}
        return cls(link_is_error=centre < 0, reward_centre=0, log_distance=(0, 0), **scales)

    @classmethod
    def of_features(cls, config: CoreConfig) -> Self:
        """For the `team` and `ppo` agents."""
        centre, unit = FeatureExtractor(config).scale
        unit *= 4 if reward_of(config).holding_cost else 1
        return cls.of_unit(unit, centre).replace(reward_centre=centre)

    def reward(self, rewards: FloatArray) -> FloatArray:
        """Rewards for the learner. The soft limit keeps bad links apart while taming their size."""
        scaled = (rewards - self.reward_centre) / self.reward_unit
        size = np.abs(scaled)
        softened = np.minimum(size, KNEE) + KNEE * np.log(np.maximum(size / KNEE, 1)) / 4
        return np.asarray(np.copysign(softened, scaled))
