"""Random words and normals as a pure function of a key and a counter.

Each lane runs xoshiro128++ (Blackman and Vigna), from a state that Philox4x32-10 (Salmon, Moraes,
Dror and Shaw) makes of the counter (block and lane, stream, slot, episode). So no block depends on
what was drawn before it, and a word costs a third of Philox's own.
"""

import math
from typing import TypeAlias

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, compiled, inlined
from relay_env.kernels.simd import LANES, Lanes
from relay_env.kernels.special import even_polynomial, log, polynomial
from relay_env.support.arrays import FloatArray, IntArray

BATCH = 2 * LANES  # values from one Box–Muller transform
# The streams of one domain.
SCATTER, ESTIMATION_ERROR, LINE_OF_SIGHT, DATA, NOISE, ARRIVALS, MECHANISMS = range(7)

Counter: TypeAlias = tuple[int, int, int]  # stream, slot, episode; a plain tuple unboxes faster
Words: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]

_SINE = even_polynomial(lambda x: np.sin(x) / x, math.pi / 4, 4)
_COSINE = even_polynomial(np.cos, math.pi / 4, 4)


@inlined
def on_stream(counter: Counter, stream: int) -> Counter:
    """A domain's first counter, moved to one of its streams."""
    first, slot, episode = counter
    return first + stream, slot, episode


@inlined
def _round(state: Words, first: Lanes, second: Lanes) -> Words:
    """One round in the even lanes. Whatever the odd lanes hold is never read."""
    a, b, c, d = state
    left, right = simd.multiply_even(a, 0xD2511F53), simd.multiply_even(c, 0xCD9E8D57)
    return simd.odd_to_even(right) ^ b ^ first, right, simd.odd_to_even(left) ^ d ^ second, left


@inlined
def _even_lanes(key: IntArray, counter: Counter, position: Lanes) -> Words:
    stream, slot, episode = counter
    state = position, simd.words(stream), simd.words(slot), simd.words(episode)
    first, second = simd.words(key[0]), simd.words(key[1])
    for _ in range(10):
        state = _round(state, first, second)
        first += 0x9E3779B9
        second += 0xBB67AE85
    return state


@inlined
def philox(key: IntArray, counter: Counter, position: Lanes) -> Words:
    """Four random words per lane. Machines multiply even lanes only, so it runs as two halves."""
    even = _even_lanes(key, counter, position)
    odd = _even_lanes(key, counter, simd.odd_to_even(position))
    merge = simd.merge_even
    return (
        merge(even[0], odd[0]),
        merge(even[1], odd[1]),
        merge(even[2], odd[2]),
        merge(even[3], odd[3]),
    )


@inlined
def xoshiro(state: Words) -> tuple[Words, Lanes]:
    """The next state, and a random word."""
    a, b, c, d = state
    total, mixed = a + d, d ^ b
    word = ((total << 7) | (total >> 25)) + a
    return (a ^ mixed, b ^ c ^ a, c ^ a ^ (b << 9), (mixed << 11) | (mixed >> 21)), word


@inlined
def _uniform(word: Lanes) -> Lanes:
    return simd.fma(simd.from_unsigned(word), 2.0**-32, 2.0**-33)


@inlined
def squared_radius(word: Lanes) -> Lanes:
    """−ln u for a uniform u ≥ 2^−33. So the normals' tails end at √(66·ln 2) = 6.76 deviations."""
    return simd.absolute(log(_uniform(word)))


@inlined
def box_muller(squared: Lanes, angular: Lanes) -> tuple[Lanes, Lanes]:
    """Two N(0, ½) values from a `squared_radius` and a word."""
    # 30 bits give an angle within ±π/4; a sign and a swap extend it to the circle.
    angle = simd.from_signed((angular << 2) | 2) * (math.pi / 4 * 2.0**-31)
    square = angle * angle
    radius = simd.from_bits(simd.bits_of(simd.sqrt(squared)) ^ (angular & 0x80000000))
    x, y = radius * polynomial(square, _COSINE), radius * angle * polynomial(square, _SINE)
    swap = (angular << 1) > 0x7FFFFFFF
    return simd.where(swap, y, x), simd.where(swap, x, y)


