"""What a scheduler sees: every link's figures on Ĥ, and the state of the buffers."""

import numpy as np

from relay_env.interface.declaration import UNBOUNDED
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel, Kernel, compiled, inlined, plain
from relay_env.kernels.simd import LANES
from relay_env.kernels.special import survival
from relay_env.link.hop import SIDE, rate, real_form
from relay_env.link.receivers.averaged import mean_errors
from relay_env.link.receivers.interface import all_distances, errors_by_gain, link_error
from relay_env.network.buffers import Buffers
from relay_env.network.constants import HopParameters, KernelParameters, channel_start
from relay_env.support.arrays import FloatArray, IntArray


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


@inlined
def _bc_distances(
    parameters: KernelParameters, bc: HopParameters, seen: FloatArray, out: FloatArray
) -> None:
    for user in range(parameters.users):
        channel = seen[channel_start(parameters, bc.hop.streams, user) :]
        all_distances(bc.search, bc.hop, channel, parameters.clusters * parameters.relays, out)


@inlined
def _distances(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    seen: FloatArray,
    out: FloatArray,
) -> None:
    links = parameters.clusters * parameters.relays
    for at in range(0, 2 * links, LANES):
        simd.store_first(out, at, simd.floats(UNBOUNDED), 2 * links - at)
    all_distances(ma.search, ma.hop, seen, links, out)
    _bc_distances(parameters, bc, seen, out[links:])


@Kernel
def link_distances(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    seen: FloatArray,
    out: FloatArray,
) -> None:
    """Each link's B'. `out` is [row, mode and link]."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        _distances(parameters, ma, bc, seen[row], out[row])


@inlined
def _fetch_next(channels: FloatArray, row: int, stop: int) -> None:
    """A batch outgrows the cache."""
    width = channels.shape[1]
    for at in range(0, width if row + 1 < stop else 0, LANES):
        simd.prefetch(channels, (row + 1) * width + at)


@inlined
def _ages(buffers: Buffers, row: int, slot: int, age: FloatArray, end: int) -> None:
    """Oldest first. What a vector spills, up to the flat index `end`, the next one overwrites."""
    _, count, depth = buffers.origin.shape
    for buffer in range(row * count, (row + 1) * count):
        level, head = simd.item(buffers.level, buffer), simd.item(buffers.head, buffer)
        for at in range(buffer * depth, (buffer + 1) * depth, LANES):
            rank, origin = simd.lane_index() + (at - buffer * depth), simd.words(slot)
            origin = simd.load_where(
                buffers.origin, at + head, rank < min(level, depth - head), origin
            )
            wrapped = rank - (depth - head) < max(level + head - depth, 0)  # lanes have no sign
            origin = simd.load_where(buffers.origin, at + head - depth, wrapped, origin)
            simd.store_first(age, at, simd.from_signed(slot - origin), end - at)


@inlined
def _mask(parameters: KernelParameters, buffers: Buffers, row: int, mask: IntArray) -> None:
    """An MA needs room, and a BC a group."""
    (_, count, depth), links = buffers.origin.shape, parameters.clusters * parameters.relays
    first, width, sending = row * mask.shape[1], mask.shape[1], parameters.sending
    if count == links:  # without a branch on the level, which would be a coin toss
        for at in range(first, first + sending, 2 * links):  # each level
            for link in range(links):
                level = simd.item(buffers.level, row * count + link)
                simd.put(mask, at + link, level < depth)
                simd.put(mask, at + links + link, level > 0)
        for other in range(first + sending, first + width):
            simd.put(mask, other, 1)
        return
    for at in range(first, first + width):
        simd.put(mask, at, 1)
    for buffer in range(count):
        level = simd.item(buffers.level, row * count + buffer)
        if level == depth or level == 0:
            own = first + (0 if level else links) + buffer * parameters.relays
            for blocked in range(own, first + sending, 2 * links):
                for at in range(blocked, blocked + parameters.relays):
                    simd.put(mask, at, 0)


@Kernel
def observe(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    buffers: Buffers,
    slot: int,
    seen: FloatArray,
    distance: FloatArray,
    fill: FloatArray,
    age: FloatArray,
    mask: IntArray,
) -> None:
    """Write the observation's arrays, [row, ...]. Distances are alike at every level."""
    ma, bc = plain(ma), plain(bc)
    links, width = parameters.clusters * parameters.relays, distance.shape[1]
    for row in range(start, stop):
        _fetch_next(seen, row, stop)
        _distances(parameters, ma, bc, seen[row], distance[row])
        for at in range(row * width + 2 * links, row * width + parameters.sending, 2 * links):
            for link in range(2 * links):
                simd.put(distance, at + link, simd.item(distance, row * width + link))
        for other in range(row * width + parameters.sending, (row + 1) * width):
            simd.put(distance, other, 0)
        _ages(buffers, row, slot, age, stop * age.shape[1])
        _mask(parameters, buffers, row, mask)
    for at in range(start * fill.shape[1], stop * fill.shape[1]):
        simd.put(
            fill, at, np.float32(simd.item(buffers.level, at)) / np.float32(buffers.born.shape[2])
        )


