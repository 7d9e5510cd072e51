"""What a slot does to the buffers, once the hop has been sent."""

from typing import Any

from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.simd import item
from relay_env.network.buffers import PRELOADED, Buffers, place_of, pop, push
from relay_env.network.constants import MA, OUTAGE_ERROR, OUTAGE_PEP, Network
from relay_env.support.arrays import Array


@inlined
def buffer_of(network: Network, outcome: Any) -> int:
    link = outcome.cluster * network.relays + outcome.relay
    return int(link if network.buffer_per_link else outcome.cluster)


@inlined
def move(
    network: Network, buffers: Buffers, row: int, slot: int, counts: bool, outcome: Any
) -> None:
    """A hop that counts stores a group or delivers one. Another is an outage."""
    if outcome.invalid_action or outcome.idle:
        return
    outcome.moved, outcome.outage = counts, not counts
    buffer, own = buffer_of(network, outcome), False
    if not counts:
        outcome.link_error, outcome.pep, outcome.rate = OUTAGE_ERROR, OUTAGE_PEP, 0.0
    elif outcome.mode == MA:
        push(buffers, row, buffer, slot)
    else:
        place = pop(buffers, row, buffer)
        own = buffers.born[row, buffer, place] != PRELOADED
        outcome.delay = own * (slot - buffers.born[row, buffer, place])
        outcome.latency = own * (slot - buffers.origin[row, buffer, place])
    if not own:
        outcome.packets = outcome.packet_errors = outcome.bit_errors = 0


@inlined
def close(network: Network, buffers: Buffers, row: int, outcome: Any) -> None:
    """Count the groups held. A masked action pays the most that a valid one could, and more."""
    if not network.closes:
        return
    (_, count, depth), stored, any_preloaded = buffers.origin.shape, 0, False
    for buffer in range(row * count, (row + 1) * count):
        level, oldest = item(buffers.level, buffer), buffer * depth + item(buffers.head, buffer)
        stored += level
        any_preloaded |= (level > 0) & (item(buffers.origin, oldest) == PRELOADED)
    outcome.stored += stored
    for buffer in range(count * any_preloaded):
        for rank in range(buffers.level[row, buffer]):
            if buffers.born[row, buffer, place_of(buffers, row, buffer, rank)] != PRELOADED:
                break
            outcome.preloaded += 1
    outcome.penalty += network.delay_weight * (outcome.stored + outcome.invalid_action)
    outcome.penalty += network.idle_cost * outcome.invalid_action


@BriefKernel
def move_rows(
    start: int,
    stop: int,
    network: Network,
    buffers: Buffers,
    slot: int,
    counts: Array,
    and_close: bool,
    outcomes: Array,
) -> None:
    for row in range(start, stop):
        move(network, buffers, row, slot, counts[row], outcomes[row])
        if and_close:
            close(network, buffers, row, outcomes[row])


@BriefKernel
def close_rows(start: int, stop: int, network: Network, buffers: Buffers, outcomes: Array) -> None:
    for row in range(start, stop):
        close(network, buffers, row, outcomes[row])
