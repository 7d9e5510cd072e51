"""Rayleigh fading whose correlation at k slots is J0(2π·doppler·k).

*Knots*, about four to a Doppler period, follow an autoregression that meets J0 at all its lags
(Baddour and Beaulieu, 2005). A slot between knots is their conditional mean, which for a process of
limited band leaves almost nothing out. Every entry is a sum of normals, and so stays Gaussian.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from relay_env.channels import layout
from relay_env.channels.fading import Fading
from relay_env.core_config import CoreConfig
from relay_env.kernels import random, simd
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import FloatArray

_EXACT_BLOCKS, _LEAST_ORDER = 56, 24  # the autoregression spans at least so many blocks, and knots
_NEAREST = 6  # knots that a slot is made of
_WIDEST = 256  # blocks between knots
_WHITE = 1e-4  # a floor under the spectrum, without which the equations are singular


class _Filters(NamedTuple):
    spacing: int
    ahead: list[FloatArray]  # for each count of earlier knots: weights of the noise, and of those
    between: FloatArray  # [block within a spacing, knot], newest knot first


@functools.lru_cache(maxsize=16)
def _filters(doppler: float) -> _Filters:
    from scipy.special import j0  # slow to import

    spacing = max(int(0.25 / max(doppler, 0.25 / _WIDEST)), 1)
    order = max(_LEAST_ORDER, -(-_EXACT_BLOCKS // spacing))
    knots = np.arange(order + 1) * spacing
    matrix = j0(2 * math.pi * doppler * (knots[:, None] - knots)) * (1 - _WHITE)
    np.fill_diagonal(matrix, 1)
    ahead = []
    for count in range(order + 1):
        weights = np.linalg.solve(matrix[:count, :count], matrix[0, 1 : count + 1])
        ahead.append(np.r_[math.sqrt(1 - weights @ matrix[0, 1 : count + 1]), weights])
    lags = knots[:_NEAREST, None] - knots[_NEAREST // 2] + np.arange(spacing)
    near = matrix[:_NEAREST, :_NEAREST]
    between = np.linalg.solve(near, j0(2 * math.pi * doppler * lags)).T
    between /= np.sqrt(np.einsum("bi,ij,bj->b", between, near, between))[:, None]
    return _Filters(spacing, [w.astype(np.float32) for w in ahead], between.astype(np.float32, "C"))


class Jakes(Fading):
    reads_doppler = True

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        super().__init__(config, launch)
        self._filters = _filters((config.doppler or 0) * config.coherence_slots)
        self._ring = layout.allocate(config, len(self._filters.ahead), launch.rows)

    def draw(self, block: int, out: FloatArray) -> None:
        ahead, (passed, within) = self._filters.ahead, divmod(block, self._filters.spacing)
        newest = passed + _NEAREST - 1
        for knot in () if within else range(newest if block else 0, newest + 1):
            place = self._ring[knot % len(ahead)]
            self.normals(random.SCATTER, knot, place)
            self._mix(knot, ahead[min(knot, len(ahead) - 1)], place)
        self._mix(newest, self._filters.between[within], out)

    def _mix(self, newest: int, weights: FloatArray, out: FloatArray) -> None:
        self.launch.calls[_weighted_sum](self._ring, newest % len(self._ring), weights, out)


@Kernel
def _weighted_sum(
    start: int, stop: int, ring: FloatArray, newest: int, weights: FloatArray, out: FloatArray
) -> None:
    """Four vectors at a time, since each sum is one chain."""
    knots, rows, width = ring.shape
    at, end = start * width, stop * width
    while at < end:
        a = b = c = d = simd.floats(0)
        place, whole = newest, at + 4 * LANES <= end
        for knot in range(len(weights)):
            first, weight = place * rows * width + at, simd.item(weights, knot)
            a = simd.fma(simd.load(ring, first), weight, a)
            if whole:
                b = simd.fma(simd.load(ring, first + LANES), weight, b)
                c = simd.fma(simd.load(ring, first + 2 * LANES), weight, c)
                d = simd.fma(simd.load(ring, first + 3 * LANES), weight, d)
            place = (place or knots) - 1
        simd.store(out, at, a)
        if whole:
            simd.store(out, at + LANES, b)
            simd.store(out, at + 2 * LANES, c)
            simd.store(out, at + 3 * LANES, d)
        at += 4 * LANES if whole else LANES
