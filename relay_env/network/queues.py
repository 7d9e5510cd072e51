"""How groups move: from the users' source queues, through the relays' buffers, to delivery."""

from typing import Any, NamedTuple

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.interface.outcome import OUTAGE_ERROR, OUTAGE_PEP
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.random import ARRIVALS, BATCH, Counter, fill_words
from relay_env.kernels.simd import item
from relay_env.network.actions import BC, MA
from relay_env.network.buffers import PRELOADED, Buffers, place_of, pop, push
from relay_env.network.joint import add_up
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation


@by_address
class SlotState(NamedTuple):
    """The arrays of a batch that the kernels of a slot read and change."""

    table: Array  # the `rows` of the action table
    buffers: Buffers
    sources: Buffers  # it has no queue if the users always have data
    keys: IntArray  # of the random numbers, [the relays' links | the direct links, row, 2]
    valid: Array  # int8 [row, action]
    power: FloatArray  # [row, column]: the mechanisms' factor on energy. It may have no row
    snr: FloatArray  # [row, column]: the factor of `joint_gain`. It may have no row


@inlined
def _movable(state: SlotState, row: int, hop: Any, most: int) -> int:
    """No more groups than the sender has, or than the relay has room for."""
    buffers, sources = state.buffers, state.sources
    if hop.mode == BC:
        return int(min(most, buffers.level[row, hop.buffer]))
    if sources.level.shape[1]:
        most = min(most, sources.level[row, hop.cluster])
    if hop.mode == MA:
        most = min(most, buffers.born.shape[2] - buffers.level[row, hop.buffer])
    return most


@inlined
def _take(state: SlotState, row: int, slot: int, hop: Any) -> tuple[int, int]:
    """Remove the sender's oldest group. Returns the slots of its uplink and of its arrival."""
    buffers, sources = state.buffers, state.sources
    if hop.mode == BC:
        place = pop(buffers, row, hop.buffer)
        return buffers.born[row, hop.buffer, place], buffers.origin[row, hop.buffer, place]
    if sources.level.shape[1]:
        return slot, sources.origin[row, hop.cluster, pop(sources, row, hop.cluster)]
    return slot, slot


@inlined
def move(state: SlotState, row: int, slot: int, hop: Any, most: int, outcome: Any) -> None:
    """Store or deliver up to `most` groups. A hop that moves none is an outage."""
    buffers, delivered = state.buffers, 0
    outcome.groups = _movable(state, row, hop, most)
    outcome.moved, outcome.outage = most > 0, most == 0
    if outcome.outage:
        outcome.link_error, outcome.pep, outcome.rate = OUTAGE_ERROR, OUTAGE_PEP, 0.0
    for group in range(outcome.groups):
        born, origin = _take(state, row, slot, hop)
        if hop.mode == MA:
            place = push(buffers, row, hop.buffer, slot)
            buffers.origin[row, hop.buffer, place] = origin
            if group or len(state.snr):  # only ideal packets come several in a slot
                buffers.error[row, hop.buffer, place] = 0
        elif born != PRELOADED:
            if delivered:
                buffers.further_delays[row, delivered - 1, 0] = slot - born
                buffers.further_delays[row, delivered - 1, 1] = slot - origin
            else:
                outcome.delay, outcome.latency = slot - born, slot - origin
            if origin <= buffers.late_until[row]:
                outcome.late = True
                outcome.late_packets += outcome.packets
            delivered += 1
    outcome.packets *= delivered
    if not delivered:
        outcome.packet_errors = outcome.bit_errors = 0


