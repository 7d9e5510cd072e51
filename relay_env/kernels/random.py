"""Random words and normals as a pure function of a key and a counter.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), one counter per lane. The
counter is (position, stream, slot, episode), so no draw depends on what was drawn before it.
"""

import math
from typing import TypeAlias

from relay_env.arrays import FloatArray, IntArray
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, compiled, inlined
from relay_env.kernels.simd import LANES, Lanes
from relay_env.kernels.special import log, polynomial

BATCH = 4 * LANES  # values from one call of the generator
SCATTER, ESTIMATION_ERROR, LINE_OF_SIGHT, DATA, NOISE = range(5)  # the streams of one domain

Counter: TypeAlias = tuple[int, int, int]  # stream, slot, episode
Words: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(4, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(4, -1, -1))


@inlined
def _round(state: Words, first: Lanes, second: Lanes) -> Words:
    """One round in the even lanes. Whatever the odd lanes hold is never read."""
    a, b, c, d = state
    left, right = simd.multiply_even(a, 0xD2511F53), simd.multiply_even(c, 0xCD9E8D57)
    return simd.odd_to_even(right) ^ b ^ first, right, simd.odd_to_even(left) ^ d ^ second, left


@inlined
def philox(key: IntArray, counter: Counter, position: Lanes) -> Words:
    """Four random words per lane. Machines multiply even lanes only, so it runs as two halves."""
    b, c, d = simd.words(counter[0]), simd.words(counter[1]), simd.words(counter[2])
    even, odd = (position, b, c, d), (simd.odd_to_even(position), b, c, d)
    first, second = simd.words(key[0]), simd.words(key[1])
    for _ in range(10):
        even, odd = _round(even, first, second), _round(odd, first, second)
        first += 0x9E3779B9
        second += 0xBB67AE85
    merge = simd.merge_even
    return (
        merge(even[0], odd[0]),
        merge(even[1], odd[1]),
        merge(even[2], odd[2]),
        merge(even[3], odd[3]),
    )


@inlined
def box_muller(radial: Lanes, angular: Lanes) -> tuple[Lanes, Lanes]:
    """Two N(0, ½) values from two words. The radius ends at √(66·ln 2) = 6.76 deviations."""
    uniform = simd.fma(simd.from_unsigned(radial), 2.0**-32, 2.0**-33)
    radius = simd.sqrt(simd.absolute(log(uniform)))
    # 30 bits give an angle within ±π/4; a sign and a swap extend it to the circle.
    angle = simd.from_signed((angular << 2) | 2) * (math.pi / 4 * 2.0**-31)
    square = angle * angle
    radius = simd.from_bits(simd.bits_of(radius) ^ (angular & 0x80000000))
    x, y = radius * polynomial(square, _COSINE), radius * angle * polynomial(square, _SINE)
    swap = (angular & 0x40000000) > 0
    return simd.where(swap, y, x), simd.where(swap, x, y)


@compiled
def fill_words(key: IntArray, counter: Counter, first: int, count: int, out: IntArray) -> None:
    """Words `first` (a multiple of BATCH) onward. `count` is rounded up to a multiple of BATCH."""
    for at in range(0, count, BATCH):
        a, b, c, d = philox(key, counter, simd.lane_index() + (first + at) // 4)
        simd.store(out, at, a)
        simd.store(out, at + LANES, b)
        simd.store(out, at + 2 * LANES, c)
        simd.store(out, at + 3 * LANES, d)


@compiled
def fill_normals(key: IntArray, counter: Counter, first: int, count: int, out: FloatArray) -> None:
    """Like `fill_words`, for N(0, ½): the real and imaginary parts of CN(0, 1)."""
    # Two short loops overlap their dependency chains better than one long loop does.
    for at in range(0, count, BATCH):
        a, b, c, d = philox(key, counter, simd.lane_index() + (first + at) // 4)
        simd.store(out, at, simd.from_bits(a))
        simd.store(out, at + LANES, simd.from_bits(b))
        simd.store(out, at + 2 * LANES, simd.from_bits(c))
        simd.store(out, at + 3 * LANES, simd.from_bits(d))
    for at in range(0, -(-count // BATCH) * BATCH, 2 * LANES):
        radial, angular = simd.load(out, at), simd.load(out, at + LANES)
        x, y = box_muller(simd.bits_of(radial), simd.bits_of(angular))
        simd.store(out, at, x)
        simd.store(out, at + LANES, y)


@Kernel
def draw_normals(
    start: int, stop: int, keys: IntArray, counter: Counter, count: int, out: FloatArray
) -> None:
    """`count` values for each row of `out`, whose width is at least `count` rounded up to BATCH."""
    for row in range(start, stop):
        fill_normals(keys[row], counter, 0, count, out[row])
