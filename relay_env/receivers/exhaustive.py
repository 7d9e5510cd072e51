"""ML for words of up to 8 bits: try every candidate, and sum the whole union bound.

With k = (x − x')/2 in levels, ‖matrix·k‖² is a linear function of the entries of the Gram matrix.
Its coefficients are tabulated once for each distinct k.
"""

import functools
from typing import NamedTuple

import numpy as np

from relay_env.arrays import Array, FloatArray, IntArray
from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, implements, inlined
from relay_env.kernels.hop import BLOCK, SIDE, Hop, word_bits
from relay_env.kernels.simd import LANES, Lanes, fma, item, load, store
from relay_env.kernels.special import tail, weighted_tails
from relay_env.modulation import levels
from relay_env.receivers import interface

MAX_BITS = 8
_WORDS = 256
_TERMS = 36  # Gram entries of 8 BPSK streams
_FORMS = 3280  # their (3^8 − 1)/2 differences


class Exhaustive(NamedTuple):
    terms: IntArray  # [term, (stream i, stream j, 1 for the imaginary part)]
    forms: FloatArray  # [term, difference]
    weights: FloatArray  # [difference]: mean over x of the share of bits that it gets wrong
    points: FloatArray  # [dimension, word]: levels
    shares: FloatArray  # [word, word]: share of bits that differ
    differences: int  # before padding


def exhaustive(hop: Hop) -> Exhaustive:
    """The tables for a hop."""
    return _tables(hop.streams, hop.parts, hop.depth, hop.xor)


def _padded(table: Array, mode: str) -> FloatArray:
    widths = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % LANES)]
    padded = np.pad(table, widths, "edge") if mode == "repeat" else np.pad(table, widths)
    return np.ascontiguousarray(padded, dtype=np.float32)