@inlined
def count_groups(state: SlotState, row: int, outcome: Any) -> None:
    """The groups that wait. Arrivals and drops later in the slot correct these counts."""
    buffers, stored, any_preloaded = state.buffers, 0, False
    _, count, depth = buffers.origin.shape
    for buffer in range(row * count, (row + 1) * count):
        level, oldest = item(buffers.level, buffer), buffer * depth + item(buffers.head, buffer)
        stored += level
        any_preloaded |= (level > 0) & (item(buffers.origin, oldest) == PRELOADED)
    outcome.stored = stored
    for buffer in range(count if any_preloaded else 0):
        for rank in range(buffers.level[row, buffer]):
            if buffers.born[row, buffer, place_of(buffers, row, buffer, rank)] != PRELOADED:
                break
            outcome.preloaded += 1
    for cluster in range(state.sources.level.shape[1]):
        outcome.queued += state.sources.level[row, cluster]


@BriefKernel
def move_groups(
    start: int,
    stop: int,
    state: SlotState,
    slot: int,
    hops: IntArray,
    limits: tuple[Array, IntArray],
    of_hops: Array,
    outcomes: Array,
) -> None:
    """`limits` say whether each hop counts, and the most groups that it then moves.

    They are [row and hop], as `hops` and their records `of_hops` are. `outcomes` are the slots'.
    """
    (counts, most), count = limits, len(hops) // len(outcomes)
    for row in range(start, stop):
        for at in range(row * count, (row + 1) * count):
            if of_hops[at].sent:
                move(state, row, slot, state.table[hops[at]], most[at] * counts[at], of_hops[at])
        if count > 1:
            add_up(of_hops[2 * row], of_hops[2 * row + 1], outcomes[row])
        count_groups(state, row, outcomes[row])


class Sources:
    """The arrivals at the users' `queues`, and what the scheduler sees of them."""

    def __init__(self, queues: Buffers, from_users: IntArray, shows_age: bool) -> None:
        self._queues, self._calls = queues, Launcher(len(queues.level)).calls
        self._words = np.empty(-(-len(from_users) // BATCH) * BATCH, np.uint32)
        self._from_users, self._shows_age = from_users, shows_age

    def arrive(self, episode: Episode, slot: int, means: FloatArray, outcomes: Array) -> None:
        """`means` is [row, cluster]. A group that meets a full queue is lost."""
        counter, self.means = episode.counter(ARRIVALS, slot), means
        self._calls[_arrive](episode.keys, counter, means, self._words, self._queues, outcomes)

    def observe(self, slot: int, valid: Array) -> Observation:
        """Also masks, in `valid`, the actions of clusters that have nothing to send."""
        shape = self._queues.level.shape
        fill, age = np.empty(shape, np.float32), np.empty(shape, np.float32)
        self._calls[_observe](self._queues, slot, self._from_users, fill, age, valid)
        return {"queue": fill, "queue_age": age} if self._shows_age else {"queue": fill}


@BriefKernel
def _arrive(
    start: int,
    stop: int,
    keys: IntArray,
    counter: Counter,
    means: FloatArray,
    words: IntArray,
    queues: Buffers,
    outcomes: Array,
) -> None:
    slot, capacity = counter[1], queues.born.shape[2]
    for row in range(start, stop):
        outcome = outcomes[row]
        fill_words(keys[row], counter, 0, len(words), words)
        for cluster in range(means.shape[1]):
            certain = int(means[row, cluster])
            arrived = certain + (words[cluster] < (means[row, cluster] - certain) * 2.0**32)
            if arrived:
                admitted = min(arrived, capacity - queues.level[row, cluster])
                outcome.arrived += arrived
                outcome.queued += admitted
                outcome.lost += arrived - admitted
                for _ in range(admitted):
                    push(queues, row, cluster, slot)


@BriefKernel
def _observe(
    start: int,
    stop: int,
    queues: Buffers,
    slot: int,
    from_users: IntArray,
    fill: FloatArray,
    age: FloatArray,
    valid: Array,
) -> None:
    for row in range(start, stop):
        for cluster in range(len(from_users)):
            level, head = queues.level[row, cluster], queues.head[row, cluster]
            fill[row, cluster] = level / queues.born.shape[2]
            age[row, cluster] = slot - queues.origin[row, cluster, head] if level else 0
            for way in range(0 if level else from_users.shape[1]):
                valid[row, np.uintp(from_users[cluster, way])] = 0
