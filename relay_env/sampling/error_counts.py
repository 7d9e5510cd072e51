"""Counting each link's errors stream by stream, where a bound on them is not enough."""

from typing import Any

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, inlined, plain
from relay_env.kernels.random import DATA, Counter, fill_words, on_stream
from relay_env.kernels.simd import LANES
from relay_env.link.hop import BLOCK, SIDE, word_bits
from relay_env.network.actions import BC
from relay_env.network.hop import HopParameters, KernelParameters, Pair, gather, transmit
from relay_env.support.arrays import Array, FloatArray, IntArray

_MATRIX_ROWS = 2 * SIDE  # H and Ĥ


@inlined
def _count(
    side: HopParameters,
    matrices: Pair,
    key: IntArray,
    counter: Counter,
    first: int,
    blocks: int,
    whole_words: bool,
    out: Any,
) -> None:
    """The share of wrong symbols in each of `out`'s streams. In MA, those of the XOR."""
    data, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    hop = side.hop
    bits, half = hop.parts * hop.depth, word_bits(hop) // 2
    streams = hop.streams // 2 if hop.xor else hop.streams
    if whole_words:
        bits, streams = bits * streams, 1
    share = len(out) / (streams * blocks * BLOCK)
    for block in range(first, first + blocks):
        fill_words(key, on_stream(counter, DATA), block, BLOCK, data)
        transmit(side, matrices, key, counter, block, data, BLOCK, decided)
        for stream in range(streams):
            wrong = simd.floats(0)
            for at in range(0, BLOCK, LANES):
                flips = simd.load(data, at) ^ simd.load(decided, at)
                flips = flips ^ (flips >> half) if hop.xor else flips
                wrong += simd.where(
                    (flips >> (stream * bits)) & ((1 << bits) - 1) > 0, simd.floats(1), 0
                )
            out[stream % len(out)] += simd.lane_sum(wrong) * share


@Kernel
def count_errors(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    keys: IntArray,
    counter: Counter,
    true: FloatArray,
    estimate: FloatArray,
    table: Array,
    blocks: IntArray,
    out: FloatArray,
    whole_words: bool,
) -> None:
    """Send `blocks` [row, action] of symbols. `out` is [row, action, user, stream], zeroed."""
    ma, bc, scratch = plain(ma), plain(bc), simd.stack(np.float32, _MATRIX_ROWS, SIDE)
    for row in range(len(true)):
        channels, key, used = Pair(true[row], estimate[row]), keys[row], 0
        for action in range(blocks.shape[1]):
            count, errors = blocks[row, action], out[row, action]
            for user in range(parameters.users):
                if table[action].mode == BC:
                    matrices = gather(parameters, bc, channels, table[action], user, scratch, 1.0)
                    _count(bc, matrices, key, counter, used, count, whole_words, errors[user])
                elif user == 0:
                    matrices = gather(parameters, ma, channels, table[action], 0, scratch, 1.0)
                    _count(ma, matrices, key, counter, used, count, whole_words, errors[user])
                else:
                    for stream in range(out.shape[3]):
                        errors[user, stream] = errors[0, stream]
                used += count
