"""`Batch`: what a mechanism may read of the networks that it acts on."""

import math
import zlib
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.network.buffers import Buffers
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray


class Batch:
    """`rows` networks on one clock. `slot` counts from 0 in each episode."""

    episode: Episode
    slot = 0
    drawing = ""  # the mechanism that is being called

    def __init__(self, config: Config, buffers: Buffers, channels: Channels) -> None:
        self.config, self.rows = config, len(buffers.level)
        self.buffers, self.source, self.launch = buffers, channels, Launcher(self.rows)
        self.stores = {"relays": buffers}  # wherever groups wait

    @property
    def levels(self) -> IntArray:
        """[row, buffer]: the groups that each buffer holds. It is read-only."""
        return _read_only(self.buffers.level.copy())

    def channels(self, true: bool = True) -> tuple[ComplexArray, ComplexArray]:
        """H, or else the receivers' Ĥ, shaped as `channel_views` gives them. They are read-only."""
        ma, bc = layout.unpack(self.config, self.source.true if true else self.source.estimate)
        return _read_only(ma), _read_only(bc)

    def uniform(self, name: str, *shape: int) -> FloatArray:
        """[row, *shape] in (0, 1). They depend on the seed, the slot and `name` alone."""
        words = self._drawn(random.draw_words, np.uint32, name, shape)
        return np.asarray((words + 0.5) * 2.0**-32)

    def rayleigh(self, name: str, *shape: int) -> ComplexArray:
        """[row, *shape] from CN(0, 1). They depend on the seed, the slot and `name` alone."""
        parts = self._drawn(random.draw_block_of_normals, np.float32, name, (*shape, 2))
        return np.asarray(parts[..., 0] + 1j * parts[..., 1], np.complex128)

    def _drawn(self, kernel: Any, kind: Any, name: str, shape: tuple[int, ...]) -> Any:
        size, label = math.prod(shape), f"{self.drawing} {name} {kind.__name__}"
        out = np.empty((self.rows, -(-size // random.BATCH) * random.BATCH), kind)
        counter = self.episode.counter(random.MECHANISMS, self.slot)
        self.launch(kernel, self.episode.keys, counter, zlib.crc32(label.encode()) >> 4, out)
        return out[:, :size].reshape(self.rows, *shape)


def _read_only(values: Array) -> Array:
    """A write would change nothing in the network, and so must not pass in silence."""
    values.flags.writeable = False
    return values