@functools.cache
def _tables(streams: int, parts: int, depth: int, xor: bool) -> Exhaustive:
    bits = streams * parts * depth
    words = np.arange(2**bits)
    points = levels(words, streams * parts, depth)
    flipped = words[:, None] ^ words
    if xor:
        bits //= 2
        flipped = (flipped ^ (flipped >> bits)) % 2**bits
    shares = np.bitwise_count(flipped) / bits

    distinct = words[:, None] != words
    steps = ((points[:, None] - points) // 2)[distinct]
    _, first, step_of = np.unique(steps @ 7 ** np.arange(streams * parts), True, True)
    symbols = steps[first].reshape(-1, streams, parts) @ np.array([1, 1j])[:parts]
    terms = [(i, j, 0) for i in range(streams) for j in range(i, streams)]
    terms += [(i, j, 1) for i, j, _ in terms if i < j and parts == 2]
    i, j, imaginary = np.array(terms).T
    products = symbols[:, i].conj() * symbols[:, j] * np.where(i == j, 1, 2)
    forms = np.where(imaginary, products.imag, products.real).round().astype(np.int64)
    forms, form_of = np.unique(forms, axis=0, return_inverse=True)  # k, −k and j·k share a form
    weights = np.bincount(form_of.ravel()[step_of], shares[distinct]) / len(words)
    return Exhaustive(
        np.array(terms),
        _padded(forms.T, "repeat"),
        _padded(weights, "zero"),
        _padded(points.T, "repeat"),
        _padded(shares, "zero"),
        len(forms),
    )


@inlined
def _images(tables: Exhaustive, hop: Hop, matrix: FloatArray, out: FloatArray) -> None:
    """matrix·x for every word, as [real row, word]."""
    width = tables.points.shape[1]
    for at in range(0, width, LANES):
        for row in range(2 * hop.streams):
            image = simd.floats(0)
            for dimension in range(hop.streams * hop.parts):
                point = load(tables.points, dimension * width + at)
                image = fma(point, item(matrix, dimension * SIDE + row), image)
            store(out, row * _WORDS + at, image)


@implements(interface.detect, Exhaustive)
def _detect(
    tables: Exhaustive,
    hop: Hop,
    estimate: FloatArray,
    received: FloatArray,
    count: int,
    out: IntArray,
) -> None:
    """argmin ½‖Ax‖² − xᵀAᵀy. The words x and −x share both terms, up to the second one's sign."""
    dimensions, width = hop.streams * hop.parts, tables.points.shape[1]
    images = simd.stack(np.float32, SIDE, _WORDS)
    energies = simd.stack(np.float32, 1, _WORDS)
    matched = simd.stack(np.float32, SIDE, LANES)
    _images(tables, hop, estimate, images)
    for at in range(0, width, LANES):
        energy = simd.floats(0)
        for row in range(2 * hop.streams):
            energy = fma(load(images, row * _WORDS + at), load(images, row * _WORDS + at), energy)
        store(energies, at, energy * 0.5)
    signs = ((1 << word_bits(hop)) - 1) // ((1 << hop.depth) - 1)
    for at in range(0, count, LANES):
        for dimension in range(dimensions):
            total = simd.floats(0)
            for row in range(2 * hop.streams):
                gain = item(estimate, dimension * SIDE + row)
                total = fma(load(received, row * BLOCK + at), gain, total)
            store(matched, dimension * LANES, total)
        least, best = simd.floats(np.inf), simd.words(0)
        for word in range(0, 1 << word_bits(hop), 2):
            match = simd.floats(0)
            for dimension in range(dimensions):
                point = item(tables.points, dimension * width + word)
                match = fma(load(matched, dimension * LANES), point, match)
            cost = item(energies, word) - simd.absolute(match)
            candidate = simd.where(match < 0, simd.words(word ^ signs), word)
            best = simd.where(cost < least, candidate, best)
            least = simd.minimum(cost, least)
        store(out, at, best)


@compiled
def _squares(tables: Exhaustive, hop: Hop, matrix: FloatArray, out: FloatArray) -> float:
    """Write g²·‖H(x − x')‖²/2, the square of Q's argument, for each difference. Return the least."""
    gram = simd.stack(np.float32, 1, _TERMS)
    present = simd.lane_index() < 2 * hop.streams
    for term in range(len(tables.terms)):
        left = load(matrix, tables.terms[term, 0] * hop.parts * SIDE)
        right = load(matrix, (tables.terms[term, 1] * hop.parts + tables.terms[term, 2]) * SIDE)
        gram[0, term] = simd.lane_sum(simd.where(present, left, 0) * simd.where(present, right, 0))
    width = tables.weights.size
    least = simd.floats(np.inf)
    for at in range(0, width, LANES):
        square = simd.floats(0)
        for term in range(len(tables.terms)):
            square = fma(load(tables.forms, term * width + at), item(gram, term), square)
        square = simd.maximum(square * 2, 0)
        store(out, at, square)
        least = simd.minimum(least, square)
    return float(simd.lane_min(least))


@implements(interface.min_distance, Exhaustive)
def _min_distance(tables: Exhaustive, hop: Hop, matrix: FloatArray) -> float:
    return _squares(tables, hop, matrix, simd.stack(np.float32, 1, _FORMS)) * 2 / hop.energy


@implements(interface.link_error, Exhaustive)
def _link_error(
    tables: Exhaustive, hop: Hop, matrix: FloatArray, estimate: FloatArray, exact: bool
) -> float:
    """Mean over x of Σ share·Q((‖b‖² − ‖a‖²)/(√2·‖a − b‖)), a = g(H−Ĥ)x and b = g(Hx − Ĥx')."""
    squares = simd.stack(np.float32, 1, _FORMS)
    if exact:
        _squares(tables, hop, matrix, squares)
        return min(weighted_tails(squares, tables.weights), 0.5)
    true, assumed = simd.stack(np.float32, SIDE, _WORDS), simd.stack(np.float32, SIDE, _WORDS)
    _images(tables, hop, matrix, true)
    _images(tables, hop, estimate, assumed)
    total, words = 0.0, 1 << word_bits(hop)
    for word in range(0, words, 2):  # −x fares as x does
        for at in range(0, words, LANES):
            gap, cross = simd.floats(1e-30), simd.floats(0)
            for row in range(2 * hop.streams):
                own = item(assumed, row * _WORDS + word)
                step = own - load(assumed, row * _WORDS + at)  # b − a
                gap = fma(step, step, gap)
                cross = fma(step, item(true, row * _WORDS + word) - own, cross)
            margin = fma(cross, 2, gap)
            store(squares, at, margin / (gap * 2) * simd.absolute(margin))
        total += weighted_tails(squares, tables.shares[word])
    return min(2 * total / words, 0.5)


@inlined
def _grams(
    tables: Exhaustive, hop: Hop, channel: FloatArray, at: int, links: int, out: FloatArray
) -> None:
    """The Gram entries of sixteen links, as [term, lane]."""
    for term in range(len(tables.terms)):
        left = at + 2 * tables.terms[term, 0] * links
        right = at + 2 * tables.terms[term, 1] * links
        swap = tables.terms[term, 2] * links
        first, second = simd.floats(0), simd.floats(0)
        for _ in range(hop.streams):
            first = fma(load(channel, left), load(channel, right + swap), first)
            second = fma(load(channel, left + links), load(channel, right + links - swap), second)
            left += 2 * hop.streams * links
            right += 2 * hop.streams * links
        store(out, term * LANES, second - first if swap else second + first)


@inlined
def _four_forms(
    tables: Exhaustive, grams: FloatArray, at: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """‖H·k‖² for four differences at once, which hides the latency of each sum."""
    a = b = c = d = simd.floats(0)
    for term in range(len(tables.terms)):
        gram = load(grams, term * LANES)
        a = fma(gram, item(tables.forms, at), a)
        b = fma(gram, item(tables.forms, at + 1), b)
        c = fma(gram, item(tables.forms, at + 2), c)
        d = fma(gram, item(tables.forms, at + 3), d)
        at += tables.weights.size
    return a, b, c, d


@implements(interface.all_distances, Exhaustive)
def _all_distances(
    tables: Exhaustive, hop: Hop, channel: FloatArray, links: int, out: FloatArray
) -> None:
    grams, result = simd.stack(np.float32, _TERMS, LANES), simd.stack(np.float32, 1, LANES)
    for at in range(0, links, LANES):
        _grams(tables, hop, channel, at, links, grams)
        least = simd.floats(np.inf)
        for difference in range(0, tables.differences, 4):
            a, b, c, d = _four_forms(tables, grams, difference)
            least = simd.minimum(least, simd.minimum(simd.minimum(a, b), simd.minimum(c, d)))
        store(result, 0, simd.maximum(least, 0) * (4 * hop.scale**2 / hop.energy))
        for lane in range(min(LANES, links - at)):
            out[np.uintp(at + lane)] = min(item(out, at + lane), item(result, lane))


@implements(interface.all_errors, Exhaustive)
def _all_errors(
    tables: Exhaustive, hop: Hop, channel: FloatArray, links: int, out: FloatArray
) -> None:
    grams, result = simd.stack(np.float32, _TERMS, LANES), simd.stack(np.float32, 1, LANES)
    for at in range(0, links, LANES):
        _grams(tables, hop, channel, at, links, grams)
        total = simd.floats(0)
        for difference in range(0, tables.differences, 4):
            forms = _four_forms(tables, grams, difference)
            for offset in range(4):
                square = simd.maximum(forms[offset] * (2 * hop.scale**2), 0)
                total = fma(tail(square, 0.0), item(tables.weights, difference + offset), total)
        store(result, 0, simd.minimum(total, 0.5))
        for lane in range(min(LANES, links - at)):
            out[np.uintp(at + lane)] += item(result, lane)
