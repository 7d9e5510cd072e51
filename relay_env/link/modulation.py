"""The constellations. Each is Gray-mapped amplitude modulation in one or two real dimensions."""

import math
from typing import NamedTuple

import numpy as np

from relay_env.kernels.compiler import Constant
from relay_env.link.hop import Hop
from relay_env.support import tables
from relay_env.support.arrays import IntArray


class Modulation(NamedTuple):
    parts: int  # real dimensions per symbol
    depth: int  # bits per real dimension

    @property
    def bits(self) -> int:
        """Bits per symbol."""
        return self.parts * self.depth

    @property
    def amplitude(self) -> float:
        """The size of the level ±1 that gives unit mean power."""
        return math.sqrt(3 / (self.parts * (4**self.depth - 1)))

    def hop(self, streams: int, energy: float, xor: bool, unrolled: bool = False) -> Hop:
        """A link that carries `streams` such symbols with `energy` = g² each."""
        scale = math.sqrt(energy) * self.amplitude
        size = Constant if unrolled else int
        return Hop(
            size(streams), size(self.parts), size(self.depth), scale, float(energy), bool(xor)
        )


MODULATIONS: dict[str, Modulation] = tables.MODULATIONS
MODULATIONS |= {"bpsk": Modulation(1, 1), "qpsk": Modulation(2, 1), "16qam": Modulation(2, 2)}


def levels(words: IntArray, dimensions: int, depth: int) -> IntArray:
    """The levels (±1, ±3) that `words` stand for, along a new last axis."""
    bits = words[..., None].astype(np.int64) >> (np.arange(dimensions) * depth)
    return np.asarray((1 - 2 * (bits & 1)) * (1 + (bits & (2 * depth - 2))))
