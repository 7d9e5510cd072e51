"""First-in first-out queues, as rings of groups: the relays' buffers, and any source queues."""

from typing import NamedTuple

import numpy as np

from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.support.arrays import Array, FloatArray, IntArray

PRELOADED = -1  # the slot of birth of a group that the episode starts with
NONE_LATE = PRELOADED - 1
SENT, STORED = 0, 1
_LAUNCH = Launcher(1)


@by_address
class Buffers(NamedTuple):
    level: IntArray  # [row, buffer]: groups held
    head: IntArray  # [row, buffer]: the oldest group's place
    born: IntArray  # [row, buffer, place]: the slot of its MA
    error: FloatArray  # [row, buffer, place]: the link error of its MA, judged on Ĥ
    words: IntArray  # [row, buffer, place, SENT by the users | STORED by the relay, symbol]
    origin: IntArray  # [row, buffer, place]: the slot that its age counts from
    late_until: IntArray  # [row]: a group is late if its origin is this slot or an earlier one
    # [row, group, delay | latency]: of the groups that the last slot delivered after its first
    further_delays: IntArray


def allocate(rows: int, buffers: int, depth: int, symbols: int = 0) -> Buffers:
    """Empty buffers. `symbols` must be a whole number of SIMD vectors."""
    return Buffers(
        level=np.zeros((rows, buffers), np.int64),
        head=np.zeros((rows, buffers), np.int64),
        born=np.zeros((rows, buffers, depth), np.int64),
        error=np.zeros((rows, buffers, depth), np.float32),
        words=np.zeros((rows, buffers, depth, 2, symbols), np.uint32),
        origin=np.zeros((rows, buffers, depth), np.int32),
        late_until=np.full(rows, NONE_LATE, np.int64),
        further_delays=np.zeros((rows, depth - 1, 2), np.int32),
    )


def restart(buffers: Buffers, groups: int) -> None:
    """Leave `groups` preloaded groups in every buffer."""
    buffers.level.fill(groups)
    buffers.head.fill(0)
    buffers.born.fill(PRELOADED)
    buffers.origin.fill(PRELOADED)
    buffers.words[:, :, :groups] = 0
    buffers.error.fill(1)  # a preloaded group earns no goodput
    buffers.late_until.fill(NONE_LATE)


def held(buffers: Buffers) -> Array:
    """[row, buffer, place]: whether a group lies there."""
    depth = buffers.born.shape[2]
    return np.asarray(
        (np.arange(depth) - buffers.head[..., None]) % depth < buffers.level[..., None]
    )


@inlined
def place_of(buffers: Buffers, row: int, buffer: int, rank: int) -> int:
    """Where the group lies that has `rank` older ones before it."""
    place, depth = buffers.head[row, buffer] + rank, buffers.born.shape[2]
    return int(place - depth if place >= depth else place)


@inlined
def push(buffers: Buffers, row: int, buffer: int, slot: int) -> int:
    """Add a group to a buffer with room, and return its place."""
    place = place_of(buffers, row, buffer, buffers.level[row, buffer])
    buffers.born[row, buffer, place] = buffers.origin[row, buffer, place] = slot
    buffers.level[row, buffer] += 1
    return place


@inlined
def pop(buffers: Buffers, row: int, buffer: int) -> int:
    """Take the oldest group from a buffer that has one, and return its place."""
    place = buffers.head[row, buffer]
    buffers.head[row, buffer] = place_of(buffers, row, buffer, 1)
    buffers.level[row, buffer] -= 1
    return int(place)


def intact(buffers: Buffers, packet_bits: int, ranks: int) -> FloatArray:
    """[row, buffer and rank]: the probability that a packet of that group is right and on time."""
    rows, count = buffers.level.shape
    _LAUNCH.calls[_intact](buffers, packet_bits, ranks, out := np.empty((rows, count * ranks)))
    return out


@BriefKernel
def _intact(
    _start: int, _stop: int, buffers: Buffers, packet_bits: int, ranks: int, out: FloatArray
) -> None:
    for row in range(len(out)):
        for buffer in range(buffers.level.shape[1]):
            for rank in range(ranks):
                right = 0.0
                if rank < buffers.level[row, buffer]:
                    place = place_of(buffers, row, buffer, rank)
                    if buffers.origin[row, buffer, place] > buffers.late_until[row]:
                        right = 1.0 - buffers.error[row, buffer, place]
                out[row, buffer * ranks + rank] = (
                    right**packet_bits if right * (1 - right) else right
                )
