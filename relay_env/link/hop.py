"""One hop's signal model, y = g·H·x + n, in real form."""

import math
from typing import NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import inlined, keeps_constants
from relay_env.kernels.simd import LANES, Lanes, item, put
from relay_env.support.arrays import FloatArray, IntArray

SIDE = 16  # real rows and real dimensions of the largest matrix
BLOCK = 128  # symbols sent at a time


@keeps_constants
class Hop(NamedTuple):
    """The shape and scale of a square MIMO link."""

    streams: int  # also the number of receive antennas
    parts: int  # real dimensions per symbol: 1 for BPSK, else 2
    depth: int  # bits per real dimension
    scale: float  # g times the amplitude of the level ±1
    energy: float  # g²
    xor: bool  # whether only the XOR of the two halves of a word matters


@inlined
def word_bits(hop: Hop) -> int:
    return hop.streams * hop.parts * hop.depth


@inlined
def real_form(
    hop: Hop, channel: FloatArray, at: int, stride: int, matrix: FloatArray, gain: float = 1.0
) -> None:
    """Gather the link whose entries lie at `at`, `at + stride`, ... into `matrix`."""
    scale = np.float32(hop.scale * gain)
    for antenna in range(hop.streams):
        for stream in range(hop.streams):
            real = scale * channel[np.uintp(at)]
            imaginary = scale * channel[np.uintp(at + stride)]
            at += 2 * stride
            matrix[np.uintp(stream * hop.parts), 2 * antenna] = real
            matrix[np.uintp(stream * hop.parts), 2 * antenna + 1] = imaginary
            if hop.parts == 2:
                matrix[2 * stream + 1, 2 * antenna] = -imaginary
                matrix[2 * stream + 1, 2 * antenna + 1] = real


@inlined
def entry(hop: Hop, matrix: FloatArray, antenna: int, stream: int) -> complex:
    """One complex entry of a matrix in real form."""
    dimension = np.uintp(stream * hop.parts)
    real, imaginary = matrix[dimension, 2 * antenna], matrix[dimension, 2 * antenna + 1]
    return complex(np.float64(real), np.float64(imaginary))


@inlined
def level(hop: Hop, word: Lanes, dimension: int) -> Lanes:
    """Gray mapping: a dimension's first bit is the sign, and its second selects 3 over 1."""
    bits = word >> (dimension * hop.depth)
    size = simd.where((bits & (2 * hop.depth - 2)) > 0, simd.floats(3), 1)
    return simd.from_bits(simd.bits_of(size) ^ (bits << 31))


@inlined
def nearest_bits(hop: Hop, value: Lanes, dimension: int) -> Lanes:
    """The inverse of `level`, for the level nearest to `value`."""
    outer = simd.where(simd.absolute(value) > 2, simd.words(2 * hop.depth - 2), 0)
    return (outer | (simd.bits_of(value) >> 31)) << (dimension * hop.depth)


@inlined
def propagate(
    hop: Hop, matrix: FloatArray, sent: IntArray, count: int, noise: FloatArray, out: FloatArray
) -> None:
    """Received values for `count` words. `noise` is [real row, count], flat."""
    levels = simd.stack(np.float32, SIDE, LANES)
    dimensions = hop.streams * hop.parts
    for at in range(0, count, LANES):
        for dimension in range(dimensions):
            simd.store(levels, dimension * LANES, level(hop, simd.load(sent, at), dimension))
        for row in range(0, 2 * hop.streams, 2):
            real = simd.load(noise, row * count + at)
            imaginary = simd.load(noise, (row + 1) * count + at)
            for dimension in range(dimensions):
                symbol = simd.load(levels, dimension * LANES)
                real = simd.fma(symbol, simd.item(matrix, dimension * SIDE + row), real)
                imaginary = simd.fma(
                    symbol, simd.item(matrix, dimension * SIDE + row + 1), imaginary
                )
            simd.store(out, row * BLOCK + at, real)
            simd.store(out, (row + 1) * BLOCK + at, imaginary)


@inlined
def rate(hop: Hop, matrix: FloatArray) -> float:
    """½·log2 det(I + g²·HᴴH), by Gaussian elimination on the upper triangle."""
    real, imaginary = simd.stack(np.float64, 1, 64), simd.stack(np.float64, 1, 64)
    energy, determinant = hop.energy / (hop.scale * hop.scale), 1.0
    for i in range(hop.streams):
        for j in range(hop.streams):  # square loops unroll, where triangles would not
            if i <= j:
                x = y = 0.0
                for row in range(0, 2 * hop.streams, 2):
                    left, right = i * hop.parts * SIDE + row, j * hop.parts * SIDE + row
                    a, b = np.float64(item(matrix, left)), np.float64(item(matrix, left + 1))
                    c, d = np.float64(item(matrix, right)), np.float64(item(matrix, right + 1))
                    x, y = x + (a * c + b * d), y + (a * d - b * c)
                put(real, 8 * i + j, x)
                put(imaginary, 8 * i + j, y)
    for i in range(hop.streams):
        pivot = 1 + energy * max(item(real, 9 * i), 0.0)
        determinant *= pivot
        for j in range(hop.streams):
            a, b = (
                item(real, 8 * i + j) * (energy / pivot),
                item(imaginary, 8 * i + j) * (energy / pivot),
            )
            for k in range(hop.streams):
                if i < j <= k:
                    c, d, at = item(real, 8 * i + k), item(imaginary, 8 * i + k), 8 * j + k
                    put(real, at, item(real, at) - (a * c + b * d))
                    put(imaginary, at, item(imaginary, at) - (a * d - b * c))
    return 0.5 * math.log2(determinant)
