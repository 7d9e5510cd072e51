"""One slot: bits cross the chosen link, the buffers change, and the outcome is recorded."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, compiled, inlined
from relay_env.kernels.random import DATA, NOISE, Counter, fill_normals, fill_words, on_stream
from relay_env.kernels.simd import LANES, load, store
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, SIDE, propagate, rate, real_form, word_bits
from relay_env.link.receivers.interface import detect, link_error, min_distance
from relay_env.network.buffers import PRELOADED, SENT, STORED, Buffers, place_of, pop, push
from relay_env.network.constants import MA, Network, Phase, channel_start
from relay_env.support.arrays import Array, FloatArray, IntArray

_NOISE_ROWS = SIDE + 1  # one more, for loads that run past the last symbol


class Pair(NamedTuple):
    """H and Ĥ, as rows of channels or as one link's matrices."""

    true: FloatArray
    estimate: FloatArray


@inlined
def _cross(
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
    """Add one receiver's link error and rate to the slot's, and return its B'. All are on H."""
    hop = phase.hop
    outcome.link_error += share * link_error(
        phase.receiver, hop, matrices.true, matrices.estimate, exact
    )
    outcome.rate += rate(hop, matrices.true)
    return min_distance(phase.search, hop, matrices.true)


@inlined
def _worst_case_pep(phase: Phase, distance: float) -> float:
    one_hop = q_function(math.sqrt(phase.hop.energy * distance / 2))
    return one_hop * (2 - one_hop)


@inlined
def _gather(
    network: Network,
    phase: Phase,
    channels: Pair,
    at: int,
    true: FloatArray,
    estimate: FloatArray,
) -> Pair:
    """(H, Ĥ) of one link in real form."""
    links = network.clusters * network.relays
    real_form(phase.hop, channels.true, at, links, true)
    if network.exact:
        return Pair(true, true)
    real_form(phase.hop, channels.estimate, at, links, estimate)
    return Pair(true, estimate)


@compiled
def _multiple_access(
    network: Network,
    phase: Phase,
    channels: Pair,
    link: int,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> float:
    """Both users send; the relay detects, XORs and stores. Returns the link error judged on Ĥ."""
    true, estimate = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, SIDE)
    data, decided = simd.stack(np.uint32, 1, BLOCK)[0], simd.stack(np.uint32, 1, BLOCK)[0]
    matrices = _gather(network, phase, channels, link, true, estimate)
    half = word_bits(phase.hop) // 2
    for first in range(0, network.symbols, BLOCK):
        count = min(BLOCK, network.symbols - first)
        fill_words(key, on_stream(counter, DATA), first // BLOCK, count, data)
        _cross(phase, matrices, key, counter, first // BLOCK, data, count, decided)
        for at in range(0, count, LANES):
            word = load(decided, at)
            store(group[SENT], first + at, load(data, at) & ((1 << 2 * half) - 1))
            store(group[STORED], first + at, (word ^ (word >> half)) & ((1 << half) - 1))
    outcome.pep = _worst_case_pep(phase, _assess(phase, matrices, network.exact, 1.0, outcome))
    if network.exact:
        return float(outcome.link_error)
    return link_error(phase.receiver, phase.hop, estimate, estimate, True)


@compiled
def _broadcast(
    network: Network,
    phase: Phase,
    channels: Pair,
    link: int,
    key: IntArray,
    counter: Counter,
    group: IntArray,
    outcome: Any,
) -> None:
    """The relay sends a group; each user detects it and XORs it with what it sent."""
    true, estimate = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, SIDE)
    decided = simd.stack(np.uint32, 1, BLOCK)[0]
    hop, distance = phase.hop, np.inf
    half, bits = word_bits(hop), hop.parts * hop.depth
    for user in range(2):
        start = channel_start(network, hop.streams, user) + link
        matrices = _gather(network, phase, channels, start, true, estimate)
        wrong_bits, ever_wrong = simd.words(0), simd.words(0)
        for first in range(0, network.symbols, BLOCK):
            count, block = min(BLOCK, network.symbols - first), 2 * (first // BLOCK) + user
            _cross(phase, matrices, key, counter, block, group[STORED, first:], count, decided)
            for at in range(0, count, LANES):
                sent = load(group[SENT], first + at)
                recovered = load(decided, at) ^ (sent >> (user * half))
                wrong = (recovered ^ (sent >> ((1 - user) * half))) & ((1 << half) - 1)
                wrong = simd.where(simd.lane_index() < count - at, wrong, 0)
                wrong_bits += simd.popcount(wrong)
                ever_wrong |= wrong
        outcome.packets += hop.streams
        outcome.bit_errors += simd.lane_sum(simd.from_signed(wrong_bits))
        for stream in range(hop.streams):
            packet = (simd.lane_or(ever_wrong) >> (stream * bits)) & ((1 << bits) - 1)
            outcome.packet_errors += packet != 0
        distance = min(distance, _assess(phase, matrices, network.exact, 0.5, outcome))
    outcome.pep = _worst_case_pep(phase, distance)


@inlined
def _expire(network: Network, buffers: Buffers, row: int, slot: int, outcome: Any) -> None:
    """Drop the groups that would be past the deadline in the next slot, and count the rest."""
    for buffer in range(buffers.level.shape[1]):
        while buffers.level[row, buffer]:
            born = buffers.born[row, buffer, buffers.head[row, buffer]]
            if slot - born < network.deadline:
                break
            pop(buffers, row, buffer)
            outcome.dropped += born != PRELOADED
        outcome.stored += buffers.level[row, buffer]
        for rank in range(buffers.level[row, buffer]):
            if buffers.born[row, buffer, place_of(buffers, row, buffer, rank)] != PRELOADED:
                break
            outcome.preloaded += 1


@inlined
def _penalty(network: Network, service: FloatArray, outcome: Any) -> float:
    """The delay and fairness terms. An idle slot pays the most that a valid action could."""
    penalty = network.delay_weight * (outcome.stored + outcome.invalid_action)
    penalty += network.idle_cost * outcome.invalid_action
    if network.fairness_weight:
        total, squares = 0.0, 0.0
        for cluster in range(network.clusters):
            served = outcome.packets > 0 and cluster == outcome.cluster
            service[cluster] = max(service[cluster] * network.fairness_memory + served, 1e-9)
            total += service[cluster]
            squares += service[cluster] ** 2
        jain = 0.0 if outcome.invalid_action else total**2 / (network.clusters * squares)
        penalty += network.fairness_weight * (1 - jain)
    return float(penalty)


@inlined
def _prefetch(
    network: Network, antennas: int, buffers: Buffers, row: int, channel: FloatArray, action: int
) -> None:
    """A batch outgrows the cache, so fetch a row's link and group while the one before it plays."""
    links = network.clusters * network.relays
    mode, link = divmod(action, links)
    first = channel_start(network, antennas, 0) * mode + link
    for entry in range((8 - 4 * mode) * antennas * antennas):
        simd.prefetch(channel, first + entry * links)
    buffer = link if network.buffer_per_link else link // network.relays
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
    actions: IntArray,
    outcomes: Array,
) -> None:
    """Play `actions` on rows `start` to `stop`. `outcomes` must be zeroed."""
    links, (_, slot, _) = network.clusters * network.relays, counter
    for row in range(start, stop):
        if row + 1 < stop:
            _prefetch(network, bc.hop.streams, buffers, row + 1, true[row + 1], actions[row + 1])
        outcome, channels = outcomes[row], Pair(true[row], estimate[row])
        outcome.mode, link = divmod(actions[row], links)
        outcome.cluster, outcome.relay = divmod(link, network.relays)
        buffer = link if network.buffer_per_link else outcome.cluster
        blocked_at = buffers.born.shape[2] if outcome.mode == MA else 0
        if buffers.level[row, buffer] == blocked_at:
            outcome.invalid_action = True
        elif outcome.mode == MA:
            place = push(buffers, row, buffer, slot)
            group = buffers.words[row, buffer, place]
            buffers.error[row, buffer, place] = _multiple_access(
                network, ma, channels, link, keys[row], counter, group, outcome
            )
        else:
            place = pop(buffers, row, buffer)
            group = buffers.words[row, buffer, place]
            _broadcast(network, bc, channels, link, keys[row], counter, group, outcome)
            if buffers.born[row, buffer, place] == PRELOADED:
                outcome.packets = outcome.packet_errors = outcome.bit_errors = 0
            else:
                outcome.delay = slot - buffers.born[row, buffer, place]
        _expire(network, buffers, row, slot, outcome)
        outcome.penalty = _penalty(network, buffers.service[row], outcome)
