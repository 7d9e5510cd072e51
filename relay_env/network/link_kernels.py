"""What a scheduler sees: every link's metrics on Ĥ, and the state of the buffers.

Each kernel visits the links band by band. A relay's hops take `bc`, and the users' hops `ma`.
"""

import math
from typing import Any

import numpy as np

from relay_env.interface.declaration import UNBOUNDED
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel, Kernel, compiled, inlined, plain
from relay_env.kernels.simd import LANES
from relay_env.kernels.special import survival
from relay_env.link.hop import SIDE, rate, real_form
from relay_env.link.receivers.averaged import mean_errors
from relay_env.link.receivers.interface import all_distances, errors_by_gain, link_error
from relay_env.network.actions import BC, MA
from relay_env.network.buffers import Buffers
from relay_env.network.hop import HopParameters, KernelParameters
from relay_env.support.arrays import Array, FloatArray, IntArray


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
def _start(band: Any, receiver: int) -> int:
    """Where that receiver's entries begin in a row of channels."""
    return int(band.start + receiver * band.size)


@inlined
def _distances(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    seen: FloatArray,
    out: FloatArray,
) -> None:
    """Each single action's B', which is alike at every level."""
    for mode in range(len(parameters.bands)):
        band = parameters.bands[mode]
        first, links = out[band.first_action :], band.links
        for at in range(0, links, LANES):
            simd.store_first(first, at, simd.floats(UNBOUNDED), links - at)
        for receiver in range(band.receivers):
            h = seen[_start(band, receiver) :]
            if mode == BC:
                all_distances(bc.search, bc.hop, h, links, first)
            else:
                all_distances(ma.search, ma.hop, h, links, first)
        for level in range(1, parameters.levels):
            for link in range(links):
                simd.put(first, level * band.stride + link, simd.item(first, link))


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
    """B' as [row, single action]."""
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
def _mask(ways: IntArray, buffers: Buffers, row: int, mask: IntArray) -> None:
    """An MA needs room, and a BC a group. Every other action is valid."""
    (_, count, depth), first = buffers.origin.shape, row * mask.shape[1]
    for at in range(first, first + mask.shape[1]):
        simd.put(mask, at, 1)
    for buffer in range(count):
        level = simd.item(buffers.level, row * count + buffer)
        if ways.shape[2] == 1 or not 0 < level < depth:  # one way is not worth a coin toss
            for way in range(ways.shape[2]):
                simd.put(mask, first + ways[MA, buffer, way], level < depth)
                simd.put(mask, first + ways[BC, buffer, way], level > 0)


