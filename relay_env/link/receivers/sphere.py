"""ML for long words: a Schnorr–Euchner search. Decisions and distances are exact.

The link error is the union bound over the differences whose term is within about e^−5 of the
nearest one's. Estimation error enters it as extra white noise.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_env.config import MAX_VECTOR_BITS
from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, implements, inlined
from relay_env.kernels.special import q_function
from relay_env.link.hop import SIDE, Hop, word_bits
from relay_env.link.modulation import levels
from relay_env.link.receivers import interface
from relay_env.support.arrays import FloatArray, IntArray

MAX_BITS = MAX_VECTOR_BITS
_MARGIN = 5.0
# Rows of the search's state: per depth of the tree, from the last dimension down to the first.
_TARGET, _CENTRE, _COST, _POINT, _ABOVE, _BELOW, _LEAST = range(7)
_STATE_ROWS, _STATE_COLUMNS = 7, SIDE + 1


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


@compiled
def _factorise(hop: Hop, matrix: FloatArray, upper: FloatArray, order: IntArray) -> None:
    """Cholesky factor of the Gram matrix, weakest dimension first so that it is searched last."""
    size, floor = hop.streams * hop.parts, 1e-60
    for i in range(size):
        order[i] = i
        for j in range(size):
            total = 0.0
            for row in range(2 * hop.streams):
                total += np.float64(matrix[i, row]) * matrix[j, row]
            upper[i, j] = total
        floor = max(floor, 1e-14 * upper[i, i])
    for i in range(size):
        weakest = i
        for j in range(i + 1, size):
            if upper[j, j] < upper[weakest, weakest]:
                weakest = j
        order[i], order[weakest] = order[weakest], order[i]
        for j in range(size):
            upper[j, i], upper[j, weakest] = upper[j, weakest], upper[j, i]
        for j in range(i, size):
            upper[i, j], upper[weakest, j] = upper[weakest, j], upper[i, j]
        upper[i, i] = math.sqrt(max(upper[i, i], floor))
        for j in range(i + 1, size):
            upper[i, j] /= upper[i, i]
        for j in range(i + 1, size):
            for k in range(i + 1, size):
                upper[j, k] -= upper[i, j] * upper[i, k]


@inlined
def _descend(upper: FloatArray, state: FloatArray, size: int, at: int, low: int, top: int) -> None:
    """Start on depth `at`. A search for differences (low < 0) visits only one of k and −k."""
    rest = state[_TARGET, at]
    leading = low < 0
    for later in range(at + 1, size):
        rest -= upper[at, later] * state[_POINT, later]
        leading &= state[_POINT, later] == 0
    state[_CENTRE, at] = rest / upper[at, at]
    state[_LEAST, at] = (1 if at == 0 else 0) if leading else low
    state[_ABOVE, at] = min(max(np.ceil(state[_CENTRE, at]), state[_LEAST, at]), top + 1)
    state[_BELOW, at] = state[_ABOVE, at] - 1


@compiled
def _next_point(
    upper: FloatArray, state: FloatArray, size: int, low: int, top: int, radius: float, first: bool
) -> float:
    """Move to the next integer u in [low, top] with ‖upper·u − target‖² < radius.

    Returns that cost, or infinity when no point is left.
    """
    at = 0
    if first:
        at = size - 1
        state[_COST, size] = 0
        _descend(upper, state, size, at, low, top)
    while at < size:
        centre, above, below = state[_CENTRE, at], state[_ABOVE, at], state[_BELOW, at]
        up = above - centre if above <= top else np.inf
        down = centre - below if below >= state[_LEAST, at] else np.inf
        cost = state[_COST, at + 1] + (min(up, down) * upper[at, at]) ** 2
        if not cost < radius:
            at += 1
            continue
        if up <= down:
            state[_POINT, at], state[_ABOVE, at] = above, above + 1
        else:
            state[_POINT, at], state[_BELOW, at] = below, below - 1
        if at == 0:
            return float(cost)
        state[_COST, at] = cost
        at -= 1
        _descend(upper, state, size, at, low, top)
    return np.inf


@implements(interface.detect, Sphere)
def _detect(
    _: Sphere, hop: Hop, estimate: FloatArray, received: FloatArray, count: int, out: IntArray
) -> None:
    size, top = hop.streams * hop.parts, (1 << hop.depth) - 1
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)[0]
    state = simd.stack(np.float64, _STATE_ROWS, _STATE_COLUMNS)
    _factorise(hop, estimate, upper, order)
    for symbol in range(count):
        for i in range(size):  # solve upperᵀ·target = Aᵀy
            total = 0.0
            for row in range(2 * hop.streams):
                total += np.float64(estimate[order[i], row]) * received[row, symbol]
            for j in range(i):
                total -= upper[j, i] * state[_TARGET, j]
            state[_TARGET, i] = total / upper[i, i]
        for i in range(size):  # level = 2u − top
            for j in range(i, size):
                state[_TARGET, i] += top * upper[i, j]
            state[_TARGET, i] /= 2
        word, cost = 0, _next_point(upper, state, size, 0, top, np.inf, True)
        while cost < np.inf:
            word = 0
            for i in range(size):
                level = 2 * state[_POINT, i] - top
                word |= ((level < 0) + 2 * (abs(level) > 2)) << (order[i] * hop.depth)
            cost = _next_point(upper, state, size, 0, top, cost, False)
        out[symbol] = word


@compiled
def _shortest(hop: Hop, upper: FloatArray, state: FloatArray) -> float:
    """min ‖matrix·k‖² over half-differences k ≠ 0."""
    size, top = hop.streams * hop.parts, (1 << hop.depth) - 1
    for i in range(size):
        state[_TARGET, i] = 0
    least = cost = _next_point(upper, state, size, -top, top, np.inf, True)
    while cost < np.inf:
        least = cost
        cost = _next_point(upper, state, size, -top, top, least, False)
    return least


@implements(interface.min_distance, Sphere)
def _min_distance(_: Sphere, hop: Hop, matrix: FloatArray) -> float:
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)[0]
    _factorise(hop, matrix, upper, order)
    state = simd.stack(np.float64, _STATE_ROWS, _STATE_COLUMNS)
    return 4 * _shortest(hop, upper, state) / hop.energy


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
    upper, order = simd.stack(np.float64, SIDE, SIDE), simd.stack(np.int64, 1, SIDE)[0]
    state = simd.stack(np.float64, _STATE_ROWS, _STATE_COLUMNS)
    steps = simd.stack(np.int64, 1, SIDE)[0]
    noise, power = 1.0, (4**hop.depth - 1) / 3
    for i in range(size):
        for row in range(2 * hop.streams):
            noise += power * (matrix[i, row] - estimate[i, row]) ** 2 / hop.streams
    _factorise(hop, estimate, upper, order)
    radius = _shortest(hop, upper, state) + _MARGIN * noise
    total, cost = 0.0, _next_point(upper, state, size, -top, top, radius, True)
    while cost < np.inf and total < 0.5:
        for i in range(size):
            steps[order[i]] = state[_POINT, i]
        total += 2 * _weight(table, hop, steps) * q_function(math.sqrt(2 * cost / noise))
        cost = _next_point(upper, state, size, -top, top, radius, False)
    return min(total, 0.5)
