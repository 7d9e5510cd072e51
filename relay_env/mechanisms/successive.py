"""Successive relaying: one relay receives while another sends."""

import itertools

import numpy as np

from relay_env import Batch, Config, Declaration, Gain, Mechanism, field


class SuccessiveRelaying(Mechanism):
    """Successive relaying: the source sends to relay i while relay j sends to the destination.

    Each ordered pair i ≠ j is a joint action, with i changing slowest and the uplink first. Relay j
    reaches relay i with an SNR of I, which is its mean times an Exp(1) gain, drawn for each ordered
    pair and slot. With the source's SNR g and the threshold t = 4^`target_rate` − 1, relay i has
    the SINR g if it can decode and cancel the interference, I/(1 + g) ≥ t, and otherwise g/(1 + I).
    The destination hears relay j alone.
    """

    iri_db: float = field(
        ..., "The mean SNR of the inter-relay interference, in dB.", ge=-100, le=80
    )
    cancel: bool = field(True, "Whether a relay cancels interference that it can decode.")

    keeps = ("levels", "csi")

    def declare(self, config: Config) -> Declaration:
        pairs = itertools.permutations(range(config.relays), 2)
        return Declaration(
            joint=(((0, 0, i), (1, 0, j)) for i, j in pairs), headline=("throughput",)
        )

    def check(self, config: Config) -> None:
        if config.clusters > 1 or config.relays < 2:
            raise ValueError("it needs clusters=1, and relays=2 or more")
        if config.users * config.antennas > 1:
            raise ValueError("it needs exchange='one-way' and antennas=1")
        if config.declared.least_rate is None:
            raise ValueError("it needs a target_rate")
        self._threshold = 4**config.declared.least_rate - 1

    def joint_gain(self, network: Batch) -> Gain:
        relays = network.config.relays
        source = network.snr()[:, 0, 0, :, None]  # [row, i, 1]
        interference = -(10 ** (self.iri_db / 10)) * np.log(
            network.uniform("interference", relays, relays - 1)
        )
        if self.cancel:
            interference *= interference < self._threshold * (1 + source)
        noise = np.ones((network.rows, relays * (relays - 1), 2))
        noise[..., 0] += interference.reshape(network.rows, -1)
        return Gain(noise=noise)
