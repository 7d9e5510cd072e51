"""Each action's expected reward, given all that the scheduler has seen."""

from typing import NamedTuple

import numpy as np

from relay_env.channels import layout
from relay_env.channels.belief import Belief
from relay_env.config import Config
from relay_env.network.buffers import Buffers, intact
from relay_env.network.quality.links import Links
from relay_env.network.rewards import Reward, previewed
from relay_env.support.arrays import FloatArray

_DRAWS = 8  # of H, in antithetic pairs, where there is no closed form


class Hypothesis(NamedTuple):
    """What a reward's preview asks of a simulator, for channels of our choosing."""

    config: Config
    links: Links
    buffers: Buffers
    channels: FloatArray
    errors: FloatArray | None = None

    def link_errors(self) -> FloatArray:
        return self.links.errors(self.channels) if self.errors is None else self.errors

    def link_rates(self, weakest: bool = False) -> FloatArray:
        return self.links.rates(self.channels, weakest)

    def oldest_intact(self) -> FloatArray:
        return intact(self.buffers, self.config.packet_bits)[..., 0]


class Forecast:
    def __init__(self, config: Config, links: Links, buffers: Buffers, reward: Reward) -> None:
        self._config, self._links, self._buffers, self._reward = config, links, buffers, reward
        self.belief = Belief(config)
        half = np.random.default_rng(0).normal(
            0, 0.5**0.5, layout.allocate(config, _DRAWS // 2).shape
        )
        self._noise = np.concatenate([half, -half]).astype(np.float32)

    def errors(self, seen: FloatArray) -> FloatArray:
        """The expected link error."""
        config, belief, links = self._config, self.belief, self._links
        if not belief.blocks_late and not config.csi_beta:
            return links.errors(*links.combined(seen))
        if not belief.blocks_late and config.receiver == "ml" and len(config.power_levels_db) == 1:
            # The receiver has this very estimate, and what it misses of H acts as more noise.
            quieter = layout.per_entry(config, self._noise_power(belief.variance) ** -0.5)
            _, mean, estimate = links.combined(seen, belief.mean * quieter, seen * quieter)
            return links.errors(mean, estimate)
        noise = self._noise_power(np.full_like(belief.variance, config.csi_error_variance))
        quieter = layout.per_entry(config, noise**-0.5)
        if links.has_mean_errors and belief.blocks_late:
            return links.mean_errors(belief.mean * quieter, belief.variance / noise)
        late = belief.blocks_late
        pairs = (links.combined(seen, h * quieter if late else h)[::-1] for h in self._draws())
        drawn = [links.errors(h, None if late else known) for h, known in pairs]
        return np.asarray(np.mean(drawn, axis=0))

    def rewards(self, seen: FloatArray, errors: FloatArray | None) -> FloatArray:
        """From the expected `errors` if the preview reads nothing else, and else by sampling."""
        draws = [self.belief.mean] if errors is not None else self._draws()
        previews = []
        for channels in draws:
            channels = self._links.combined(seen, channels)[1]
            hypothesis = Hypothesis(self._config, self._links, self._buffers, channels, errors)
            distance = self._links.distances(channels) if errors is None else errors
            previews.append(previewed(self._reward, hypothesis, distance))
        return np.asarray(np.mean(previews, axis=0))

    def _draws(self) -> list[FloatArray]:
        spread = layout.per_entry(self._config, np.sqrt(self.belief.variance))
        return [self.belief.mean + spread * noise for noise in self._noise]

    def _noise_power(self, unknown: FloatArray) -> FloatArray:
        """[mode, link]: 1, and the power that arrives over an `unknown` part of each entry."""
        config = self._config
        streams = np.array([[config.users], [1]]) * config.antennas
        return np.asarray(1 + config.energy_per_antenna * streams * unknown)
