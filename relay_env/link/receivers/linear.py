"""Zero forcing, unbiased MMSE, and MMSE with ordered successive cancellation.

The link error takes what interference is left after the filter as Gaussian, and the streams' errors
as independent. For zero forcing on a BC link with an exact estimate, it is the exact error rate.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, implements, inlined
from relay_env.kernels.simd import LANES, fma
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, Hop, entry, level, nearest_bits
from relay_env.link.receivers import interface
from relay_env.support.arrays import ComplexArray, FloatArray, IntArray


class Linear(NamedTuple):
    ridge: float  # noise power over symbol power, in levels; 0 for zero forcing
    cancel: bool


def zero_forcing(hop: Hop) -> Linear:
    return Linear(0.0, False)


def mmse(hop: Hop) -> Linear:
    return Linear(hop.scale**2 / hop.energy, False)


def mmse_sic(hop: Hop) -> Linear:
    return mmse(hop)._replace(cancel=True)


@inlined
def _response(hop: Hop, weights: ComplexArray, matrix: FloatArray, stream: int) -> complex:
    """What a filter passes of one stream."""
    total = 0j
    for antenna in range(hop.streams):
        total += weights[antenna] * entry(hop, matrix, antenna, stream)
    return total


@compiled
def _invert_gram(hop: Hop, matrix: FloatArray, ridge: float, out: ComplexArray) -> None:
    """(GᴴG + ridge·I)⁻¹ by Gauss–Jordan elimination. A floor on the pivots keeps it finite."""
    floor = 1e-60
    for i in range(hop.streams):
        for j in range(hop.streams):
            out[i, j] = ridge if i == j else 0.0
            for antenna in range(hop.streams):
                left = entry(hop, matrix, antenna, i).conjugate()
                out[i, j] += left * entry(hop, matrix, antenna, j)
        floor = max(floor, 1e-14 * out[i, i].real)
    for i in range(hop.streams):
        inverse = 1 / max(out[i, i].real, floor)
        out[i, i] = 1
        for k in range(hop.streams):
            out[i, k] *= inverse
        for j in range(hop.streams):
            if j != i:
                factor, out[j, i] = out[j, i], 0
                for k in range(hop.streams):
                    out[j, k] -= factor * out[i, k]


@compiled
def _design(
    receiver: Linear, hop: Hop, estimate: FloatArray, filters: ComplexArray, order: IntArray
) -> None:
    """One unbiased filter per stage, and each stage's stream: the one with the least error left."""
    inverse = simd.stack(np.complex128, 8, 8)
    _invert_gram(hop, estimate, receiver.ridge, inverse)
    for stage in range(hop.streams):
        order[stage] = stage
    for stage in range(hop.streams):
        for later in range(stage + 1, hop.streams):
            if inverse[order[later], order[later]].real < inverse[order[stage], order[stage]].real:
                order[stage], order[later] = order[later], order[stage]
        stream = order[stage]
        for antenna in range(hop.streams):
            filters[stage, antenna] = 0
            for place in range(stage if receiver.cancel else 0, hop.streams):
                column = entry(hop, estimate, antenna, order[place]).conjugate()
                filters[stage, antenna] += inverse[stream, order[place]] * column
        gain = _response(hop, filters[stage], estimate, stream).real
        for antenna in range(hop.streams):
            filters[stage, antenna] *= 1 / max(gain, 1e-20)
        if receiver.cancel:  # the inverse without this stream is a Schur complement
            for i in order[stage + 1 : hop.streams]:
                factor = inverse[i, stream] * (1 / max(inverse[stream, stream].real, 1e-60))
                for j in order[stage + 1 : hop.streams]:
                    inverse[i, j] -= factor * inverse[stream, j]


@implements(interface.detect, Linear)
def _detect(
    receiver: Linear,
    hop: Hop,
    estimate: FloatArray,
    received: FloatArray,
    count: int,
    out: IntArray,
) -> None:
    filters, order = simd.stack(np.complex128, 8, 8), simd.stack(np.int64, 1, 8)[0]
    _design(receiver, hop, estimate, filters, order)
    for at in range(0, count, LANES):
        word = simd.words(0)
        for stage in range(hop.streams):
            for part in range(hop.parts):
                turn = -1j if part else 1 + 0j  # Im z = Re(−j·z)
                value = simd.floats(0)
                for antenna in range(hop.streams):
                    weight = turn * filters[stage, antenna]
                    value = fma(simd.load(received, 2 * antenna * BLOCK + at), weight.real, value)
                    value -= simd.load(received, (2 * antenna + 1) * BLOCK + at) * weight.imag
                for earlier in order[: stage if receiver.cancel else 0]:
                    leak = turn * _response(hop, filters[stage], estimate, earlier)
                    value -= level(hop, word, earlier * hop.parts) * leak.real
                    if hop.parts == 2:
                        value += level(hop, word, 2 * earlier + 1) * leak.imag
                word |= nearest_bits(hop, value, order[stage] * hop.parts + part)
        simd.store(out, at, word)


@compiled
def _bit_error(hop: Hop, gain: float, variance: float) -> float:
    """The bit error rate of one real dimension that arrives as gain·level plus Gaussian noise."""
    unit = 1 / math.sqrt(variance + 1e-60)
    if hop.depth == 1:
        return q_function(gain * unit)
    sign = q_function(gain * unit) + q_function(3 * gain * unit)
    inner = q_function((2 - gain) * unit) + q_function((2 + gain) * unit)
    outer = q_function((3 * gain - 2) * unit) - q_function((3 * gain + 2) * unit)
    return (sign + inner + outer) / 4


@inlined
def _leaked(hop: Hop, leak: complex) -> float:
    """The power that unit levels on a stream put into one real dimension of another."""
    return leak.real**2 + (hop.parts - 1) * leak.imag**2


@implements(interface.link_error, Linear)
def _link_error(
    receiver: Linear, hop: Hop, matrix: FloatArray, estimate: FloatArray, exact: bool
) -> float:
    filters, order = simd.stack(np.complex128, 8, 8), simd.stack(np.int64, 1, 8)[0]
    errors = simd.stack(np.float64, 1, 8)[0]
    _design(receiver, hop, estimate, filters, order)
    power = (4**hop.depth - 1) / 3
    for stage in range(hop.streams):
        own = _response(hop, filters[stage], matrix, order[stage])
        variance = power * (hop.parts - 1) * own.imag**2
        for other in range(hop.streams):
            variance += (filters[stage, other].real ** 2 + filters[stage, other].imag ** 2) / 2
            leak = _response(hop, filters[stage], matrix, order[other])
            if receiver.cancel and other < stage:
                leak -= _response(hop, filters[stage], estimate, order[other])
            if other != stage:
                variance += power * _leaked(hop, leak)
        error = clean = _bit_error(hop, own.real, variance)
        for earlier in order[: stage if receiver.cancel else 0]:
            # A wrong decision leaves a step of two levels in one of the stream's dimensions.
            step = 4 * _leaked(hop, _response(hop, filters[stage], estimate, earlier)) / hop.parts
            chance = min(errors[earlier] * hop.parts * hop.depth, 1.0)
            error += chance * (_bit_error(hop, own.real, variance + step) - clean)
        errors[order[stage]] = min(error, 0.5)
    total, half = 0.0, hop.streams // 2 if hop.xor else hop.streams
    for stream in range(half):
        partner = errors[half + stream] if hop.xor else 0.0
        total += errors[stream] + partner - 2 * errors[stream] * partner
    return total / half
