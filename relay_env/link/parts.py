"""The slot's pieces over a batch of single links, for `relay_env.link.phy`.

Here a channel is [antenna, stream, re/im], flat.
"""

from typing import Any

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel
from relay_env.link.hop import BLOCK, SIDE, Hop, real_form
from relay_env.link.receivers.interface import detect, link_error, min_distance
from relay_env.support.arrays import FloatArray, IntArray


@Kernel
def distances(search: Any, hop: Hop, channels: FloatArray, out: FloatArray) -> None:
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for link in range(len(channels)):
        real_form(hop, channels[link], 0, 1, matrix)
        out[link] = min_distance(search, hop, matrix)


@Kernel
def errors(
    receiver: Any, hop: Hop, true: FloatArray, assumed: FloatArray, exact: bool, out: FloatArray
) -> None:
    matrix, estimate = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, SIDE)
    for link in range(len(true)):
        real_form(hop, true[link], 0, 1, matrix)
        real_form(hop, assumed[link], 0, 1, estimate)
        out[link] = link_error(receiver, hop, matrix, estimate, exact)


@Kernel
def decisions(
    receiver: Any, hop: Hop, assumed: FloatArray, received: FloatArray, out: IntArray
) -> None:
    """`received` is [link, symbol, real row] and `out` is [link, symbol]."""
    estimate, block = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, BLOCK)
    decided = simd.stack(np.uint32, 1, BLOCK)[0]
    for link in range(len(assumed)):
        real_form(hop, assumed[link], 0, 1, estimate)
        for first in range(0, out.shape[1], BLOCK):
            count = min(BLOCK, out.shape[1] - first)
            for symbol in range(count):
                for row in range(2 * hop.streams):
                    block[row, symbol] = received[link, first + symbol, row]
            detect(receiver, hop, estimate, block, count, decided)
            for symbol in range(count):
                out[link, first + symbol] = decided[symbol]
