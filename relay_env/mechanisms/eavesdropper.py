"""Physical-layer secrecy against one eavesdropper."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, Observed, field, kernel, mechanisms


class Eavesdropper(Mechanism):
    """A hop counts if its secrecy rate, ½·log2((1 + SNR)/(1 + E)), reaches `target_rate`.

    E is the eavesdropper's SNR from the sender: its mean times an Exp(1) gain, drawn anew in each
    slot, times the energy of the hop. The scheduler knows it: the observation gains
    `eavesdropper_rate`, which is ½·log2(1 + E) for each relay's link at an energy of 1. A direct
    link has that of its cluster's uplinks.
    """

    snr_db: float = field(0.0, "The eavesdropper's mean SNR, in dB.", ge=-50, le=80)

    def declare(self, config: Config) -> Declaration:
        return Declaration(shows={"eavesdropper_rate": Observed("link", 0, centre=1, scale=1)})

    def check(self, config: Config) -> None:
        if config.users * config.antennas > 1 or config.broadcast != "single":
            raise ValueError("it needs exchange='one-way', antennas=1 and broadcast='single'")
        if config.declared.least_rate is None:
            raise ValueError("it needs a target_rate")
        if config.has_joint_actions:
            raise ValueError("it does not go with joint actions: two senders would jam each other")
        others = (each.mechanism for each in config.declared.installed)
        if any(isinstance(other, mechanisms.AdaptiveRate) for other in others):
            raise ValueError(
                "it does not go with AdaptiveRate, whose hops would pass the secrecy rate"
            )
        self._target = config.declared.least_rate
        # A forecast from imperfect CSI knows the links alone, and not the eavesdropper's.
        is_limited = config.declared.hears_pilots or config.declared.has_feedback
        is_known = not (config.csi_beta or config.feedback_delay or is_limited)
        self.keeps = ("levels", "csi", "bits", "chances") if is_known else ("levels", "csi", "bits")

    def reset(self, network: Batch) -> None:
        shape = network.rows, network.config.modes, network.config.clusters, network.config.relays
        self._snrs, self._rates = np.empty(shape), np.empty(shape)
        self._is_secret = np.empty(network.rows, bool)

    def observe(self, network: Batch) -> dict[str, Any]:
        uniforms = network.uniform("gains", network.config.clusters + network.config.relays)
        _overhear(uniforms, 10 ** (self.snr_db / 10), self._snrs, self._rates)
        return {"eavesdropper_rate": self._rates[:, :2].reshape(network.rows, -1)}

    def chances(self, links: Any) -> Any:
        snrs = links.spread(self._snrs)
        return links.link_rates() - np.log2(1 + snrs * links.energies()) / 2 >= self._target

    def counts(self, network: Batch, slot: Any) -> Any:
        _judge(slot, self._snrs, self._target, self._is_secret)
        return self._is_secret

    def state(self, network: Batch) -> dict[str, Any]:
        return {}


@kernel
def _overhear(uniforms: Any, mean: float, snrs: Any, rates: Any) -> None:
    """`uniforms` is [row, sender], with the sources first and then the relays."""
    rows, modes, clusters, relays = snrs.shape
    for row in range(rows):
        for cluster in range(clusters):
            snr = -mean * np.log(uniforms[row, cluster])
            for mode in range(0, modes, 2):  # a source sends to a relay, or directly
                snrs[row, mode, cluster, :], rates[row, mode, cluster, :] = (
                    snr,
                    np.log2(1 + snr) / 2,
                )
        for relay in range(relays):
            snr = -mean * np.log(uniforms[row, clusters + relay])
            snrs[row, 1, :, relay], rates[row, 1, :, relay] = snr, np.log2(1 + snr) / 2


@kernel
def _judge(slots: Any, snrs: Any, target: float, is_secret: Any) -> None:
    for row in range(len(slots)):
        slot = slots[row]
        overheard = snrs[row, slot.mode, slot.cluster, slot.relay] * slot.energy
        is_secret[row] = slot.rate - np.log2(1 + overheard) / 2 >= target
