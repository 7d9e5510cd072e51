"""What sending on one link does: bits cross it, and the slot's record gets its metrics."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, by_address, inlined, plain
from relay_env.kernels.random import DATA, NOISE, Counter, fill_normals, fill_words, on_stream
from relay_env.kernels.simd import LANES, Lanes, load, store
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, SIDE, Hop, propagate, rate, real_form, word_bits
from relay_env.link.receivers.interface import detect, error_and_distance, link_error
from relay_env.network.actions import BC, DIRECT, MA, Run
from relay_env.network.buffers import SENT, STORED, Buffers, place_of
from relay_env.network.queues import SlotState, count_groups, move
from relay_env.support.arrays import Array, FloatArray, IntArray

_MATRIX_ROWS = 2 * SIDE  # H and Ĥ
_NOISE_ROWS = SIDE + 1  # one more, for loads that run past the last symbol


# One mode's links: where they lie among the actions and in a row of channels.
BAND = np.dtype(
    [
        ("mode", "i8"),
        *((name, "i8") for name in Run._fields),
        ("start", "i8"),  # of its first receiver's entries
        ("size", "i8"),  # of one receiver's entries, over all the links
        ("receivers", "i8"),
    ]
)


@by_address
class KernelParameters(NamedTuple):
    """What all hops of a network share."""

    bands: Array  # [mode] of `BAND`
    levels: int
    symbols: int
    exact: bool  # whether Ĥ = H
    users: int  # who send in MA, and who receive in BC
    span: int  # symbols that one BC word carries
    bits: bool  # whether bits are sent; without them no error is counted
    ideal: bool  # whether every link's error is 0
    clean: bool  # whether a hop that counts has no wrong bit
    broadcasts_bits: bool = True  # False while nobody counts the errors of what is delivered


@by_address
class HopParameters(NamedTuple):
    """Those of the hops that users send, or of those that relays send."""

    hop: Hop
    search: Any  # the ML receiver, for distances
    receiver: Any


class Pair(NamedTuple):
    """H and Ĥ, as rows of channels or as one link's matrices."""

    true: FloatArray
    estimate: FloatArray


@inlined
def transmit(
    side: HopParameters,
    matrices: Pair,
    key: IntArray,
    counter: Counter,
    block: int,
    sent: IntArray,
    count: int,
    decided: IntArray,
) -> None:
    """Send `count` words over (H, Ĥ) with the slot's `block`-th block of noise, and detect them."""
    noise = simd.stack(np.float32, _NOISE_ROWS, BLOCK)
    received = simd.stack(np.float32, SIDE, BLOCK)
    size = 2 * side.hop.streams * count
    fill_normals(key, on_stream(counter, NOISE), block, size, noise)
    store(noise, size, simd.floats(0))
    propagate(side.hop, matrices.true, sent, count, noise, received)
    detect(side.receiver, side.hop, matrices.estimate, received, count, decided)


@inlined
def _assess(side: HopParameters, matrices: Pair, exact: bool, share: float, outcome: Any) -> float:
    """Add one receiver's link error to the slot's, and return its B'. Both are on H."""
    error, distance = error_and_distance(
        side.receiver, side.search, side.hop, matrices.true, matrices.estimate, exact
    )
    outcome.link_error += share * error
    return distance


@inlined
def _worst_case_pep(side: HopParameters, distance: float) -> float:
    one_hop = q_function(math.sqrt(side.hop.energy * distance / 2))
    return one_hop * (2 - one_hop)


@inlined
def gather(
    parameters: KernelParameters,
    side: HopParameters,
    channels: Pair,
    link: Any,
    receiver: int,
    out: FloatArray,
    factor: float,
) -> Pair:
    """(H, Ĥ) of a hop in real form, in `out`. Its level and the `factor` on its SNR scale both."""
    band, gain = parameters.bands[link.mode], math.sqrt(link.energy * factor)
    at = band.start + receiver * band.size + link.link - band.first_link
    for which in range(1 if parameters.exact else 2):
        source = channels.estimate if which else channels.true
        real_form(side.hop, source, at, band.links, out[which * SIDE :], gain)
    return Pair(out, out[(0 if parameters.exact else SIDE) :])


