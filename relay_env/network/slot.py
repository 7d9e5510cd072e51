"""One slot: bits cross the chosen link, the buffers change, and the outcome is recorded."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, by_address, inlined, plain
from relay_env.kernels.random import DATA, NOISE, Counter, fill_normals, fill_words, on_stream
from relay_env.kernels.simd import LANES, load, store
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, SIDE, propagate, rate, real_form, word_bits
from relay_env.link.receivers.interface import detect, error_and_distance, link_error
from relay_env.network.actions import decode, divided
from relay_env.network.buffers import SENT, STORED, Buffers, place_of
from relay_env.network.constants import (
    DIRECT,
    MA,
    HopParameters,
    KernelParameters,
    channel_start,
)
from relay_env.network.transition import buffer_of, finish_slot, move
from relay_env.support.arrays import Array, FloatArray, IntArray

_MATRIX_ROWS = 4 * SIDE  # H and Ĥ, for two receivers
_NOISE_ROWS = SIDE + 1  # one more, for loads that run past the last symbol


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
    at: int,
    energy: float,
    out: FloatArray,
) -> Pair:
    """(H, Ĥ) of one link in real form, in `out`. A power level acts as a gain on both."""
    links, gain = parameters.clusters * parameters.relays, math.sqrt(energy)
    for which in range(1 if parameters.exact else 2):
        source = channels.estimate if which else channels.true
        real_form(side.hop, source, at, links, out[which * SIDE :], gain)
    return _held(parameters, out)


@inlined
def _held(parameters: KernelParameters, out: FloatArray) -> Pair:
    return Pair(out, out[(0 if parameters.exact else SIDE) :])


@inlined
def _load_channels(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    channels: Pair,
    link: int,
    energy: float,
    scratch: FloatArray,
    outcome: Any,
) -> None:
    """Gather each receiver's matrices and add up their rates."""
    if outcome.mode == MA:
        outcome.rate = least = rate(
            ma.hop, gather(parameters, ma, channels, link, energy, scratch).true
        )
    else:
        least = np.inf
        for user in range(parameters.users):
            at, out = (
                channel_start(parameters, bc.hop.streams, user) + link,
                scratch[2 * SIDE * user :],
            )
            own = (
                rate(bc.hop, gather(parameters, bc, channels, at, energy, out).true)
                / parameters.span
            )
            outcome.rate += own
            least = min(least, own)
    outcome.weakest_rate = least


