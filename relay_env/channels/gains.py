"""The channels of a slot, scaled by the `gain` of mechanisms."""

import numpy as np

from relay_env.channels import layout
from relay_env.channels.estimates import Channels
from relay_env.channels.pilots import sizes_of
from relay_env.core_config import CoreConfig
from relay_env.interface.declaration import Gain
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.support.arrays import FloatArray


class ScaledChannels:
    """Copies, since a held block, the feedback ring and the fading state would compound a gain.

    With Ĥ = H + E, the hop meets √(power·path/noise)·H, and its receiver assumes that plus
    √(power/noise)·E.
    """

    def __init__(self, config: CoreConfig, rows: int) -> None:
        self._config, self._shape = config, (rows, 2, config.clusters, config.relays)
        self.true = layout.allocate(config, rows)
        self.estimate = layout.allocate(config, rows) if config.csi_beta else self.true
        is_late = config.feedback_delay or config.declared.hears_pilots
        self.known = layout.allocate(config, rows) if is_late else self.estimate
        self.power = np.ones((rows, 2 * config.links))  # [row, mode and link]
        self._amplitudes = np.empty((rows, 2, config.links), np.float32)
        self._entries, self._calls = sizes_of(config)[2:], Launcher(rows).calls

    def update(self, gain: Gain, channels: Channels, known: FloatArray) -> None:
        """`known` is the scheduler's CSI. If it is late, it too gets this slot's gain."""
        config = self._config
        if config.broadcast != "single" and np.any(gain.power != 1):
            power = np.broadcast_to(gain.power, self._shape)[:, 1]
            if np.ptp(power, axis=-1).any():
                raise ValueError(
                    f"gain().power differs between relays, and broadcast={config.broadcast!r} "
                    "sends from two at once, so the energy of a slot is not defined"
                )
        self.power.reshape(self._shape)[...] = gain.power
        on_link = gain.power * (gain.path / gain.noise)
        self._scale(channels.true, on_link, self.true)
        if self.estimate is not self.true:
            self._scale(channels.estimate - channels.true, gain.power / gain.noise, self.estimate)
            self.estimate += self.true
        if self.known is not self.estimate:
            if config.csi_beta and np.any(gain.path != 1):
                raise ValueError(
                    "gain().path scales H and not the estimation error, and late or overheard CSI "
                    "with csi_beta holds only their sum"
                )
            self._scale(known, on_link, self.known)

    def _scale(self, channels: FloatArray, factor: FloatArray, out: FloatArray) -> None:
        amplitudes = self._amplitudes
        np.sqrt(factor, out=amplitudes.reshape(self._shape), casting="same_kind")
        self._calls[_scale_links](self._entries, amplitudes, channels, out)


@BriefKernel
def _scale_links(
    start: int,
    stop: int,
    entries: tuple[int, int],
    amplitudes: FloatArray,
    channels: FloatArray,
    out: FloatArray,
) -> None:
    """`entries` are one link's real numbers in each mode. `amplitudes` is [row, mode, link]."""
    links = amplitudes.shape[2]
    for row in range(start, stop):
        at = row * channels.shape[1]
        for mode in range(2):
            first = (2 * row + mode) * links
            for _ in range(entries[mode]):
                for link in range(links):
                    put(out, at + link, item(channels, at + link) * item(amplitudes, first + link))
                at += links
