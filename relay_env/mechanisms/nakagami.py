"""Nakagami-m fading."""

import numpy as np
import scipy  # its parts load at their first use

from relay_env import Batch, Config, Gain, Mechanism, field


class Nakagami(Mechanism):
    """Nakagami-m fading: each link's power gain is Gamma(m, 1/m), and not Exp(1).

    A Rayleigh gain is mapped to the Gamma gain of the same quantile. So runs with different m stay
    paired, and any correlation in time remains. It needs one antenna and one-way exchange.
    """

    m: float = field(..., "The shape. With 1 it is Rayleigh fading.", ge=0.5, le=1000)

    keeps = ("levels", "csi")

    def check(self, config: Config) -> None:
        if config.users * config.antennas > 1:
            raise ValueError("it needs exchange='one-way' and antennas=1")
        if config.rician_k or config.trace is not None or config.channel_model != "gaussian":
            raise ValueError("it reshapes Rayleigh fading: set no rician_k, trace or channel_model")
        if config.feedback_delay or config.declared.hears_pilots or config.declared.has_feedback:
            raise ValueError(
                "outdated or limited CSI would be scaled by the present gain, and reveal it"
            )
        if config.has_direct_links:
            raise ValueError("it does not cover the direct links of direct_gain_db")
        if sum("Nakagami" in call for call in config.mechanisms) > 1:
            raise ValueError("it is listed twice")

    def gain(self, network: Batch) -> Gain:
        config = network.config
        shape = network.rows, config.clusters, config.relays
        h = np.stack([part.reshape(shape) for part in network.channels()], axis=1)
        rayleigh = np.maximum(np.abs(h).astype(float) ** 2 / 10 ** (config.gains_db / 10), 1e-11)
        gamma = scipy.special.gammaincinv(self.m, -np.expm1(-np.minimum(rayleigh, 36))) / self.m
        return Gain(path=gamma / rayleigh)
