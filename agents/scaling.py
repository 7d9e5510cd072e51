"""Brings rewards of 1e-7 or of 5, and the observation's figures, to a scale near 1."""

import itertools
from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import Field

from baselines.rules.outlook import Outlook
from relay_env import Config
from relay_env.network.draws.sampling import (
    LEAST_SPREAD,
    capped_spread,
    independent_slots,
    quality_scale,
)
from relay_env.network.observation import by_buffer
from relay_env.network.options import quality_key
from relay_env.scenarios import ConfigLike, as_config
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
        config = as_config(config).replace(observation="csi" if view else "features")
        batches = list(itertools.islice(independent_slots(config, None), 32))
        distance = np.concatenate(
            [batch["distance"][:, : config.actions // 2 * 2] for batch in batches]
        )
        best_distance = distance.reshape(-1, 2, config.clusters, config.relays).max(axis=3)
        terms = np.concatenate([(view(b) if view else b)["link_reward"] for b in batches])
        best = by_buffer(config, terms.astype(float)).max(axis=(2, 3))
        link_is_error = bool((terms <= 0).all() and config.reward != "goodput")
        if config.reward == "backlog":
            centre, unit = 0.0, float(config.clusters * config.queue_size)
        elif config.reward == "goodput":  # nothing is stored yet, so the previews are all zero
            centre, unit = 0.0, float(config.antennas)
        else:
            # Fairness pays for links far worse than the best on offer, so it widens the scale.
            centre = float(best.mean()) - link_is_error * config.fairness_weight / 10
            unit = max(-centre if link_is_error else float(best.std()), 1e-30)
        holding = config.delay_weight * config.buffers * config.depth / 3
        return cls(
            link_is_error=link_is_error,
            link_centre=centre,
            link_unit=unit,
            reward_centre=unit / 2 if config.reward == "goodput" else centre - holding,
            reward_unit=unit + holding / 2,
            log_distance=tuple(np.log(best_distance + 1e-30).mean(axis=(0, 2)).tolist()),
        )

    @classmethod
    def of_quality(cls, config: Config) -> Self:
        """For the `value` agent, whose unit is the spread of the best link's quality."""
        centre, unit = quality_scale(config, quality_key(config), typical=True)
        if config.reward == "goodput":
            unit = max(unit, config.antennas / 4)
        scales = {"link_centre": centre, "link_unit": unit, "reward_centre": 0, "reward_unit": unit}
        return cls(link_is_error=centre < 0, log_distance=(0, 0), **scales)

    @classmethod
    def of_predictions(cls, config: Config, predict: Callable[[Observation], Observation]) -> Self:
        """For the `csi` agent, whose unit is the spread of the best link's predicted error."""
        batches = itertools.islice(independent_slots(config.replace(observation="csi"), None), 16)
        rewards = np.concatenate([predict(batch)["link_reward"] for batch in batches])
        best = by_buffer(config, rewards.astype(float)).max(axis=(2, 3))
        spread = capped_spread(best.std(axis=0).mean(), np.median(best, axis=0).min())
        unit = max(spread + config.delay_weight, LEAST_SPREAD)
        scales = {"link_centre": best.mean(), "link_unit": unit, "reward_unit": unit}
        return cls(link_is_error=True, reward_centre=0, log_distance=(0, 0), **scales)

    @classmethod
    def of_outlook(cls, config: Config) -> Self:
        """For the `links` agent."""
        centre, unit = Outlook(config).scale
        unit *= 4 if config.reward == "backlog" else 1
        scales = {
            "link_centre": centre,
            "link_unit": unit,
            "reward_centre": centre,
            "reward_unit": unit,
        }
        return cls(link_is_error=centre < 0, log_distance=(0, 0), **scales)

    def carried_to(self, config: Config, view: Callable[[Observation], Observation] | None) -> Self:
        """For another network. Errors larger than in training would saturate the inputs, so they
        get their own scale. Smaller ones keep this one, and with it their worth against delay.
        """
        own = self.measure(config, view) if self.link_is_error else self
        return own if own.link_unit > self.link_unit else self

    def reward(self, rewards: FloatArray) -> FloatArray:
        """Rewards for the learner. The soft limit keeps bad links apart while taming their size."""
        scaled = (rewards - self.reward_centre) / self.reward_unit
        size = np.abs(scaled)
        softened = np.minimum(size, KNEE) + KNEE * np.log(np.maximum(size / KNEE, 1)) / 4
        return np.asarray(np.copysign(softened, scaled))
