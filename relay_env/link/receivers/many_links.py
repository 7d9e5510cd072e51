"""The distances and union bounds of `exhaustive` for many links at once, one in each lane."""

import numpy as np

from relay_env.interface.combined import MAX_LEVELS
from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, implements, inlined
from relay_env.kernels.simd import LANES, REGISTER, Lanes, fma, item, load, load_register, store
from relay_env.kernels.special import decay, scaled_tail
from relay_env.link.hop import Hop
from relay_env.link.receivers import interface, ternary
from relay_env.link.receivers.exhaustive import (
    PAPER,
    TERMS,
    Exhaustive,
    is_paper,
    term_count,
    whole_vectors,
)
from relay_env.support.arrays import FloatArray

_AT_ONCE = 64  # terms of a bound in one loop
_TILE_ROWS = 2 * 8 * 8  # the real numbers of eight streams
_WORK = 5 * _AT_ONCE  # registers: the forms, which are written in fours, and then each of these
_ROOTS, _VARIABLES, _DECAYS = (part * _AT_ONCE * REGISTER for part in (2, 3, 4))
_paper_forms = simd.fixed_product(PAPER.forms.T[: PAPER.counted].tolist())


@inlined
def gram_entries(
    hop: Hop, split: bool | None, channel: FloatArray, at: int, links: int, out: FloatArray
) -> None:
    """The Gram entries of a register of links, as [term, lane]."""
    if hop.streams == 4 and hop.parts == 1:
        ternary.gram_of_four(channel, at, links, out)
    elif hop.streams == 1:
        real, imaginary = load_register(channel, at), load_register(channel, at + links)
        store(out, 0, imaginary * imaginary + real * real)
    elif hop.streams == 2:
        _gram_of_two(hop.parts, channel, at, links, out)
    elif split is not None:
        _gram_of_many(hop.streams, hop.parts, channel, at, links, out)


@inlined
def _gram_of_two(parts: int, channel: FloatArray, at: int, links: int, out: FloatArray) -> None:
    aa = bb = ab = cc = dd = cd = ad = cb = simd.register(0)
    for first in (at, at + 4 * links):  # the streams are a + jc and b + jd
        a, c = load_register(channel, first), load_register(channel, first + links)
        b, d = load_register(channel, first + 2 * links), load_register(channel, first + 3 * links)
        aa, bb, ab, ad = fma(a, a, aa), fma(b, b, bb), fma(a, b, ab), fma(a, d, ad)
        cc, dd, cd, cb = fma(c, c, cc), fma(d, d, dd), fma(c, d, cd), fma(c, b, cb)
    store(out, 0, cc + aa)
    store(out, REGISTER, cd + ab)
    if parts == 2:
        store(out, 2 * REGISTER, cb - ad)
    store(out, (1 + parts) * REGISTER, dd + bb)


@compiled
def _gram_of_many(
    streams: int, parts: int, channel: FloatArray, at: int, links: int, out: FloatArray
) -> None:
    """From a copy as [stream, antenna, re/im, lane], whose addresses need few registers."""
    tile, width = simd.stack(np.float32, _TILE_ROWS, REGISTER), 2 * streams * REGISTER
    for antenna in range(0, width, 2 * REGISTER):
        for place in range(antenna, streams * width, width):
            store(tile, place, load_register(channel, at))
            store(tile, place + REGISTER, load_register(channel, at + links))
            at += 2 * links
    term = 0
    for left in range(0, streams * width, width):
        for right in range(left, streams * width, width):
            ab = cd = ad = cb = simd.register(0)
            for k in range(0, width, 2 * REGISTER):
                a, c = load_register(tile, left + k), load_register(tile, left + k + REGISTER)
                b, d = load_register(tile, right + k), load_register(tile, right + k + REGISTER)
                ab, cd, ad, cb = fma(a, b, ab), fma(c, d, cd), fma(a, d, ad), fma(c, b, cb)
            store(out, term, cd + ab)
            term += REGISTER
            if parts == 2 and left < right:
                store(out, term, cb - ad)
                term += REGISTER