@inlined
def _count_packets(hop: Hop, streams: int, ever_wrong: Lanes, outcome: Any) -> None:
    """Each stream carries a packet. `ever_wrong` marks the bits of a word that were ever wrong."""
    bits, wrong = hop.parts * hop.depth, simd.lane_or(ever_wrong)
    for stream in range(streams):
        outcome.packet_errors += (wrong >> (stream * bits)) & ((1 << bits) - 1) != 0


@inlined
def _send_from_users(
    parameters: KernelParameters,
    side: HopParameters,
    matrices: Pair,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> None:
    """The users send new data. A relay stores the XOR that it detects in `group`.

    On a direct link the destination detects it instead, with the noise that it has in a broadcast.
    """
    data, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    every, half = (1 << word_bits(side.hop)) - 1, word_bits(side.hop) // parameters.users
    own, hop_errors, ever_wrong = (1 << half) - 1, simd.words(0), simd.words(0)
    is_direct = outcome.mode == DIRECT
    for first in range(0, parameters.symbols if parameters.bits else 0, BLOCK):
        count, block = min(BLOCK, parameters.symbols - first), first // BLOCK
        fill_words(key, on_stream(counter, DATA), block, count, data)
        noise = 2 * block + 1 if is_direct else block
        transmit(side, matrices, key, counter, noise, data, count, decided)
        for at in range(0, count, LANES):
            word = load(decided, at)
            if not is_direct:
                store(group[SENT], first + at, load(data, at) & every)
                store(group[STORED], first + at, (word ^ (word >> half)) & own)
            flips = (word ^ load(data, at)) & every
            wrong = simd.where(simd.lane_index() < count - at, (flips ^ (flips >> half)) & own, 0)
            hop_errors += simd.popcount(wrong)
            ever_wrong |= wrong
    outcome.hop_errors = simd.lane_sum(simd.from_signed(hop_errors))
    outcome.pep = _worst_case_pep(side, _assess(side, matrices, parameters.exact, 1.0, outcome))
    if is_direct:
        outcome.bit_errors = outcome.hop_errors
        _count_packets(side.hop, side.hop.streams, ever_wrong, outcome)


@inlined
def _broadcast(
    parameters: KernelParameters,
    side: HopParameters,
    matrices: Pair,
    user: int,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> float:
    """The relay sends a group; `user` detects it and XORs it with what it sent. Returns its B'.

    A word of a code carries `span` symbols, one from each of that many stretches of the packet.
    """
    words, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    hop, span = side.hop, parameters.span
    half, stretch = word_bits(hop) // span, -(-parameters.symbols // span)
    own, wrong_bits, ever_wrong = (1 << half) - 1, simd.words(0), simd.words(0)
    hop_errors = simd.words(0)
    for first in range(0, stretch if parameters.bits and parameters.broadcasts_bits else 0, BLOCK):
        count, block = min(BLOCK, stretch - first), 2 * (first // BLOCK) + user
        for at in range(0, count, LANES):
            word = load(group[STORED], first + at)
            for part in range(1, span):
                start = part * stretch + first + at
                inside = simd.lane_index() < max(parameters.symbols - start, 0)
                word |= simd.where(inside, load(group[STORED], start), 0) << (part * half)
            store(words, at, word)
        transmit(side, matrices, key, counter, block, words, count, decided)
        for part in range(span):
            start = part * stretch + first
            for at in range(0, min(count, parameters.symbols - start), LANES):
                sent = load(group[SENT], start + at)
                recovered = (load(decided, at) >> (part * half)) ^ (sent >> (user * half))
                wrong = (recovered ^ (sent >> ((1 - user) * half))) & own
                inside = simd.lane_index() < min(count, parameters.symbols - start) - at
                wrong = simd.where(inside, wrong, 0)
                wrong_bits += simd.popcount(wrong)
                ever_wrong |= wrong
                flips = (load(decided, at) >> (part * half)) ^ load(group[STORED], start + at)
                hop_errors += simd.popcount(simd.where(inside, flips & own, 0))
    outcome.hop_errors += simd.lane_sum(simd.from_signed(hop_errors))
    outcome.bit_errors += simd.lane_sum(simd.from_signed(wrong_bits))
    _count_packets(hop, hop.streams // span, ever_wrong, outcome)
    return _assess(side, matrices, parameters.exact, 1 / parameters.users, outcome)


@inlined
def _place_for(buffers: Buffers, row: int, link: Any) -> tuple[int, int]:
    """An uplink writes into its buffer's first free place, and a broadcast reads the oldest."""
    buffer = max(link.buffer, 0)  # a direct hop touches none
    rank = buffers.level[row, buffer] if link.mode == MA else 0
    return buffer, place_of(buffers, row, buffer, rank)


@inlined
def _prefetch(
    parameters: KernelParameters, buffers: Buffers, row: int, channel: FloatArray, link: Any
) -> None:
    """A batch outgrows the cache, so fetch a row's link and group while the one before it plays."""
    band = parameters.bands[link.mode]
    first = band.start + link.link - band.first_link
    for at in range(first, band.start + band.receivers * band.size, band.links):
        simd.prefetch(channel, at)
    if parameters.bits and not parameters.ideal:
        buffer, place = _place_for(buffers, row, link)
        group = buffers.words[row, buffer, place]
        for at in range(0, min(group.size, 2 * BLOCK), LANES):
            simd.prefetch(group, at)


@inlined
def _send(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    channels: Pair,
    link: Any,
    factor: float,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> float:
    """Send one hop. Returns an uplink's error as the relay would judge it, on Ĥ."""
    scratch = simd.stack(np.float32, _MATRIX_ROWS, SIDE)
    if link.mode != MA:
        outcome.packets = ma.hop.streams
    if link.mode == BC:
        outcome.weakest_rate = distance = np.inf
        for receiver in range(parameters.users):
            matrices = gather(parameters, bc, channels, link, receiver, scratch, factor)
            user_rate = rate(bc.hop, matrices.true) / parameters.span
            outcome.rate += user_rate
            outcome.weakest_rate = min(outcome.weakest_rate, user_rate)
            if not parameters.ideal:
                user = receiver + 2 - parameters.users  # one-way, only the second user listens
                found = _broadcast(parameters, bc, matrices, user, key, counter, group, outcome)
                distance = min(distance, found)
        outcome.pep = 0.0 if parameters.ideal else _worst_case_pep(bc, distance)
        return 0.0
    matrices = gather(parameters, ma, channels, link, 0, scratch, factor)
    outcome.rate = outcome.weakest_rate = rate(ma.hop, matrices.true)
    if not parameters.ideal:
        _send_from_users(parameters, ma, matrices, key, counter, group, outcome)
    if parameters.clean:
        return 0.0
    if parameters.exact:
        return float(outcome.link_error)
    return link_error(ma.receiver, ma.hop, matrices.estimate, matrices.estimate, True)


@Kernel
def send_hops(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    state: SlotState,
    counter: Counter,
    true: FloatArray,
    estimate: FloatArray,
    hops: IntArray,
    outcomes: Array,
    all_count: bool,
) -> None:
    """Send the `hops` of rows `start` to `stop`, into blank `outcomes`. Both are [row and hop].

    If `all_count`, no mechanism has a say before the groups move, so it saves a call by going on as
    `move_groups` would.
    """
    ma, bc, table, buffers = plain(ma), plain(bc), state.table, state.buffers
    count = len(hops) // len(state.valid)
    for row in range(start, stop):
        if row + 1 < stop:
            _prefetch(parameters, buffers, row + 1, true[row + 1], table[hops[(row + 1) * count]])
        for at in range(row * count, (row + 1) * count):
            hop, outcome = table[hops[at]], outcomes[at]
            outcome.level, outcome.mode = hop.level, hop.mode
            outcome.cluster, outcome.relay = hop.cluster, hop.relay
            outcome.idle, outcome.sent = not hop.sends, hop.sends and state.valid[row, hop.action]
            outcome.invalid_action = hop.sends and not outcome.sent
            if not outcome.sent:
                continue
            outcome.energy = hop.energy * (state.power[row, hop.column] if len(state.power) else 1)
            factor = state.snr[row, hop.column] if len(state.snr) else 1.0
            buffer, place = _place_for(buffers, row, hop)
            channels, key = Pair(true[row], estimate[row]), state.keys[int(hop.mode == DIRECT), row]
            group = buffers.words[row, buffer, place]
            error = _send(parameters, ma, bc, channels, hop, factor, key, counter, group, outcome)
            if hop.mode == MA:
                buffers.error[row, buffer, place] = error
            if all_count:
                move(state, row, counter[1], hop, 1, outcome)
        if all_count:
            count_groups(state, row, outcomes[row])
