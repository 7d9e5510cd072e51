"""What a slot does to the queues and to the reward, once the hop has been sent."""

from typing import Any

from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.simd import item
from relay_env.network.buffers import PRELOADED, Buffers, place_of, pop, push
from relay_env.network.constants import DIRECT, MA, OUTAGE_ERROR, OUTAGE_PEP, KernelParameters
from relay_env.support.arrays import Array, IntArray


@inlined
def buffer_of(parameters: KernelParameters, outcome: Any) -> int:
    link = outcome.cluster * parameters.relays + outcome.relay
    return int(link if parameters.buffer_per_link else outcome.cluster)


@inlined
def move(
    parameters: KernelParameters, buffers: Buffers, row: int, slot: int, most: int, outcome: Any
) -> None:
    """Store or deliver up to `most` groups. A hop that moves none is an outage."""
    if outcome.invalid_action or outcome.idle:
        return
    buffer = buffer_of(parameters, outcome)
    level, depth = buffers.level[row, buffer], buffers.born.shape[2]
    outcome.groups = min(most, depth - level if outcome.mode == MA else level)
    outcome.moved, outcome.outage = most > 0, most == 0
    delivered = 0
    if outcome.outage:
        outcome.link_error, outcome.pep, outcome.rate = OUTAGE_ERROR, OUTAGE_PEP, 0.0
    elif outcome.mode == MA:
        push(buffers, row, buffer, slot)
        for _ in range(1, outcome.groups):  # these are ideal packets
            buffers.error[row, buffer, push(buffers, row, buffer, slot)] = 0
    else:
        delivered = _deliver(buffers, row, buffer, slot, outcome)
    outcome.packets *= delivered
    if not delivered:
        outcome.packet_errors = outcome.bit_errors = 0


@inlined
def _deliver(buffers: Buffers, row: int, buffer: int, slot: int, outcome: Any) -> int:
    """Take the groups out. Returns how many of them count, which preloaded ones do not."""
    delivered = 0
    for _ in range(outcome.groups):
        place = pop(buffers, row, buffer)
        born, origin = buffers.born[row, buffer, place], buffers.origin[row, buffer, place]
        if born == PRELOADED:
            continue
        if delivered:
            buffers.further_delays[row, delivered - 1, 0] = slot - born
            buffers.further_delays[row, delivered - 1, 1] = slot - origin
        else:
            outcome.delay, outcome.latency = slot - born, slot - origin
        if origin <= buffers.late_until[row]:
            outcome.late = True
            outcome.late_packets += outcome.packets
        delivered += 1
    return delivered


@inlined
def finish_slot(parameters: KernelParameters, buffers: Buffers, row: int, outcome: Any) -> None:
    """Count the groups held, and charge for them. A masked action pays for one more."""
    (_, count, depth), stored, any_preloaded = buffers.origin.shape, 0, False
    for buffer in range(row * count, (row + 1) * count):
        level, oldest = item(buffers.level, buffer), buffer * depth + item(buffers.head, buffer)
        stored += level
        any_preloaded |= (level > 0) & (item(buffers.origin, oldest) == PRELOADED)
    outcome.stored += stored
    for buffer in range(count if any_preloaded else 0):
        for rank in range(buffers.level[row, buffer]):
            if buffers.born[row, buffer, place_of(buffers, row, buffer, rank)] != PRELOADED:
                break
            outcome.preloaded += 1
    outcome.penalty += parameters.delay_weight * (outcome.stored + outcome.invalid_action)
    outcome.penalty += parameters.masked_cost * outcome.invalid_action
    if parameters.holding_cost:  # the per-hop reward repays the groups that were delivered
        delivered = 0 if outcome.mode == MA else outcome.groups
        outcome.penalty += parameters.holding_cost * (outcome.queued + outcome.stored + delivered)


@inlined
def _move_from_source(
    parameters: KernelParameters,
    buffers: Buffers,
    sources: Buffers,
    row: int,
    slot: int,
    most: int,
    outcome: Any,
) -> None:
    """A multiple-access hop takes its groups from the cluster's queue, and they keep their age."""
    buffer, cluster = buffer_of(parameters, outcome), outcome.cluster
    first = buffers.level[row, buffer]
    move(parameters, buffers, row, slot, min(most, sources.level[row, cluster]), outcome)
    for rank in range(first, first + outcome.groups):
        origin = sources.origin[row, cluster, pop(sources, row, cluster)]
        buffers.origin[row, buffer, place_of(buffers, row, buffer, rank)] = origin


@inlined
def _move_directly(
    buffers: Buffers, sources: Buffers, row: int, slot: int, counts: bool, outcome: Any
) -> None:
    """A direct hop delivers one group in the slot in which it is sent."""
    if outcome.invalid_action:
        return
    outcome.groups, outcome.moved, outcome.outage = counts, counts, not counts
    if not counts:
        outcome.link_error, outcome.pep, outcome.rate = OUTAGE_ERROR, OUTAGE_PEP, 0.0
        outcome.packets = outcome.packet_errors = outcome.bit_errors = 0
    elif sources.level.shape[1]:
        origin = sources.origin[row, outcome.cluster, pop(sources, row, outcome.cluster)]
        outcome.latency, outcome.late = slot - origin, origin <= buffers.late_until[row]
        outcome.late_packets = outcome.packets if outcome.late else 0


@BriefKernel
def move_rows(
    start: int,
    stop: int,
    parameters: KernelParameters,
    buffers: Buffers,
    sources: Buffers,
    slot: int,
    counts: Array,
    most: IntArray,
    outcomes: Array,
) -> None:
    """A hop that `counts` moves up to `most` groups. `sources` may have no queue."""
    for row in range(start, stop):
        outcome, groups = outcomes[row], most[row] if counts[row] else 0
        if outcome.mode == DIRECT:
            _move_directly(buffers, sources, row, slot, groups > 0, outcome)
        elif sources.level.shape[1] and outcome.mode == MA:
            _move_from_source(parameters, buffers, sources, row, slot, groups, outcome)
        else:
            move(parameters, buffers, row, slot, groups, outcome)
        if parameters.finishes:
            finish_slot(parameters, buffers, row, outcome)


@BriefKernel
def finish_rows(
    start: int,
    stop: int,
    parameters: KernelParameters,
    buffers: Buffers,
    sources: Buffers,
    outcomes: Array,
) -> None:
    for row in range(start, stop):
        for groups in sources.level[row]:
            outcomes[row].queued += groups
        finish_slot(parameters, buffers, row, outcomes[row])