@Kernel
def observe(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    ways: IntArray,
    buffers: Buffers,
    slot: int,
    seen: FloatArray,
    distance: FloatArray,
    fill: FloatArray,
    age: FloatArray,
    mask: IntArray,
) -> None:
    """Write the observation's arrays, [row, ...]."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        _fetch_next(seen, row, stop)
        distance[row, -1] = 0  # that of any idle action
        _distances(parameters, ma, bc, seen[row], distance[row])
        _ages(buffers, row, slot, age, stop * age.shape[1])
        _mask(ways, buffers, row, mask)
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
    first_level: int,
    gains: FloatArray,
    seen: FloatArray,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """The errors if Ĥ were exact, at the levels from `first_level` on, of amplitudes `gains`.

    `out` is zeroed there. A thread uses one row of `scratch`, and only for a gain other than 1.
    """
    ma, bc, spare = plain(ma), plain(bc), scratch[start]
    for row in range(start, stop):
        for mode in range(len(parameters.bands)):
            band = parameters.bands[mode]
            links, stride = band.links, band.stride
            errors = out[row, band.first_action + first_level * stride :]
            for receiver in range(band.receivers):
                h = seen[row, _start(band, receiver) :]
                if mode == BC:
                    errors_by_gain(bc.receiver, bc.hop, h, links, gains, stride, spare, errors)
                else:
                    errors_by_gain(ma.receiver, ma.hop, h, links, gains, stride, spare, errors)
            for level in range(len(gains) if band.receivers > 1 else 0):
                for at in range(0, links, LANES):
                    mean = simd.load_first(errors, level * stride + at, links - at)
                    mean *= 1 / band.receivers
                    simd.store_first(errors, level * stride + at, mean, links - at)


@inlined
def _mismatched_error(
    side: HopParameters, true: FloatArray, estimate: FloatArray, link: int, links: int, gain: float
) -> float:
    matrix, assumed = simd.stack(np.float32, SIDE, SIDE), simd.stack(np.float32, SIDE, SIDE)
    real_form(side.hop, true, link, links, matrix, gain)
    real_form(side.hop, estimate, link, links, assumed, gain)
    return link_error(side.receiver, side.hop, matrix, assumed, False)


@Kernel
def link_mismatched_errors(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    first_level: int,
    gains: FloatArray,
    true: FloatArray,
    estimate: FloatArray,
    out: FloatArray,
) -> None:
    """The errors of receivers that assume `estimate`, at the levels that `link_errors` takes."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        for mode in range(len(parameters.bands)):
            band = parameters.bands[mode]
            for receiver in range(band.receivers):
                h = true[row, _start(band, receiver) :]
                assumed = estimate[row, _start(band, receiver) :]
                for level, gain in enumerate(gains):
                    errors = out[row, band.first_action + (first_level + level) * band.stride :]
                    for link in range(band.links):
                        if mode == BC:
                            error = _mismatched_error(bc, h, assumed, link, band.links, gain)
                        else:
                            error = _mismatched_error(ma, h, assumed, link, band.links, gain)
                        errors[link] += error / band.receivers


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
    level: int,
    mean: FloatArray,
    variance: FloatArray,
    limits: tuple[float, float],
    out: FloatArray,
) -> None:
    """ML's errors at one level, averaged over H ~ CN(mean, variance [padded link])."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        for mode in range(len(parameters.bands)):
            band = parameters.bands[mode]
            spread, share = variance[band.first_link :], 1 / band.receivers
            errors = out[row, band.first_action + level * band.stride :]
            for receiver in range(band.receivers):
                h = mean[row, _start(band, receiver) :]
                if mode == BC:
                    mean_errors(bc.search, bc.hop, h, band.links, spread, limits, share, errors)
                else:
                    mean_errors(ma.search, ma.hop, h, band.links, spread, limits, share, errors)


@inlined
def _rate(
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    seen: FloatArray,
    mode: int,
    link: int,
    gain: float,
    weakest: bool,
) -> float:
    """That of a link of one mode if Ĥ were exact: in BC the users' sum, or the `weakest` user's."""
    band, matrix = parameters.bands[mode], simd.stack(np.float32, SIDE, SIDE)
    total, least = 0.0, np.inf
    for at in range(band.start + link, band.start + band.receivers * band.size, band.size):
        if mode == BC:
            real_form(bc.hop, seen, at, band.links, matrix, gain)
            found = rate(bc.hop, matrix) / parameters.span
        else:
            real_form(ma.hop, seen, at, band.links, matrix, gain)
            found = rate(ma.hop, matrix)
        total, least = total + found, min(least, found)
    return least if weakest else total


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
    """The rate of each single action, whose level has the amplitude `gains` [level]."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        for mode in range(len(parameters.bands)):
            band = parameters.bands[mode]
            for level, gain in enumerate(gains):
                rates = out[row, band.first_action + level * band.stride :]
                for link in range(band.links):
                    rates[link] = _rate(parameters, ma, bc, seen[row], mode, link, gain, weakest)


@Kernel
def joint_rates(
    start: int,
    stop: int,
    parameters: KernelParameters,
    ma: HopParameters,
    bc: HopParameters,
    table: Array,
    single: int,
    snr: FloatArray,
    seen: FloatArray,
    weakest: bool,
    out: FloatArray,
) -> None:
    """After `link_rates`: the rates of the joint actions' hops, whose SNR has the factor `snr`."""
    ma, bc = plain(ma), plain(bc)
    for row in range(start, stop):
        for at in range(single, out.shape[1]):
            hop = table[at]
            out[row, at] = out[row, hop.link]
            if snr[row, at] != 1:
                link = hop.link - parameters.bands[hop.mode].first_link
                gain = math.sqrt(hop.energy * snr[row, at])
                out[row, at] = _rate(parameters, ma, bc, seen[row], hop.mode, link, gain, weakest)


@Kernel
def link_csi(
    start: int, stop: int, bands: Array, seen: FloatArray, out: tuple[FloatArray, ...]
) -> None:
    """Each mode's estimates with the links first, as the observation has them."""
    for row in range(start, stop):
        for mode in range(len(out)):
            _transpose(seen[row, bands[mode].start :], bands[mode].links, out[mode][row])
