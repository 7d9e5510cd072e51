"""Logarithm, exponential and the Gaussian tail in SIMD lanes, good to about 1e-6."""

import math
from collections.abc import Callable

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import compiled, inlined
from relay_env.kernels.simd import LANES, Lanes, fma
from relay_env.support.arrays import FloatArray


def even_polynomial(
    function: Callable[[FloatArray], FloatArray], limit: float, terms: int
) -> tuple[float, ...]:
    """A near-minimax fit on ±`limit` in x², highest power first, rounded alike on any machine."""
    squares = limit**2 * np.sin(np.pi / 2 * (np.arange(terms) + 0.5) / terms) ** 2
    return tuple(np.polyfit(squares, function(np.sqrt(squares)), terms - 1).round(9).tolist())


_LN2 = math.log(2)
_ATANH = even_polynomial(lambda x: 2 * np.arctanh(x) / x, 3 - math.sqrt(8), 3)
_WIDE_ATANH = even_polynomial(lambda x: 2 * np.arctanh(x) / x, 1 / 3, 5)
_EXP2 = tuple(_LN2**n / math.factorial(n) for n in range(6, -1, -1))
# Least-squares fit of Q(x)·exp(x²/2)/t in t = 1/(1 + x/4), highest power first.
_TAIL = (
    0.00421348764,
    -0.0560832067,
    0.11316104,
    -0.0163449001,
    0.0847201802,
    0.0770015546,
    0.0938730241,
    0.099722812,
    0.0997356404,
)


@inlined
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Horner's rule, highest power first."""
    value = fma(x, coefficients[0], coefficients[1])
    for coefficient in coefficients[2:]:
        value = fma(value, x, coefficient)
    return value


@inlined
def log(x: Lanes) -> Lanes:
    """ln x for x > 0, as e·ln 2 + 2·atanh((m−1)/(m+1)) with x = m·2^e and m in [√½, √2)."""
    root_half = 0x3F3504F3
    shifted = simd.bits_of(x) + (0x3F800000 - root_half)
    mantissa = simd.from_bits((shifted & 0x007FFFFF) + root_half)
    ratio = (mantissa - 1) / (mantissa + 1)
    exponent = simd.from_signed((shifted >> 23) - 127)
    return fma(exponent, _LN2, ratio * polynomial(ratio * ratio, _ATANH))


@inlined
def decay(x: Lanes, rate: float = 1.0) -> Lanes:
    """exp(−rate·x/2) for x ≥ 0. It is 0 below 2^−100, which keeps denormals out of the sums."""
    power = simd.maximum(x * (rate * (-0.5 / _LN2)), -101)
    rounded = power + 12582912.0  # adding 1.5·2^23 leaves the nearest integer in the low bits
    fraction = polynomial(power - (rounded - 12582912.0), _EXP2)
    value = simd.from_bits(simd.bits_of(fraction) + (simd.bits_of(rounded) << 23))
    return simd.where(power > -100, value, 0)


@inlined
def survival(error: Lanes, count: Lanes) -> Lanes:
    """(1 − error)^count for an error of at most ½, and never below exp(−60)."""
    ratio = error / (2 - error)
    return decay(simd.minimum(2 * count * ratio * polynomial(ratio * ratio, _WIDE_ATANH), 120))


@inlined
def tail(square: Lanes, offset: float) -> Lanes:
    """Q(√square)·exp(offset/2), for square ≥ offset ≥ 0."""
    return scaled_tail(tail_variable(square)) * decay(simd.maximum(square - offset, 0))


@inlined
def tail_variable(square: Lanes) -> Lanes:
    return 1 / fma(simd.sqrt(square), 0.25, 1)


@inlined
def scaled_tail(variable: Lanes) -> Lanes:
    """Q(x)·exp(x²/2), from the `tail_variable` of x²."""
    return variable * polynomial(variable, _TAIL)


@inlined
def q_function(x: float) -> float:
    """The Gaussian tail Q(x) of one number, in double precision."""
    return 0.5 * math.erfc(x * math.sqrt(0.5))


@compiled
def weighted_tails(signed_squares: FloatArray, weights: FloatArray) -> float:
    """Σ weight·Q(x), given x·|x|. The largest term is factored out, so 1e-200 keeps its digits."""
    least = simd.floats(1e30)
    for at in range(0, weights.size, LANES):
        square = simd.load(signed_squares, at)
        least = simd.where(simd.load(weights, at) > 0, simd.minimum(least, square), least)
    offset = max(np.float64(simd.lane_min(least)), 0.0)
    total = simd.floats(0)
    for at in range(0, weights.size, LANES):
        square = simd.load(signed_squares, at)
        value = tail(simd.absolute(square), offset)
        total = fma(simd.where(square < 0, 1 - value, value), simd.load(weights, at), total)
    return float(simd.lane_sum(total) * math.exp(-offset / 2))
