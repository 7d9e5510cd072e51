"""A mechanism as release 0.3 showed it: a hop counts if its rate exceeds an eavesdropper's."""

import numpy as np

from relay_env import Mechanism


class Eavesdropper(Mechanism):
    secrecy_rate: float = 0.5  # bits per channel use
    gain_db: float = -5.0  # of its channels

    shows = {"leak": ("link", 0, 10)}  # noqa: RUF012
    keeps = ("packets", "csi", "bits")

    def check(self, config):
        if config.users * config.antennas > 1 or len(config.power_levels_db) > 1:
            raise ValueError("it needs exchange='one-way', antennas=1 and one power level")

    def leak(self, network):
        """[row, mode, cluster, relay]: its rate, from the source in MA and from the relay in BC."""
        config, snr = network.config, 10 ** ((network.config.snr_db + self.gain_db) / 10)
        sources = network.rayleigh("sources", config.clusters, 1)
        relays = network.rayleigh("relays", 1, config.relays)
        channels = np.stack(np.broadcast_arrays(sources, relays), axis=1)
        return np.log2(1 + snr * config.energies[0] * np.abs(channels) ** 2) / 2

    def observe(self, network):
        self.leaks = self.leak(network)
        return {"leak": self.leaks.clip(max=10)}

    def chances(self, links):
        """The scheduler knows the eavesdropper's channels, so each link is secret or not."""
        rates = links.link_rates(weakest=True)
        return rates - self.leaks.reshape(rates.shape) >= self.secrecy_rate

    def counts(self, network, slot):
        leak = self.leaks[np.arange(network.rows), slot["mode"], slot["cluster"], slot["relay"]]
        return slot["weakest_rate"] - leak >= self.secrecy_rate

    def figures(self, network, slot):
        sent = slot["energy"] > 0
        return {"secrecy_outage": (slot["outage"], sent)}  # a share of the hops that were tried
