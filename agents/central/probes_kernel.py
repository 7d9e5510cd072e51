"""The channel model's forward pass as a kernel. In torch it would be most of a training run."""

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES, fma, item, load, store
from relay_env.kernels.special import decay, log
from relay_env.support.arrays import ComplexArray, FloatArray

_LAUNCH = Launcher(1)


def log_sum_exp(channels: ComplexArray, weights: FloatArray, bias: FloatArray) -> FloatArray:
    """log Σ exp(bias + weights·gram) for each matrix, where gram is its `gram_features`.

    `channels` is complex [..., antenna, stream], `weights` is [term, stream²] and `bias` is
    [term], with a multiple of four terms. The result is [...].
    """
    *leading, antennas, streams = channels.shape
    if weights.shape != (len(bias), streams**2) or len(bias) % 4:
        raise ValueError(f"weights of shape {weights.shape} do not fit {streams} streams")
    matrices = np.ascontiguousarray(channels, np.complex64).reshape(-1, antennas * streams)
    entries = np.zeros((2 * antennas * streams, LANES), np.float32)
    gram = np.empty((streams**2, LANES), np.float32)
    exponents = np.empty((len(bias), LANES), np.float32)
    out = np.empty(len(matrices) + LANES, np.float32)
    weights, bias = np.array(weights, np.float32, order="C"), np.array(bias, np.float32)
    flat = np.require(matrices.view(np.float32), requirements="W")
    _LAUNCH(_log_sum_exp, flat, streams, weights, bias, entries, gram, exponents, out)
    return out[: len(matrices)].reshape(leading)


@inlined
def _fill_gram(entries: FloatArray, streams: int, gram: FloatArray) -> None:
    """HᴴH, with its real part on and above the diagonal and its imaginary part below."""
    antennas = len(entries) // (2 * streams)
    for left in range(streams):
        for right in range(left, streams):
            real = imaginary = simd.floats(0)
            for antenna in range(antennas):
                first = 2 * (antenna * streams + left) * LANES
                second = 2 * (antenna * streams + right) * LANES
                a, b = load(entries, first), load(entries, first + LANES)
                c, d = load(entries, second), load(entries, second + LANES)
                real = fma(a, c, fma(b, d, real))
                imaginary += b * c - a * d
            store(gram, (right * streams + left) * LANES, imaginary)
            store(gram, (left * streams + right) * LANES, real)


@Kernel
def _log_sum_exp(
    _start: int,
    _stop: int,
    matrices: FloatArray,
    streams: int,
    weights: FloatArray,
    bias: FloatArray,
    entries: FloatArray,
    gram: FloatArray,
    exponents: FloatArray,
    out: FloatArray,
) -> None:
    """Each SIMD lane takes one matrix. `entries`, `gram` and `exponents` are scratch."""
    terms, features = weights.shape
    for first in range(0, len(matrices), LANES):
        for lane in range(min(LANES, len(matrices) - first)):
            for entry in range(matrices.shape[1]):
                entries[entry, lane] = matrices[first + lane, entry]
        _fill_gram(entries, streams, gram)
        largest = simd.floats(-np.inf)
        for term in range(0, terms, 4):  # four sums at once, so that none waits for the last
            a, b = simd.floats(bias[term]), simd.floats(bias[term + 1])
            c, d = simd.floats(bias[term + 2]), simd.floats(bias[term + 3])
            for feature in range(features):
                value, at = load(gram, feature * LANES), term * features + feature
                a = fma(value, item(weights, at), a)
                b = fma(value, item(weights, at + features), b)
                c = fma(value, item(weights, at + 2 * features), c)
                d = fma(value, item(weights, at + 3 * features), d)
            store(exponents, term * LANES, a)
            store(exponents, (term + 1) * LANES, b)
            store(exponents, (term + 2) * LANES, c)
            store(exponents, (term + 3) * LANES, d)
            largest = simd.maximum(simd.maximum(largest, a), simd.maximum(simd.maximum(b, c), d))
        total = simd.floats(0)
        for term in range(terms):
            total += decay(largest - load(exponents, term * LANES), 2.0)
        store(out, first, largest + log(total))
