"""ML for long words: a Schnorr–Euchner search. Decisions and distances are exact.

The link error is the union bound over the differences whose term is within about e^−5 of the
nearest one's. Estimation error enters it as extra white noise.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_env.core_config import MAX_VECTOR_BITS
from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, implements, inlined
from relay_env.kernels.simd import item, put
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, SIDE, Hop, word_bits
from relay_env.link.modulation import levels
from relay_env.link.receivers import interface
from relay_env.support.arrays import FloatArray, IntArray

MAX_BITS = MAX_VECTOR_BITS
_MARGIN = 5.0
# Where the parts of the search's state begin. Each has a value for every depth of the tree.
_WIDTH = SIDE + 1
_OFFSET, _CENTRE, _COST, _POINT, _ABOVE, _BELOW, _LEAST, _MOST, _BEST = range(0, 9 * _WIDTH, _WIDTH)
_PARTS = 9
_ALL, _UP_TO_SIGN, _UP_TO_TURNS = range(3)  # which points a search visits


class Sphere(NamedTuple):
    flips: FloatArray  # [step + 3, partner's step + 3]: mean XOR bits wrong in a pair of dimensions


def sphere(hop: Hop) -> Sphere:
    """The table for a hop."""
    words = np.arange(2**hop.depth)
    points = levels(words, 1, hop.depth)[:, 0]
    steps, flipped = ((points[:, None] - points) // 2).ravel() + 3, (words[:, None] ^ words).ravel()
    total, cases = np.zeros((7, 7)), np.zeros((7, 7))
    np.add.at(total, (steps[:, None], steps), np.bitwise_count(flipped[:, None] ^ flipped))
    np.add.at(cases, (steps[:, None], steps), 1)
    return Sphere(total / np.maximum(cases, 1))


@inlined
def _stream_gram(hop: Hop, matrix: FloatArray, real: FloatArray, imaginary: FloatArray) -> None:
    """The Gram matrix over streams. It is complex where a stream has two dimensions."""
    for i in range(hop.streams):
        for j in range(i + 1):
            left, right, x, y = i * hop.parts * SIDE, j * hop.parts * SIDE, 0.0, 0.0
            for row in range(0, 2 * hop.streams, 2):
                a, b = (
                    np.float64(item(matrix, left + row)),
                    np.float64(item(matrix, left + row + 1)),
                )
                c, d = item(matrix, right + row), item(matrix, right + row + 1)
                x, y = x + (a * c + b * d), y + (b * c - a * d)
            put(real, i * SIDE + j, x)
            put(real, j * SIDE + i, x)
            put(imaginary, i * SIDE + j, y * (hop.parts - 1))
            put(imaginary, j * SIDE + i, y * (1 - hop.parts))


@compiled
def _factorise(hop: Hop, matrix: FloatArray, upper: FloatArray, order: IntArray) -> None:
    """Gram = Uᵀ·D·U, with D on the diagonal of `upper` and the unit triangle U above it.

    The weakest stream comes first, so that it is searched last. Its dimensions stay together.
    """
    real, imaginary = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.float64, SIDE, SIDE)
    streams, parts, floor = simd.stack(np.int64, 1, SIDE), hop.parts, 1e-60
    _stream_gram(hop, matrix, real, imaginary)
    for i in range(hop.streams):
        put(streams, i, i)
        floor = max(floor, 1e-14 * item(real, i * _WIDTH))
    for i in range(hop.streams):
        weakest, pivot = i, np.inf
        for j in range(i, hop.streams):
            square = item(real, item(streams, j) * _WIDTH)
            weakest, pivot = j if square < pivot else weakest, min(square, pivot)
        own, pivot = item(streams, weakest), max(pivot, floor)
        put(streams, weakest, item(streams, i))
        put(streams, i, own)
        for part in range(parts):
            put(order, i * parts + part, own * parts + part)
            put(upper, (i * parts + part) * _WIDTH, pivot)
        for j in range(i + 1, hop.streams):
            row = item(streams, j)
            a, b = item(real, own * SIDE + row) / pivot, item(imaginary, own * SIDE + row) / pivot
            for k in range(i + 1, hop.streams):
                column = item(streams, k)
                c, d = item(real, own * SIDE + column), item(imaginary, own * SIDE + column)
                at = row * SIDE + column
                put(real, at, item(real, at) - (a * c + b * d))
                put(imaginary, at, item(imaginary, at) - (a * d - b * c))
    for i in range(hop.streams):
        inverse = 1 / item(upper, i * parts * _WIDTH)
        if parts == 2:
            put(upper, 2 * i * _WIDTH + 1, 0.0)
        for j in range(i + 1, hop.streams):
            source, at = item(streams, i) * SIDE + item(streams, j), parts * (i * SIDE + j)
            x, y = item(real, source) * inverse, item(imaginary, source) * inverse
            put(upper, at, x)
            if parts == 2:
                put(upper, at + 1, y)
                put(upper, at + SIDE, -y)
                put(upper, at + _WIDTH, x)


@inlined
def _descend(
    upper: FloatArray, state: FloatArray, size: int, at: int, top: int, visits: int
) -> None:
    """Start on depth `at`. Until a difference has a non-zero step, symmetry narrows it."""
    centre = item(state, _OFFSET + at)
    for later in range(size - 1, at, -1):
        centre -= item(upper, at * SIDE + later) * item(state, _POINT + later)
    least, most = (0.0 if visits == _ALL else -float(top)), float(top)
    if visits == _UP_TO_TURNS and at % 2 == 0:
        if item(state, _COST + at + 2) == 0:
            least = 0.0
            most = most if item(state, _POINT + at + 1) else (0.0 if at else -1.0)
    elif visits != _ALL and item(state, _COST + at + 1) == 0:
        least = 0.0 if at else 1.0
    above = min(max(np.ceil(centre), least), most + 1)
    put(state, _CENTRE + at, centre)
    put(state, _LEAST + at, least)
    put(state, _MOST + at, most)
    put(state, _ABOVE + at, above)
    put(state, _BELOW + at, above - 1)


@inlined
def _next_point(
    upper: FloatArray, state: FloatArray, size: int, top: int, visits: int, radius: float, at: int
) -> float:
    """Move to the next integer point with a cost below `radius`, going on from depth `at`.

    Returns that cost, or infinity when no point is left. An `at` of `size` starts a search.
    """
    if at == size:
        at = size - 1
        put(state, _COST + size, 0.0)
        _descend(upper, state, size, at, top, visits)
    while at < size:
        centre, above, below = (
            item(state, _CENTRE + at),
            item(state, _ABOVE + at),
            item(state, _BELOW + at),
        )
        up = above - centre if above <= item(state, _MOST + at) else np.inf
        down = centre - below if below >= item(state, _LEAST + at) else np.inf
        gap, rises = min(up, down), np.float64(up <= down)
        cost = item(state, _COST + at + 1) + gap * gap * item(upper, at * _WIDTH)
        if not cost < radius:
            at += 1
            continue
        put(state, _POINT + at, below + rises * (above - below))
        put(state, _ABOVE + at, above + rises)
        put(state, _BELOW + at, below + rises - 1)
        if at == 0:
            return float(cost)
        put(state, _COST + at, cost)
        at -= 1
        _descend(upper, state, size, at, top, visits)
    return np.inf


@inlined
def _nearest(
    upper: FloatArray, state: FloatArray, size: int, top: int, visits: int, radius: float
) -> float:
    """The least cost, or `radius` if none is below it. Its point is left in `_BEST`."""
    at = size
    while True:
        cost = _next_point(upper, state, size, top, visits, radius, at)
        if cost == np.inf:
            break
        radius, at = cost, min(1, size - 1)  # the first point on depth 0 was its best
        for i in range(size):
            put(state, _BEST + i, item(state, _POINT + i))
    return radius


@implements(interface.detect, Sphere)
def _detect(
    _: Sphere, hop: Hop, estimate: FloatArray, received: FloatArray, count: int, out: IntArray
) -> None:
    size, top, rows = hop.streams * hop.parts, (1 << hop.depth) - 1, 2 * hop.streams
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)
    state, filters = simd.stack(np.float64, _PARTS, _WIDTH), simd.stack(np.float64, SIDE, SIDE)
    offsets = simd.stack(np.float64, SIDE, BLOCK)
    _factorise(hop, estimate, upper, order)
    for i in range(
        size
    ):  # filters = U^−T·Aᵀ, and offsets = U·u for the unconstrained level 2u − top
        for row in range(rows):
            total = np.float64(item(estimate, item(order, i) * SIDE + row))
            for j in range(i):
                total -= item(upper, j * SIDE + i) * item(filters, j * SIDE + row)
            put(filters, i * SIDE + row, total)
        shift = top / 2
        for j in range(i + 1, size):
            shift += top / 2 * item(upper, i * SIDE + j)
        for symbol in range(count):
            put(offsets, i * BLOCK + symbol, shift)
        for row in range(rows):
            weight = item(filters, i * SIDE + row) / (2 * item(upper, i * _WIDTH))
            for symbol in range(count):
                at = i * BLOCK + symbol
                put(offsets, at, item(offsets, at) + weight * item(received, row * BLOCK + symbol))
    for symbol in range(count):
        for i in range(size):
            put(state, _OFFSET + i, item(offsets, i * BLOCK + symbol))
            put(state, _BEST + i, 0.0)
        _nearest(upper, state, size, top, _ALL, np.inf)
        word = 0
        for i in range(size):
            level = 2 * item(state, _BEST + i) - top
            word |= ((level < 0) + 2 * (abs(level) > 2)) << (item(order, i) * hop.depth)
        out[symbol] = word


@compiled
def _shortest(hop: Hop, upper: FloatArray, state: FloatArray) -> float:
    """min ‖matrix·k‖² over half-differences k ≠ 0. The first dimension alone is one candidate."""
    size, top = hop.streams * hop.parts, (1 << hop.depth) - 1
    for i in range(size):
        put(state, _OFFSET + i, 0.0)
    visits = _UP_TO_TURNS if hop.parts == 2 else _UP_TO_SIGN
    return _nearest(upper, state, size, top, visits, item(upper, 0))


@implements(interface.min_distance, Sphere)
def _min_distance(_: Sphere, hop: Hop, matrix: FloatArray) -> float:
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)
    _factorise(hop, matrix, upper, order)
    return 4 * _shortest(hop, upper, simd.stack(np.float64, _PARTS, _WIDTH)) / hop.energy


@inlined
def _weight(table: Sphere, hop: Hop, steps: IntArray) -> float:
    """The mean over x of the share of bits that a difference flips, 0 where x − 2k is no word."""
    size, count = hop.streams * hop.parts, 1 << hop.depth
    chance, flips = 1.0, 0.0
    for i in range(size):
        chance *= 1 - abs(steps[i]) / count
    half = size // 2 if hop.xor else size
    for i in range(half):
        flips += table.flips[steps[i] + 3, steps[half + i] + 3 if hop.xor else 3]
    return chance * flips * size / (half * word_bits(hop))


@implements(interface.link_error, Sphere)
def _link_error(
    table: Sphere, hop: Hop, matrix: FloatArray, estimate: FloatArray, exact: bool
) -> float:
    size, top = hop.streams * hop.parts, (1 << hop.depth) - 1
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)
    state = simd.stack(np.float64, _PARTS, _WIDTH)
    steps = simd.stack(np.int64, 1, SIDE)[0]
    noise, power = 1.0, (4**hop.depth - 1) / 3
    for i in range(size):
        for row in range(2 * hop.streams):
            noise += power * (matrix[i, row] - estimate[i, row]) ** 2 / hop.streams
    _factorise(hop, estimate, upper, order)
    radius = _shortest(hop, upper, state) + _MARGIN * noise
    total, cost = 0.0, _next_point(upper, state, size, top, _UP_TO_SIGN, radius, size)
    while cost < np.inf and total < 0.5:
        for i in range(size):
            steps[item(order, i)] = item(state, _POINT + i)
        total += 2 * _weight(table, hop, steps) * q_function(math.sqrt(2 * cost / noise))
        cost = _next_point(upper, state, size, top, _UP_TO_SIGN, radius, 0)
    return min(total, 0.5)