@inlined
def _multiple_access(
    parameters: KernelParameters,
    side: HopParameters,
    matrices: Pair,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> float:
    """The users send; the relay detects, XORs and stores. Returns the link error judged on Ĥ."""
    data, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    every, half = (1 << word_bits(side.hop)) - 1, word_bits(side.hop) // parameters.users
    own, hop_errors = (1 << half) - 1, simd.words(0)
    for first in range(0, parameters.symbols if parameters.bits else 0, BLOCK):
        count = min(BLOCK, parameters.symbols - first)
        fill_words(key, on_stream(counter, DATA), first // BLOCK, count, data)
        transmit(side, matrices, key, counter, first // BLOCK, data, count, decided)
        for at in range(0, count, LANES):
            word = load(decided, at)
            store(group[SENT], first + at, load(data, at) & every)
            store(group[STORED], first + at, (word ^ (word >> half)) & own)
            flips = (word ^ load(data, at)) & every
            inside = simd.lane_index() < count - at
            hop_errors += simd.popcount(simd.where(inside, (flips ^ (flips >> half)) & own, 0))
    outcome.hop_errors = simd.lane_sum(simd.from_signed(hop_errors))
    outcome.pep = _worst_case_pep(side, _assess(side, matrices, parameters.exact, 1.0, outcome))
    if parameters.exact:
        return float(outcome.link_error)
    return link_error(side.receiver, side.hop, matrices.estimate, matrices.estimate, True)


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
    half, bits, stretch = (
        word_bits(hop) // span,
        hop.parts * hop.depth,
        -(-parameters.symbols // span),
    )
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
    for stream in range(hop.streams // span):
        outcome.packets += 1
        outcome.packet_errors += (simd.lane_or(ever_wrong) >> (stream * bits)) & (
            (1 << bits) - 1
        ) != 0
    return _assess(side, matrices, parameters.exact, 1 / parameters.users, outcome)


@inlined
def _prefetch(
    parameters: KernelParameters,
    streams: int,
    buffers: Buffers,
    row: int,
    channel: FloatArray,
    action: int,
) -> None:
    """A batch outgrows the cache, so fetch a row's link and group while the one before it plays."""
    links = parameters.clusters * parameters.relays
    hop, link = divided(action, links)
    mode = hop & 1
    border, end = (
        channel_start(parameters, streams, 0),
        channel_start(parameters, streams, parameters.users),
    )
    for at in range(border * mode + link, end if mode else border, links):
        simd.prefetch(channel, at)
    if parameters.ideal or not parameters.bits:
        return
    buffer = link if parameters.buffer_per_link else divided(link, parameters.relays)[0]
    place = place_of(buffers, row, buffer, buffers.level[row, buffer] * (1 - mode))
    group = buffers.words[row, buffer, place]
    for at in range(0, min(group.size, 2 * BLOCK), LANES):
        simd.prefetch(group, at)


@by_address
class Levels(NamedTuple):
    """What the choices beside the link amount to."""

    energies: FloatArray  # [level]
    costs: FloatArray  # [level]: those of the axes, without the price of energy
    power: FloatArray  # [row, mode and link]: the mechanisms' factor on energy. It may have no row


@inlined
def _charge(
    parameters: KernelParameters, levels: Levels, row: int, link: int, outcome: Any
) -> None:
    """For the level and the energy of the hop. A masked action pays for the dearest one."""
    has_power = len(levels.power) > 0
    if outcome.invalid_action:
        most = 0.0 if has_power else 1.0
        for at in range(levels.power.shape[1] if has_power else 0):
            most = max(most, levels.power[row, at])
        for level in range(len(levels.costs)):
            energy = levels.energies[level] * most
            outcome.penalty = max(
                outcome.penalty, levels.costs[level] + parameters.energy_price * energy
            )
    elif not outcome.idle:
        outcome.energy = levels.energies[outcome.level]
        if has_power:
            links = parameters.clusters * parameters.relays
            outcome.energy *= levels.power[row, outcome.mode * links + link]
        outcome.penalty = levels.costs[outcome.level] + parameters.energy_price * outcome.energy


@Kernel
def play_slot(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    buffers: Buffers,
    keys: IntArray,
    counter: Counter,
    true: FloatArray,
    estimate: FloatArray,
    levels: Levels,
    valid: Array,
    actions: IntArray,
    outcomes: Array,
) -> None:
    """Send the hops of `actions` on rows `start` to `stop`. `outcomes` must be zeroed.

    An MA writes into the buffer's first free place, which `move` then claims.
    """
    sending, slot = parameters.sending, counter[1]
    ma, bc, scratch = plain(ma), plain(bc), simd.stack(np.float32, _MATRIX_ROWS, SIDE)
    for row in range(start, stop):
        if row + 1 < stop:
            _prefetch(parameters, bc.hop.streams, buffers, row + 1, true[row + 1], actions[row + 1])
        outcome, action = outcomes[row], actions[row]
        outcome.idle = action == sending + parameters.direct
        outcome.invalid_action = not valid[row, action]
        link = decode(
            action if action < sending else 0, parameters.clusters, parameters.relays, outcome
        )
        if sending <= action < sending + parameters.direct:  # direct.py sends this hop
            outcome.mode = DIRECT
            outcome.level, outcome.cluster = divided(action - sending, parameters.clusters)
        elif not (outcome.idle or outcome.invalid_action):
            channels, buffer = Pair(true[row], estimate[row]), buffer_of(parameters, outcome)
            _load_channels(
                parameters, ma, bc, channels, link, levels.energies[outcome.level], scratch, outcome
            )
            place = place_of(buffers, row, buffer, buffers.level[row, buffer] * (1 - outcome.mode))
            group, error, distance = buffers.words[row, buffer, place], 0.0, np.inf
            if parameters.ideal:
                outcome.packets = (
                    outcome.mode * parameters.users * bc.hop.streams // parameters.span
                )
            elif outcome.mode == MA:
                matrices = _held(parameters, scratch)
                error = _multiple_access(
                    parameters, ma, matrices, keys[row], counter, group, outcome
                )
            else:
                for user in range(2 - parameters.users, 2):  # one-way, only the second user listens
                    matrices = _held(
                        parameters, scratch[2 * SIDE * (user + parameters.users - 2) :]
                    )
                    found = _broadcast(
                        parameters, bc, matrices, user, keys[row], counter, group, outcome
                    )
                    distance = min(distance, found)
                outcome.pep = _worst_case_pep(bc, distance)
            if outcome.mode == MA:
                buffers.error[row, buffer, place] = 0.0 if parameters.clean else error
        _charge(parameters, levels, row, link, outcome)
        if parameters.moves:
            move(parameters, buffers, row, slot, 1, outcome)
        if parameters.moves and parameters.finishes:
            finish_slot(parameters, buffers, row, outcome)
