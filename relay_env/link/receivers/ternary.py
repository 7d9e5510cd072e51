"""The least ‖H·k‖² over k in {0, 1, −1} in each real dimension (BPSK, QPSK), for many links.

Split k into a head and a tail of four dimensions. Then ‖H·k‖² = head + tail + cross, and the better
sign of the tail gives head + tail − |cross|. The 40 tails are worked out once, and a head then
needs a few additions for each. `grams` holds the terms of `exhaustive`, as [term, lane].
"""

import itertools

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, inlined
from relay_env.kernels.simd import REGISTER, Lanes, absolute, fma, item, minimum, store
from relay_env.kernels.simd import load_register as load
from relay_env.support.arrays import FloatArray

_PAIRS = (1, 0), (0, 1), (1, 1), (1, -1)  # the non-zero steps in two dimensions, up to sign
# In the order in which `_least_with` visits them.
_TAILS = np.array(
    [
        *((*pair, 0, 0) for pair in _PAIRS),
        *((0, 0, *pair) for pair in _PAIRS),
        *((*a, s * c, s * d) for a in _PAIRS for c, d in _PAIRS for s in (1, -1)),
    ],
    np.float32,
)
# Up to sign, and with the fewest dimensions first: the first four are those of two dimensions.
_HEADS = np.array([k[::-1] for k in itertools.product((0, 1, -1), repeat=4) if k > (0,) * 4], "f4")
# Up to a quarter turn of both symbols, as (re, im, re, im).
_TURNED_HEADS = np.array(
    [
        k
        for k in itertools.product((0, 1, -1), repeat=4)
        if (k[:2] if any(k[:2]) else k[2:]) in ((1, 0), (1, 1))
    ],
    np.float32,
)


@inlined
def gram_of_four(channel: FloatArray, at: int, links: int, out: FloatArray) -> None:
    """The paper's MA Gram entries. Each channel entry is loaded once, and the sums stay put."""
    for part in range(2):
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = simd.register(0)
        for antenna in range(4):
            first, step = at + (8 * antenna + part) * links, 2 * links
            a, b = load(channel, first), load(channel, first + step)
            c, d = load(channel, first + 2 * step), load(channel, first + 3 * step)
            aa, ab, ac, ad = fma(a, a, aa), fma(a, b, ab), fma(a, c, ac), fma(a, d, ad)
            bb, bc, bd = fma(b, b, bb), fma(b, c, bc), fma(b, d, bd)
            cc, cd, dd = fma(c, c, cc), fma(c, d, cd), fma(d, d, dd)
        sums = aa, ab, ac, ad, bb, bc, bd, cc, cd, dd
        for term in range(10):
            at_term = term * REGISTER
            store(out, at_term, sums[term] + load(out, at_term) if part else sums[term])


@inlined
def _with_fourth(square: Lanes, cross: Lanes, own: Lanes) -> Lanes:
    """The least of a form when the last stream's difference is 0, 1 or −1."""
    return simd.minimum(square, square + own - simd.absolute(cross))


@inlined
def _with_last_two(square: Lanes, third: Lanes, fourth: Lanes, grams: FloatArray) -> Lanes:
    """The least of a form over the last two streams' differences, given the cross terms."""
    cc, cd, dd = load(grams, 7 * REGISTER), 2 * load(grams, 8 * REGISTER), load(grams, 9 * REGISTER)
    plus = _with_fourth(square + cc + third, fourth + cd, dd)
    minus = _with_fourth(square + cc - third, fourth - cd, dd)
    return simd.minimum(_with_fourth(square, fourth, dd), simd.minimum(plus, minus))


