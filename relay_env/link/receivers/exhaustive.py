"""ML for words of up to 8 bits: try every candidate, and sum the whole union bound.

With k = (x − x')/2 in levels, ‖matrix·k‖² is a linear function of the entries of the Gram matrix.
Its coefficients are tabulated once for each distinct k. The *terms* are the entries i ≤ j in order,
each as its real part and then, for complex symbols and i < j, its imaginary part.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import by_address, implements, inlined
from relay_env.kernels.simd import LANES, REGISTER, fma, item, load, load_register, store
from relay_env.kernels.special import weighted_tails
from relay_env.link.hop import BLOCK, SIDE, Hop, word_bits
from relay_env.link.modulation import levels
from relay_env.link.receivers import interface
from relay_env.support.arrays import Array, FloatArray, IntArray

MAX_BITS = 8
_WORDS = 256
TERMS = 36  # Gram entries of 8 BPSK streams
_FORMS = 3280  # their (3^8 − 1)/2 differences


@by_address
class Exhaustive(NamedTuple):
    forms: FloatArray  # [term, difference]
    weights: FloatArray  # [difference]: mean over x of the share of bits that it gets wrong
    points: FloatArray  # [dimension, word]: levels
    shares: FloatArray  # [word, word]: share of bits that differ
    differences: int  # before padding
    counted: int  # those that get bits wrong, which come first
    split: bool | None = None  # whether `least_of_many` serves; None compiles the paper's alone


def exhaustive(hop: Hop, whole_words: bool = False) -> Exhaustive:
    """The tables for a hop. With `whole_words`, its link error is the share of wrong words."""
    tables = _tables(hop.streams, hop.parts, hop.depth, hop.xor, whole_words)
    kind = type(hop.streams)  # constant if that is
    split = hop.depth == 1 and hop.streams * hop.parts in (6, 8)
    return tables._replace(
        differences=kind(tables.differences),
        counted=kind(tables.counted),
        split=split if split or kind is int else None,
    )


def _padded(table: Array, mode: str) -> FloatArray:
    widths = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % LANES)]
    padded = np.pad(table, widths, "edge") if mode == "repeat" else np.pad(table, widths)
    return np.ascontiguousarray(padded, dtype=np.float32)


@functools.cache
def _tables(
    streams: int, parts: int, depth: int, xor: bool, whole_words: bool = False
) -> Exhaustive:
    bits = streams * parts * depth
    words = np.arange(2**bits)
    points = levels(words, streams * parts, depth)
    flipped = words[:, None] ^ words
    if xor:
        bits //= 2
        flipped = (flipped ^ (flipped >> bits)) % 2**bits
    shares = 1.0 * (flipped > 0) if whole_words else np.bitwise_count(flipped) / bits

    distinct = words[:, None] != words
    steps = ((points[:, None] - points) // 2)[distinct]
    _, first, step_of = np.unique(steps @ 7 ** np.arange(streams * parts), True, True)
    symbols = steps[first].reshape(-1, streams, parts) @ np.array([1, 1j])[:parts]
    pairs = itertools.combinations_with_replacement(range(streams), 2)
    i, j, imaginary = np.array(
        [(i, j, part) for i, j in pairs for part in range(parts if i < j else 1)]
    ).T
    products = symbols[:, i].conj() * symbols[:, j] * np.where(i == j, 1, 2)
    forms = np.where(imaginary, products.imag, products.real).round().astype(np.int64)
    forms, form_of = np.unique(forms, axis=0, return_inverse=True)  # k, −k and j·k share a form
    weights = np.bincount(form_of.ravel()[step_of], shares[distinct]) / len(words)
    order = np.argsort(weights == 0, kind="stable")
    forms, weights = forms[order], weights[order]
    return Exhaustive(
        _padded(forms.T, "repeat"),
        _padded(weights, "zero"),
        _padded(points.T, "repeat"),
        _padded(shares, "zero"),
        len(forms),
        int(np.count_nonzero(weights)),
    )


PAPER = _tables(4, 1, 1, True)  # the paper's MA hop, whose tables are compiled in
_paper_matches = simd.fixed_product(PAPER.points.T[::2].tolist())


@inlined
def is_paper(hop: Hop) -> bool:
    return hop.streams == 4 and hop.parts == 1 and hop.xor


@inlined
def whole_vectors(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inlined
def term_count(hop: Hop) -> int:
    return hop.streams + hop.parts * hop.streams * (hop.streams - 1) // 2


@inlined
def _images(tables: Exhaustive, hop: Hop, matrix: FloatArray, out: FloatArray) -> None:
    """matrix·x for every word, as [real row, word]."""
    width = whole_vectors(1 << word_bits(hop))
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
    dimensions, width = hop.streams * hop.parts, whole_vectors(1 << word_bits(hop))
    images = simd.stack(np.float32, SIDE, _WORDS)
    energies = simd.stack(np.float32, 1, _WORDS)
    matched, matches = simd.stack(np.float32, SIDE, REGISTER), simd.stack(np.float32, 8, REGISTER)
    _images(tables, hop, estimate, images)
    for at in range(0, width, LANES):
        energy = simd.floats(0)
        for row in range(2 * hop.streams):
            energy = fma(load(images, row * _WORDS + at), load(images, row * _WORDS + at), energy)
        store(energies, at, energy * 0.5)
    signs = ((1 << word_bits(hop)) - 1) // ((1 << hop.depth) - 1)
    for at in range(0, count, REGISTER):
        for dimension in range(dimensions):
            total = simd.register(0)
            for row in range(2 * hop.streams):
                gain = item(estimate, dimension * SIDE + row)
                total = fma(load_register(received, row * BLOCK + at), gain, total)
            store(matched, dimension * REGISTER, total)
        least, best = simd.register(np.inf), simd.bits_of(simd.register(0))
        if is_paper(hop):
            _paper_matches(matched, matches)
        for word in range(0, 1 << word_bits(hop), 2):
            if is_paper(hop):
                match = load_register(matches, word // 2 * REGISTER)
            else:
                match = simd.register(0)
                for dimension in range(dimensions):
                    point = item(tables.points, dimension * width + word)
                    match = fma(load_register(matched, dimension * REGISTER), point, match)
            cost = item(energies, word) - simd.absolute(match)
            best = simd.where(cost < least, simd.bits_of(match) & 0x80000000 | word, best)
            least = simd.minimum(cost, least)
        store(out, at, simd.where(best > 0x7FFFFFFF, best ^ (0x80000000 | signs), best))


@inlined
def _squares(tables: Exhaustive, hop: Hop, matrix: FloatArray, out: FloatArray) -> float:
    """Write g²·‖H(x − x')‖²/2, Q's argument squared, for each difference. Return the least."""
    gram = simd.stack(np.float32, 1, TERMS)
    term = 0
    for i in range(hop.streams):
        for j in range(hop.streams):
            for part in range(hop.parts):
                if i + part > j:
                    continue
                left, right = i * hop.parts * SIDE, (j * hop.parts + part) * SIDE
                total = np.float32(0)
                for row in range(2 * hop.streams):
                    total += item(matrix, left + row) * item(matrix, right + row)
                gram[0, term] = total
                term += 1
    width = whole_vectors(tables.differences)
    least = simd.floats(np.inf)
    for at in range(0, width, LANES):
        square = simd.floats(0)
        for term in range(term_count(hop)):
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
    return interface.error_and_distance(tables, tables, hop, matrix, estimate, exact)[0]


@implements(interface.error_and_distance, Exhaustive)
def _error_and_distance(
    tables: Exhaustive,
    _: Exhaustive,
    hop: Hop,
    matrix: FloatArray,
    estimate: FloatArray,
    exact: bool,
) -> tuple[float, float]:
    squares = simd.stack(np.float32, 1, _FORMS)
    distance = _squares(tables, hop, matrix, squares) * 2 / hop.energy
    if exact:
        return min(weighted_tails(squares, tables.weights), 0.5), distance
    return _mismatched_error(tables, hop, matrix, estimate), distance


@inlined
def _mismatched_error(
    tables: Exhaustive, hop: Hop, matrix: FloatArray, estimate: FloatArray
) -> float:
    """Mean over x of Σ share·Q((‖b‖² − ‖a‖²)/(√2·‖a − b‖)), a = g(H−Ĥ)x and b = g(Hx − Ĥx')."""
    squares = simd.stack(np.float32, 1, _WORDS)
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