@compiled
def fill_words(key: IntArray, counter: Counter, block: int, count: int, out: IntArray) -> None:
    """The first `count` words of a block, rounded up to a multiple of BATCH."""
    state = philox(key, counter, simd.lane_index() + block * LANES)
    for at in range(0, count, BATCH):
        state, first = xoshiro(state)
        state, second = xoshiro(state)
        simd.store(out, at, first)
        simd.store(out, at + LANES, second)


@inlined
def _fill_polar(key: IntArray, counter: Counter, block: int, count: int, out: FloatArray) -> None:
    """The two arguments of `box_muller` for each BATCH."""
    # Short loops overlap their dependency chains better than a long one, and fit AVX2's registers.
    state = philox(key, counter, simd.lane_index() + block * LANES)
    for at in range(0, count, BATCH):
        state, radial = xoshiro(state)
        state, angular = xoshiro(state)
        simd.store(out, at, _uniform(radial))
        simd.store(out, at + LANES, simd.from_bits(angular))
    for at in range(0, count, BATCH):
        simd.store(out, at, simd.absolute(log(simd.load(out, at))))


@inlined
def _normals_at(polar: FloatArray, at: int) -> tuple[Lanes, Lanes]:
    return box_muller(simd.load(polar, at), simd.bits_of(simd.load(polar, at + LANES)))


@inlined
def _to_normals(count: int, polar: FloatArray) -> None:
    for at in range(0, count, BATCH):
        x, y = _normals_at(polar, at)
        simd.store(polar, at, x)
        simd.store(polar, at + LANES, y)


@compiled
def fill_normals(key: IntArray, counter: Counter, block: int, count: int, out: FloatArray) -> None:
    """Like `fill_words`, for N(0, ½): the real and imaginary parts of CN(0, 1)."""
    _fill_polar(key, counter, block, count, out)
    _to_normals(count, out)


@Kernel
def draw_normals(
    start: int, stop: int, keys: IntArray, counter: Counter, count: int, out: FloatArray
) -> None:
    """`count` values for each row of `out`, whose width is at least `count` rounded up to BATCH."""
    together = 8 if count <= 2 * BATCH else 1  # a short row alone is one long chain
    for first in range(start, stop, together):
        for row in range(first, min(first + together, stop)):
            _fill_polar(keys[row], counter, 0, count, out[row])
        for row in range(first, min(first + together, stop)):
            _to_normals(count, out[row])


@Kernel
def draw_words(
    start: int, stop: int, keys: IntArray, counter: Counter, block: int, out: IntArray
) -> None:
    """Fill rows whose width is a multiple of BATCH."""
    for row in range(start, stop):
        fill_words(keys[row], counter, block, out.shape[1], out[row])


@Kernel
def draw_block_of_normals(
    start: int, stop: int, keys: IntArray, counter: Counter, block: int, out: FloatArray
) -> None:
    """Fill each row of `out` with standard normals from one block of its random stream."""
    for row in range(start, stop):
        fill_normals(keys[row], counter, block, out.shape[1], out[row])


@Kernel
def draw_correlated(
    start: int,
    stop: int,
    keys: IntArray,
    counter: Counter,
    count: int,
    fresh: float,
    kept: float,
    previous: FloatArray,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """out = fresh·normals + kept·previous, which may be `out`. A thread uses one row of scratch."""
    polar = scratch[start]
    for row in range(start, stop):
        _fill_polar(keys[row], counter, 0, count, polar)
        for at in range(0, count, BATCH):  # one loop, so that the arithmetic hides the cache misses
            x, y = _normals_at(polar, at)
            simd.store(out[row], at, x * fresh + simd.load(previous[row], at) * kept)
            second = at + LANES
            simd.store(out[row], second, y * fresh + simd.load(previous[row], second) * kept)
