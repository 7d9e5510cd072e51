"""One slot: bits cross the chosen link, the buffers change, and the outcome is recorded."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, inlined, plain
from relay_env.kernels.random import DATA, NOISE, Counter, fill_normals, fill_words, on_stream
from relay_env.kernels.simd import LANES, load, store
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, SIDE, propagate, rate, real_form, word_bits
from relay_env.link.receivers.interface import detect, error_and_distance, link_error
from relay_env.network.actions import decode, divided
from relay_env.network.buffers import SENT, STORED, Buffers, place_of
from relay_env.network.constants import CLOSE, MA, MOVE, RESEND, Network, Phase, channel_start
from relay_env.network.transition import buffer_of, close, move
from relay_env.support.arrays import Array, FloatArray, IntArray

_MATRIX_ROWS = 4 * SIDE  # H and Ĥ, for two receivers
_NOISE_ROWS = SIDE + 1  # one more, for loads that run past the last symbol


class Pair(NamedTuple):
    """H and Ĥ, as rows of channels or as one link's matrices."""

    true: FloatArray
    estimate: FloatArray


@inlined
def cross(
    phase: Phase,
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
    size = 2 * phase.hop.streams * count
    fill_normals(key, on_stream(counter, NOISE), block, size, noise)
    store(noise, size, simd.floats(0))
    propagate(phase.hop, matrices.true, sent, count, noise, received)
    detect(phase.receiver, phase.hop, matrices.estimate, received, count, decided)


@inlined
def _assess(phase: Phase, matrices: Pair, exact: bool, share: float, outcome: Any) -> float:
    """Add one receiver's link error to the slot's, and return its B'. Both are on H."""
    error, distance = error_and_distance(
        phase.receiver, phase.search, phase.hop, matrices.true, matrices.estimate, exact
    )
    outcome.link_error += share * error
    return distance


@inlined
def _worst_case_pep(phase: Phase, distance: float) -> float:
    one_hop = q_function(math.sqrt(phase.hop.energy * distance / 2))
    return one_hop * (2 - one_hop)


@inlined
def gather(
    network: Network, phase: Phase, channels: Pair, at: int, energy: float, out: FloatArray
) -> Pair:
    """(H, Ĥ) of one link in real form, in `out`. A power level acts as a gain on both."""
    links, gain = network.clusters * network.relays, math.sqrt(energy)
    for which in range(1 if network.exact else 2):
        source = channels.estimate if which else channels.true
        real_form(phase.hop, source, at, links, out[which * SIDE :], gain)
    return _held(network, out)


@inlined
def _held(network: Network, out: FloatArray) -> Pair:
    return Pair(out, out[(0 if network.exact else SIDE) :])


@inlined
def _tune_in(
    network: Network,
    ma: Phase,
    bc: Phase,
    channels: Pair,
    link: int,
    energy: float,
    scratch: FloatArray,
    outcome: Any,
) -> None:
    """Gather each receiver's matrices and add up their rates."""
    outcome.energy = energy
    if outcome.mode == MA:
        outcome.rate = least = rate(
            ma.hop, gather(network, ma, channels, link, energy, scratch).true
        )
    else:
        least = np.inf
        for user in range(network.users):
            at, out = (
                channel_start(network, bc.hop.streams, user) + link,
                scratch[2 * SIDE * user :],
            )
            own = rate(bc.hop, gather(network, bc, channels, at, energy, out).true) / network.span
            outcome.rate += own
            least = min(least, own)
    outcome.weakest_rate = least


@inlined
def _multiple_access(
    network: Network,
    phase: Phase,
    matrices: Pair,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> float:
    """The users send; the relay detects, XORs and stores. Returns the link error judged on Ĥ."""
    data, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    every, half = (1 << word_bits(phase.hop)) - 1, word_bits(phase.hop) // network.users
    own, hop_errors = (1 << half) - 1, simd.words(0)
    for first in range(0, network.symbols * network.bits, BLOCK):
        count = min(BLOCK, network.symbols - first)
        fill_words(key, on_stream(counter, DATA), first // BLOCK, count, data)
        cross(phase, matrices, key, counter, first // BLOCK, data, count, decided)
        for at in range(0, count, LANES):
            word = load(decided, at)
            store(group[SENT], first + at, load(data, at) & every)
            store(group[STORED], first + at, (word ^ (word >> half)) & own)
            flips = (word ^ load(data, at)) & every
            inside = simd.lane_index() < count - at
            hop_errors += simd.popcount(simd.where(inside, (flips ^ (flips >> half)) & own, 0))
    outcome.hop_errors = simd.lane_sum(simd.from_signed(hop_errors))
    outcome.pep = _worst_case_pep(phase, _assess(phase, matrices, network.exact, 1.0, outcome))
    if network.exact:
        return float(outcome.link_error)
    return link_error(phase.receiver, phase.hop, matrices.estimate, matrices.estimate, True)


@inlined
def _broadcast(
    network: Network,
    phase: Phase,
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
    hop, span = phase.hop, network.span
    half, bits, stretch = word_bits(hop) // span, hop.parts * hop.depth, -(-network.symbols // span)
    own, wrong_bits, ever_wrong = (1 << half) - 1, simd.words(0), simd.words(0)
    hop_errors = simd.words(0)
    for first in range(0, stretch * network.bits, BLOCK):
        count, block = min(BLOCK, stretch - first), 2 * (first // BLOCK) + user
        for at in range(0, count, LANES):
            word = load(group[STORED], first + at)
            for part in range(1, span):
                start = part * stretch + first + at
                inside = simd.lane_index() < max(network.symbols - start, 0)
                word |= simd.where(inside, load(group[STORED], start), 0) << (part * half)
            store(words, at, word)
        cross(phase, matrices, key, counter, block, words, count, decided)
        for part in range(span):
            start = part * stretch + first
            for at in range(0, min(count, network.symbols - start), LANES):
                sent = load(group[SENT], start + at)
                recovered = (load(decided, at) >> (part * half)) ^ (sent >> (user * half))
                wrong = (recovered ^ (sent >> ((1 - user) * half))) & own
                inside = simd.lane_index() < min(count, network.symbols - start) - at
                wrong = simd.where(inside, wrong, 0)
                wrong_bits += simd.popcount(wrong)
                ever_wrong |= wrong
                flips = (load(decided, at) >> (part * half)) ^ load(group[STORED], start + at)
                hop_errors += simd.popcount(simd.where(inside, flips & own, 0))
    outcome.hop_errors += simd.lane_sum(simd.from_signed(hop_errors))
    outcome.bit_errors += simd.lane_sum(simd.from_signed(wrong_bits))
    for stream in range(hop.streams // span):
        outcome.packets += 1
        outcome.packet_errors += (simd.lane_or(ever_wrong) >> (stream * bits)) & (
            (1 << bits) - 1
        ) != 0
    return _assess(phase, matrices, network.exact, 1 / network.users, outcome)


@inlined
def _prefetch(
    network: Network, streams: int, buffers: Buffers, row: int, channel: FloatArray, action: int
) -> None:
    """A batch outgrows the cache, so fetch a row's link and group while the one before it plays."""
    links = network.clusters * network.relays
    hop, link = divided(action, links)
    mode = hop & 1
    border, end = channel_start(network, streams, 0), channel_start(network, streams, network.users)
    for at in range(border * mode + link, end if mode else border, links):
        simd.prefetch(channel, at)
    if network.ideal or not network.bits:
        return
    buffer = link if network.buffer_per_link else divided(link, network.relays)[0]
    place = place_of(buffers, row, buffer, buffers.level[row, buffer] * (1 - mode))
    group = buffers.words[row, buffer, place]
    for at in range(0, min(group.size, 2 * BLOCK), LANES):
        simd.prefetch(group, at)


@Kernel
def play_slot(
    start: int,
    stop: int,
    network: Network,
    ma: Phase,
    bc: Phase,
    buffers: Buffers,
    keys: IntArray,
    counter: Counter,
    true: FloatArray,
    estimate: FloatArray,
    energies: FloatArray,
    valid: Array,
    actions: IntArray,
    outcomes: Array,
) -> None:
    """Play `actions` on rows `start` to `stop`, up to `network.stages`. `outcomes` must be zeroed.

    An MA writes into the buffer's first free place, which `move` then claims.
    """
    sending, (stream, slot, number) = 2 * network.clusters * network.relays * len(energies), counter
    ma, bc, scratch = plain(ma), plain(bc), simd.stack(np.float32, _MATRIX_ROWS, SIDE)
    for row in range(start, stop):
        if row + 1 < stop:
            _prefetch(network, bc.hop.streams, buffers, row + 1, true[row + 1], actions[row + 1])
        outcome, action = outcomes[row], actions[row]
        outcome.idle, outcome.invalid_action = action == sending, not valid[row, action]
        link = decode(0 if outcome.idle else action, network.clusters, network.relays, outcome)
        if not (outcome.idle or outcome.invalid_action):
            channels, buffer = Pair(true[row], estimate[row]), buffer_of(network, outcome)
            _tune_in(network, ma, bc, channels, link, energies[outcome.level], scratch, outcome)
            place = place_of(buffers, row, buffer, buffers.level[row, buffer] * (1 - outcome.mode))
            group, error, distance = buffers.words[row, buffer, place], 0.0, np.inf
            if network.ideal:
                outcome.packets = outcome.mode * network.users * bc.hop.streams // network.span
            elif outcome.mode == MA:
                matrices = _held(network, scratch)
                at = stream, buffers.born[row, 0, 0] if network.stages == RESEND else slot, number
                error = _multiple_access(network, ma, matrices, keys[row], at, group, outcome)
            else:
                for user in range(2 - network.users, 2):  # one-way, only the second user listens
                    matrices = _held(network, scratch[2 * SIDE * (user + network.users - 2) :])
                    found = _broadcast(
                        network, bc, matrices, user, keys[row], counter, group, outcome
                    )
                    distance = min(distance, found)
                outcome.pep = _worst_case_pep(bc, distance)
            if outcome.mode == MA:
                buffers.error[row, buffer, place] = 0.0 if network.clean else error
        if network.stages >= MOVE:
            move(network, buffers, row, slot, True, outcome)
        if network.stages == CLOSE:
            close(network, buffers, row, outcome)
