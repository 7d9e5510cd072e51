"""The channels of a slot, scaled by the `gain` of mechanisms."""

import math

import numpy as np

from relay_env.channels import layout
from relay_env.channels.channels import Channels
from relay_env.core_config import CoreConfig
from relay_env.interface.declaration import Gain
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.support.arrays import FloatArray, IntArray


class ScaledChannels:
    """Copies, since a held block, the feedback ring and the fading state would compound a gain.

    With Ĥ = H + E, the hop meets √(power·path/noise)·H, and its receiver assumes that plus
    √(power/noise)·E.
    """

    def __init__(self, config: CoreConfig, rows: int, is_late: bool) -> None:
        """`is_late` says that the scheduler's CSI is older or coarser than the receivers'."""
        self._config = config
        self.true = layout.allocate(config, rows)
        self.estimate = layout.allocate(config, rows) if config.csi_beta else self.true
        self.known = layout.allocate(config, rows) if is_late else self.estimate
        self.power = np.ones((rows, config.all_links))  # [row, link]
        self._amplitudes, self._calls = np.empty(self.power.shape, np.float32), Launcher(rows).calls
        self._blocks = np.array([(math.prod(b[:-1]), b[-1]) for b in layout.blocks(config)])

    def update(self, gain: Gain, channels: Channels, known: FloatArray) -> None:
        """The factors are numbers or [row, link]. Late CSI, `known`, gets this slot's gain too."""
        config, self.power[...] = self._config, gain.power
        if config.broadcast != "single":
            downlinks = self.power[:, config.links : 2 * config.links].reshape(-1, config.relays)
            if np.ptp(downlinks, axis=1).any():
                raise ValueError(
                    f"gain().power differs between relays, and broadcast={config.broadcast!r} "
                    "sends from two at once, so the energy of a slot is not defined"
                )
        on_link = gain.power * (gain.path / gain.noise)
        self._scale(channels.true, on_link, self.true)
        if self.estimate is not self.true:
            self._scale(channels.estimate - channels.true, gain.power / gain.noise, self.estimate)
            self.estimate += self.true
        if self.known is not self.estimate:
            if config.csi_beta and np.any(gain.path != 1):
                raise ValueError(
                    "gain().path scales H and not the estimation error, and late, overheard or "
                    "limited CSI with csi_beta holds only their sum"
                )
            self._scale(known, on_link, self.known)

    def _scale(self, channels: FloatArray, factor: FloatArray, out: FloatArray) -> None:
        np.sqrt(factor, out=self._amplitudes, casting="same_kind")
        self._calls[_scale_links](self._blocks, self._amplitudes, channels, out)


@BriefKernel
def _scale_links(
    start: int,
    stop: int,
    blocks: IntArray,
    amplitudes: FloatArray,
    channels: FloatArray,
    out: FloatArray,
) -> None:
    """`blocks` has each mode's real numbers in a link, and its links."""
    for row in range(start, stop):
        at, first = row * channels.shape[1], row * amplitudes.shape[1]
        for mode in range(len(blocks)):
            links = blocks[mode, 1]
            for _ in range(blocks[mode, 0]):
                for link in range(links):
                    put(out, at + link, item(channels, at + link) * item(amplitudes, first + link))
                at += links
            first += links