@inlined
def four_forms(
    tables: Exhaustive, hop: Hop, grams: FloatArray, at: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """‖H·k‖² for four differences at once, which hides the latency of each sum."""
    a = b = c = d = simd.register(0)
    for term in range(term_count(hop)):
        gram = load_register(grams, term * REGISTER)
        a = fma(gram, item(tables.forms, at), a)
        b = fma(gram, item(tables.forms, at + 1), b)
        c = fma(gram, item(tables.forms, at + 2), c)
        d = fma(gram, item(tables.forms, at + 3), d)
        at += whole_vectors(tables.differences)
    return a, b, c, d


@inlined
def _least_form(tables: Exhaustive, hop: Hop, grams: FloatArray, split: bool | None) -> Lanes:
    if hop.streams == 4 and hop.parts == 1:
        return ternary.least_of_four(grams)
    if split is not None and split:
        return ternary.least_of_many(hop.streams, hop.parts, grams)
    least = simd.register(np.inf)
    for difference in range(0, tables.differences, 4):
        a, b, c, d = four_forms(tables, hop, grams, difference)
        least = simd.minimum(least, simd.minimum(simd.minimum(a, b), simd.minimum(c, d)))
    return least


@implements(interface.all_distances, Exhaustive)
def _all_distances(
    tables: Exhaustive, hop: Hop, channel: FloatArray, links: int, out: FloatArray
) -> None:
    grams = simd.stack(np.float32, TERMS, REGISTER)
    factor = 4 * (hop.scale * hop.scale) / hop.energy
    for at in range(0, links, REGISTER):
        gram_entries(hop, tables.split, channel, at, links, grams)
        least = simd.maximum(_least_form(tables, hop, grams, tables.split), 0) * factor
        simd.store_first(
            out,
            at,
            simd.minimum(least, simd.load_first_of_register(out, at, links - at)),
            links - at,
        )


@inlined
def _counted_forms(
    tables: Exhaustive, hop: Hop, grams: FloatArray, first: int, count: int, out: FloatArray
) -> None:
    """‖H·k‖² for `count` differences, rounded up to four, as [difference, lane]."""
    if is_paper(hop):
        _paper_forms(grams, out)
        return
    for k in range(0, count, 4):
        forms = four_forms(tables, hop, grams, first + k)
        for offset in range(4):
            store(out, (k + offset) * REGISTER, forms[offset])


@inlined
def _closed_forms(
    tables: Exhaustive,
    hop: Hop,
    grams: FloatArray,
    first: int,
    count: int,
    live: int,
    out: FloatArray,
) -> None:
    """`_counted_forms` with the lanes closed up that have no link, as [difference, live lane]."""
    _counted_forms(tables, hop, grams, first, count, out)
    for k in range(count if live < REGISTER else 0):
        store(out, k * live, load_register(out, k * REGISTER))


@inlined
def _tail_parts(hop: Hop, gains: FloatArray, level: int, size: int, work: FloatArray) -> None:
    """The first gain leaves the squares and their roots for the others."""
    quarter, energy = simd.floats(gains[level] / 4), gains[level] ** 2
    for at in range(0, size, LANES):
        if level:
            square, root = load(work, at), load(work, _ROOTS + at)
        else:
            square = simd.maximum(load(work, at) * (2 * hop.scale**2), 0)
            root = simd.sqrt(square)
            if len(gains) > 1:
                store(work, at, square)
                store(work, _ROOTS + at, root)
        store(work, _VARIABLES + at, 1 / fma(root, quarter, 1))  # `tail_variable`
        store(work, _DECAYS + at, decay(square, energy))


@inlined
def _with_tails(
    total: Lanes, weights: FloatArray, count: int, work: FloatArray, at: int, live: int
) -> Lanes:
    for k in range(count):
        factor = load_register(work, _DECAYS + at) * item(weights, k)
        total = fma(scaled_tail(load_register(work, _VARIABLES + at)), factor, total)
        at += live
    return total


@implements(interface.errors_by_gain, Exhaustive)
def _errors_by_gain(
    tables: Exhaustive,
    hop: Hop,
    channel: FloatArray,
    links: int,
    gains: FloatArray,
    stride: int,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """In short loops: a whole tail is one long chain, and few of those fit in the processor.

    Where differences are few, several registers of links share a loop, to keep it full. Where they
    need several rounds, a register is alone, so `grams` lasts from its first round to its last.
    """
    grams, work = simd.stack(np.float32, TERMS, REGISTER), simd.stack(np.float32, _WORK, REGISTER)
    totals = simd.stack(np.float32, MAX_LEVELS, REGISTER)
    reach = max(_AT_ONCE // tables.counted, 1) * REGISTER
    for start in range(0, links, reach):
        stop = min(start + reach, links)
        for first in range(0, tables.counted, _AT_ONCE):
            count = min(_AT_ONCE, tables.counted - first)
            for link in range(start, stop, REGISTER):
                if first == 0:
                    gram_entries(hop, tables.split, channel, link, links, grams)
                live, own = min(stop - link, REGISTER), work[(link - start) // REGISTER * count :]
                _closed_forms(tables, hop, grams, first, count, live, own)
            for level in range(len(gains)):
                _tail_parts(hop, gains, level, (stop - start) * count, work)
                for link in range(start, stop, REGISTER):
                    total = load_register(totals, level * REGISTER) if first else simd.register(0)
                    live, at = min(stop - link, REGISTER), stride * level + link
                    weights = tables.weights[first:]
                    total = _with_tails(total, weights, count, work, (link - start) * count, live)
                    store(totals, level * REGISTER, total)
                    if first + count == tables.counted:
                        so_far = simd.load_first_of_register(out, at, live)
                        simd.store_first(out, at, simd.minimum(total, 0.5) + so_far, live)