@inlined
def least_of_four(grams: FloatArray) -> Lanes:
    """The least of the paper's 40 MA forms, sharing partial sums: a quarter of the operations."""
    aa, ab = load(grams, 0), 2 * load(grams, REGISTER)
    ac, ad = 2 * load(grams, 2 * REGISTER), 2 * load(grams, 3 * REGISTER)
    bb, bc, bd = (
        load(grams, 4 * REGISTER),
        2 * load(grams, 5 * REGISTER),
        2 * load(grams, 6 * REGISTER),
    )
    cc, cd, dd = load(grams, 7 * REGISTER), 2 * load(grams, 8 * REGISTER), load(grams, 9 * REGISTER)
    least = simd.minimum(dd, _with_fourth(cc, cd, dd))
    least = simd.minimum(least, _with_last_two(aa, ac, ad, grams))
    least = simd.minimum(least, _with_last_two(bb, bc, bd, grams))
    least = simd.minimum(least, _with_last_two(aa + bb + ab, ac + bc, ad + bd, grams))
    return simd.minimum(least, _with_last_two(aa + bb - ab, ac - bc, ad - bd, grams))


@inlined
def _real_gram(streams: int, parts: int, grams: FloatArray, out: FloatArray) -> None:
    """The symmetric matrix over real dimensions, as [8·i + j, lane]."""
    term = 0
    for i in range(streams):
        for j in range(i, streams):
            real, imaginary = load(grams, term * REGISTER), simd.register(0)
            if parts == 2 and i < j:
                term += 1
                imaginary = load(grams, term * REGISTER)
            term += 1
            for p in range(parts):
                for q in range(parts):
                    value = real if p == q else imaginary * (q - p)
                    row, column = i * parts + p, j * parts + q
                    store(out, (8 * row + column) * REGISTER, value)
                    store(out, (8 * column + row) * REGISTER, value)


@inlined
def _times(gram: FloatArray, row: int, first: int, steps: FloatArray, at: int) -> Lanes:
    """One row of the Gram matrix, from column `first` on, times the four steps at `at`."""
    total = simd.register(0)
    for k in range(4):
        total = fma(load(gram, (8 * row + first + k) * REGISTER), item(steps, 4 * at + k), total)
    return total


@inlined
def _form(gram: FloatArray, first: int, steps: FloatArray, at: int) -> Lanes:
    total = simd.register(0)
    for k in range(4):
        total = fma(_times(gram, first + k, first, steps, at), item(steps, 4 * at + k), total)
    return total


@inlined
def _least_with(cross: FloatArray, tails: FloatArray) -> Lanes:
    """The least of tail − |cross| over all tails, and 0 for none. `cross` is per half of a tail."""
    least, other = simd.register(0), simd.register(0)
    for at in range(0, 8 * REGISTER, REGISTER):
        least = minimum(least, load(tails, at) - absolute(load(cross, at)))
    for first in range(4):
        for second in range(4):
            a, b = load(cross, first * REGISTER), load(cross, (4 + second) * REGISTER)
            at = (8 + 8 * first + 2 * second) * REGISTER
            least = minimum(least, load(tails, at) - absolute(a + b))
            other = minimum(other, load(tails, at + REGISTER) - absolute(a - b))
    return minimum(least, other)


@compiled
def least_of_many(streams: int, parts: int, grams: FloatArray) -> Lanes:
    """For six or eight real dimensions."""
    gram, tails = simd.stack(np.float32, 64, REGISTER), simd.stack(np.float32, 40, REGISTER)
    cross, first = simd.stack(np.float32, 8, REGISTER), streams * parts - 4
    _real_gram(streams, parts, grams, gram)
    least = simd.register(np.inf)
    for at in range(len(_TAILS)):
        store(tails, at * REGISTER, _form(gram, first, _TAILS, at))
        least = minimum(least, load(tails, at * REGISTER))
    heads = _TURNED_HEADS if parts == 2 and first == 4 else _HEADS
    for at in range(len(heads) if first == 4 else len(_PAIRS)):
        for half in range(2):
            a = 2 * _times(gram, first + 2 * half, 0, heads, at)
            b = 2 * _times(gram, first + 2 * half + 1, 0, heads, at)
            for place, value in enumerate((a, b, a + b, a - b)):
                store(cross, (4 * half + place) * REGISTER, value)
        least = minimum(least, _form(gram, 0, heads, at) + _least_with(cross, tails))
    return least
