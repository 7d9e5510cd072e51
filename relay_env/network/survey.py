"""What a scheduler sees: every link's figures on Ĥ, and the state of the buffers."""

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, compiled, inlined
from relay_env.kernels.simd import LANES
from relay_env.link.hop import SIDE, rate, real_form
from relay_env.link.receivers.interface import all_distances, all_errors
from relay_env.network.buffers import Buffers, place_of
from relay_env.network.constants import Network, Phase, channel_start
from relay_env.support.arrays import FloatArray, IntArray

LARGEST = 1e15  # the bound of the observation space, where the model has none


@inlined
def _shuffle(source: FloatArray, at: int, stride: int, out: FloatArray) -> None:
    """A perfect shuffle of sixteen vectors. Four of them transpose a tile."""
    for pair in range(LANES // 2):
        first = simd.load(source, at + pair * stride)
        second = simd.load(source, at + (pair + LANES // 2) * stride)
        simd.store(out, 2 * pair * LANES, simd.interleave_low(first, second))
        simd.store(out, (2 * pair + 1) * LANES, simd.interleave_high(first, second))


@compiled
def _transpose(channel: FloatArray, links: int, out: FloatArray) -> None:
    """[entry, link] to [link, entry]: in tiles of 16 by 16, and one by one for what is left."""
    entries = out.size // links
    tiled = entries // LANES * LANES
    tile, other = simd.stack(np.float32, LANES, LANES), simd.stack(np.float32, LANES, LANES)
    for first in range(0, links, LANES):
        for entry in range(0, tiled, LANES):
            _shuffle(channel, entry * links + first, links, other)
            _shuffle(other, 0, LANES, tile)
            _shuffle(tile, 0, LANES, other)
            _shuffle(other, 0, LANES, tile)
            for lane in range(min(LANES, links - first)):
                simd.store(out, (first + lane) * entries + entry, simd.load(tile, lane * LANES))
    for entry in range(tiled, entries):
        for link in range(links):
            out[np.uintp(link * entries + entry)] = simd.item(channel, entry * links + link)


@Kernel
def observe(
    start: int,
    stop: int,
    network: Network,
    ma: Phase,
    bc: Phase,
    buffers: Buffers,
    slot: int,
    seen: FloatArray,
    distance: FloatArray,
    fill: FloatArray,
    age: FloatArray,
    mask: IntArray,
    csi_ma: FloatArray,
    csi_bc: FloatArray,
) -> None:
    """Write the observation's arrays, [row, ...]. The two CSI arrays may have no columns."""
    links, depth = network.clusters * network.relays, buffers.born.shape[2]
    reach = 1 if network.buffer_per_link else network.relays
    for row in range(start, stop):
        for action in range(2 * links):
            distance[row, action] = LARGEST
        for action in range(2 * links):
            mask[row, action] = 1
        all_distances(ma.search, ma.hop, seen[row], links, distance[row])
        for user in range(2):
            channel = seen[row, channel_start(network, bc.hop.streams, user) :]
            all_distances(bc.search, bc.hop, channel, links, distance[row, links:])
        for buffer in range(buffers.level.shape[1]):
            level = buffers.level[row, buffer]
            fill[row, buffer] = level / depth
            for rank in range(depth):
                born = buffers.born[row, buffer, place_of(buffers, row, buffer, rank)]
                age[row, np.uintp(buffer * depth + rank)] = slot - born if rank < level else 0
            if level == depth or level == 0:
                blocked = (0 if level else links) + buffer * reach
                for action in range(blocked, blocked + reach):
                    mask[row, np.uintp(action)] = 0
        if csi_ma.shape[1]:
            _transpose(seen[row], links, csi_ma[row])
            _transpose(seen[row, channel_start(network, bc.hop.streams, 0) :], links, csi_bc[row])


@Kernel
def survey_errors(
    start: int, stop: int, network: Network, ma: Phase, bc: Phase, seen: FloatArray, out: FloatArray
) -> None:
    """Each action's link error if Ĥ were exact. `out` is [row, action], zeroed."""
    links = network.clusters * network.relays
    for row in range(start, stop):
        all_errors(ma.receiver, ma.hop, seen[row], links, out[row])
        for user in range(2):
            channel = seen[row, channel_start(network, bc.hop.streams, user) :]
            all_errors(bc.receiver, bc.hop, channel, links, out[row, links:])
        for link in range(links):
            out[row, np.uintp(links + link)] *= np.float32(0.5)


@Kernel
def survey_rates(
    start: int, stop: int, network: Network, ma: Phase, bc: Phase, seen: FloatArray, out: FloatArray
) -> None:
    """Each action's rate if Ĥ were exact. `out` is [row, action], zeroed."""
    links = network.clusters * network.relays
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for row in range(start, stop):
        for link in range(links):
            real_form(ma.hop, seen[row], link, links, matrix)
            out[row, link] = rate(ma.hop, matrix)
            for user in range(2):
                at = channel_start(network, bc.hop.streams, user) + link
                real_form(bc.hop, seen[row], at, links, matrix)
                out[row, links + link] += rate(bc.hop, matrix)
