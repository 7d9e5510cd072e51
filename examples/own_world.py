"""A channel model and a reward of your own, in plain NumPy."""

import numpy as np

from baselines import MWMaxLink
from relay_env import Config, evaluate


class Blockage:
    """Rayleigh fading in which each link is 20 dB down for a fifth of the slots."""

    def __init__(self, config, rng):
        self.rng, self.links, self.m = rng, (config.clusters, config.relays), config.antennas

    def step(self):
        gain = np.where(self.rng.random(self.links) < 0.2, 0.1, 1.0)
        h_ma = self.rayleigh(2 * self.m, 2 * self.m) * gain[..., None, None]
        h_bc = self.rayleigh(2, self.m, self.m) * gain[..., None, None, None]
        return h_ma, h_bc

    def rayleigh(self, *shape):
        return self.rng.normal(0, 0.5**0.5, (*self.links, *shape, 2)) @ np.array([1, 1j])


def fresh_packets(outcome):
    """Error-free packets, worth less the longer they waited. `outcome` has one record per row."""
    return (outcome["packets"] - outcome["packet_errors"]) * 0.95 ** outcome["delay"]


if __name__ == "__main__":
    config = Config(clusters=2, relays=3, channel_model=Blockage, reward=fresh_packets)
    print("reward", evaluate(MWMaxLink(config), config, slots=4000, replicas=16).reward)
