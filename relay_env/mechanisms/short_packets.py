"""Short packets: the errors of a finite blocklength."""

from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from relay_env import Batch, Config, Mechanism, field


class ShortPackets(Mechanism):
    """Short packets, which fail at any SNR with some probability, by the normal approximation.

    A hop at the SNR γ fails with the probability Q((n·log2(1 + γ) − k + ½·log2 n)/√(n·V)), for n
    `symbols` and k `bits`, where V = (1 − (1 + γ)⁻²)·(log2 e)² (Polyanskiy, Poor and Verdú, 2010).
    It needs one antenna, one-way exchange and `packets="ideal"`. Any `target_rate` holds too.
    """

    symbols: int = field(..., "The blocklength n.", affects="links", ge=1, le=10**9)
    bits: int = field(..., "The bits k in a packet.", affects="links", ge=1, le=10**9)

    keeps = ("levels", "chances", "bits")

    def check(self, config: Config) -> None:
        if config.users * config.antennas > 1 or config.broadcast != "single":
            raise ValueError("it needs exchange='one-way', antennas=1 and broadcast='single'")
        if config.declared.sends_bits:
            raise ValueError("it needs packets='ideal', since it stands for the errors of a code")

    def _success(self, rate: Any) -> Any:
        """For the rate ½·log2(1 + γ)."""
        n, capacity = self.symbols, 2 * np.asarray(rate, float)
        dispersion = -np.expm1(-np.log(4) * capacity) / np.log(2) ** 2
        margin = n * capacity - self.bits + np.log2(n) / 2
        return scipy.special.ndtr(margin / np.sqrt(n * dispersion + 1e-300))

    def chances(self, links: Any) -> Any:
        return self._success(links.link_rates())

    def counts(self, network: Batch, slot: Any) -> Any:
        return network.uniform("error") < self._success(slot["rate"])