@Kernel
def link_errors(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    gains: FloatArray,
    seen: FloatArray,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """The link errors at each of the amplitudes `gains`, if Ĥ were exact. `out` is zeroed.

    A thread uses one row of `scratch`, and only for a gain other than 1.
    """
    ma, bc = plain(ma), plain(bc)
    links = parameters.clusters * parameters.relays
    for row in range(start, stop):
        errors_by_gain(ma.receiver, ma.hop, seen[row], links, gains, scratch[start], out[row])
        for user in range(parameters.users):
            channel = seen[row, channel_start(parameters, bc.hop.streams, user) :]
            errors_by_gain(
                bc.receiver, bc.hop, channel, links, gains, scratch[start], out[row, links:]
            )
        for level in range(len(gains)):
            first = row * out.shape[1] + (2 * level + 1) * links
            for at in range(0, links, LANES):
                total = simd.load_first(out, first + at, links - at)
                simd.store_first(out, first + at, total * (1 / parameters.users), links - at)


@Kernel
def link_mismatched_errors(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    gains: FloatArray,
    true: FloatArray,
    estimate: FloatArray,
    out: FloatArray,
) -> None:
    """Like `link_errors`, for receivers that assume `estimate`."""
    ma, bc = plain(ma), plain(bc)
    links = parameters.clusters * parameters.relays
    matrix, assumed = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, SIDE)
    for row in range(start, stop):
        for level in range(len(gains)):
            gain, own = gains[level], out[row, 2 * links * level :]
            for link in range(links):
                real_form(ma.hop, true[row], link, links, matrix, gain)
                real_form(ma.hop, estimate[row], link, links, assumed, gain)
                own[link] = link_error(ma.receiver, ma.hop, matrix, assumed, False)
                for user in range(parameters.users):
                    at = channel_start(parameters, bc.hop.streams, user) + link
                    real_form(bc.hop, true[row], at, links, matrix, gain)
                    real_form(bc.hop, estimate[row], at, links, assumed, gain)
                    error = link_error(bc.receiver, bc.hop, matrix, assumed, False)
                    own[links + link] += error / parameters.users


@BriefKernel
def survivals(
    start: int, stop: int, errors: FloatArray, counts: FloatArray, out: FloatArray
) -> None:
    """The chance that none of `counts` [action] bits or words is wrong. `out` may be `errors`."""
    width = errors.shape[1]
    for row in range(start, stop):
        for at in range(0, width, LANES):
            error = simd.load_first(errors, row * width + at, width - at)
            chance = survival(error, simd.load_first(counts, at, width - at))
            simd.store_first(out, row * width + at, chance, width - at)


@Kernel
def link_mean_errors(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    mean: FloatArray,
    variance: FloatArray,
    limits: tuple[float, float],
    out: FloatArray,
) -> None:
    """Like `link_errors`, averaged over H ~ CN(mean, variance [mode, padded link]), for ML."""
    ma, bc = plain(ma), plain(bc)
    links = parameters.clusters * parameters.relays
    for row in range(start, stop):
        mean_errors(ma.search, ma.hop, mean[row], links, variance[0], limits, 1.0, out[row])
        for user in range(parameters.users):
            channel, share = (
                mean[row, channel_start(parameters, bc.hop.streams, user) :],
                1 / parameters.users,
            )
            mean_errors(
                bc.search, bc.hop, channel, links, variance[1], limits, share, out[row, links:]
            )


@Kernel
def link_rates(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    gains: FloatArray,
    seen: FloatArray,
    weakest: bool,
    out: FloatArray,
) -> None:
    """Each link's rate if Ĥ were exact: in BC the users' sum, or the `weakest` user's."""
    ma, bc = plain(ma), plain(bc)
    links = parameters.clusters * parameters.relays
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for row in range(start, stop):
        for level in range(len(gains)):
            gain, first = gains[level], 2 * links * level
            for link in range(links):
                real_form(ma.hop, seen[row], link, links, matrix, gain)
                out[row, first + link] = rate(ma.hop, matrix)
                total, least = 0.0, np.inf
                for user in range(parameters.users):
                    at = channel_start(parameters, bc.hop.streams, user) + link
                    real_form(bc.hop, seen[row], at, links, matrix, gain)
                    own = rate(bc.hop, matrix) / parameters.span
                    total, least = total + own, min(least, own)
                out[row, first + links + link] = least if weakest else total


@Kernel
def link_csi(
    start: int, stop: int, links: int, seen: FloatArray, csi_ma: FloatArray, csi_bc: FloatArray
) -> None:
    """The estimates with the links first, as the observation has them."""
    for row in range(start, stop):
        _transpose(seen[row], links, csi_ma[row])
        _transpose(seen[row, csi_ma.shape[1] :], links, csi_bc[row])
