"""Extrapolating overheard Jakes channels from their last few soundings (a Wiener predictor).

A prediction that keeps a share ρ² of the power is as good as one stale estimate of correlation ρ.
So it is handed to the forecast as such an estimate, with the age at which J0 has fallen to ρ.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_env.channels import layout
from relay_env.channels.pilots import copy_sounded, sizes_of, sounded_links
from relay_env.core_config import CoreConfig
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES, fma, item, load, put
from relay_env.support.arrays import FloatArray, IntArray

_KEPT, _HORIZONS = 4, 2
_FLOOR = 2e-4  # of the power: what the channels differ by from an ideal Jakes process
_NEVER, _LAGS, _NODES = -(10**6), 2048, 512


@by_address
class _Design(NamedTuple):
    clusters: int
    relays: int
    ma_entries: int
    bc_entries: int
    spacing: int  # slots between the soundings that are kept, but for the newest
    ahead: int  # slots to the second horizon: an eighth of a Doppler period
    correlations: FloatArray  # by lag
    ages: FloatArray  # by √(1 − ρ²)


class WienerPredictor:
    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        from scipy.special import j0  # slow to import

        period, rows = 1 / (config.doppler or 1), launch.rows
        lags, turns = np.arange(_LAGS) / period, np.linspace(0, 2.4048, 2048)
        ages = np.interp(np.linspace(0, 1, _NODES), np.sqrt(1 - j0(turns) ** 2), turns / 2 / np.pi)
        spacing, ahead = max(round(period / 12), 1), max(round(period / 8), 1)
        tables = j0(2 * np.pi * lags) * (lags < lags[-1]), ages * period
        self._design = _Design(*sizes_of(config), spacing, ahead, *tables)
        self._launch, self._kept = launch, layout.allocate(config, rows, _KEPT)
        self._times = np.zeros((rows, config.clusters + config.relays, _KEPT), np.int64)
        self._inverses = np.zeros((*self._times.shape, _KEPT))
        self._weights = np.zeros((rows, _HORIZONS * _KEPT, 2 * config.links + LANES), np.float32)
        self._means = layout.allocate(config, _HORIZONS, rows)
        self._shape = _HORIZONS, rows, 2 * config.links

    def __call__(
        self, slot: int, known: FloatArray, ages: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Call it in every slot. Gives estimates and their ages, each [now or ahead, row, ...]."""
        if not slot:
            self._times[...] = _NEVER
        state, out = (
            (self._times, self._inverses, self._kept, self._weights),
            np.empty(self._shape, np.float32),
        )
        self._launch.calls[_track](self._design, slot, known, ages, *state, self._means, out)
        return self._means, out


@inlined
def _place_for(times: IntArray, spacing: int) -> int:
    """The newest sounding's if that adds little to the one before it, and else the oldest's."""
    newest = oldest = 0
    for place in range(_KEPT):
        newest = place if times[place] > times[newest] else newest
        oldest = place if times[place] < times[oldest] else oldest
    for place in range(_KEPT):
        if place != newest and times[place] > _NEVER and times[newest] - times[place] < spacing:
            return newest
    return oldest


@inlined
def _correlation(design: _Design, time: int, other: int) -> float:
    lag = min(abs(time - other), _LAGS - 1) if time > _NEVER else _LAGS - 1
    return float(item(design.correlations, lag))


@inlined
def _invert(design: _Design, times: IntArray, out: FloatArray) -> None:
    """The soundings' covariance, inverted in place by Gauss–Jordan elimination."""
    for i in range(_KEPT):
        for j in range(_KEPT):
            out[i, j] = 1 + _FLOOR if i == j else _correlation(design, times[i], times[j])
    for i in range(_KEPT):
        inverse, out[i, i] = 1 / out[i, i], 1.0
        for j in range(_KEPT):
            out[i, j] *= inverse
        for k in range(_KEPT):
            if k != i:
                factor, out[k, i] = out[k, i], 0.0
                for j in range(_KEPT):
                    out[k, j] -= factor * out[i, j]


@inlined
def _solve(
    design: _Design, times: IntArray, inverse: FloatArray, slot: int, out: FloatArray
) -> float:
    """The weights that predict `slot` at unit power, and then the age that this amounts to."""
    power = 1e-12
    for i in range(_KEPT):
        put(out, _KEPT + i, _correlation(design, item(times, i), slot))
    for i in range(_KEPT):
        weight = 0.0
        for j in range(_KEPT):
            weight += item(inverse, i * _KEPT + j) * item(out, _KEPT + j)
        put(out, i, weight)
        power += weight * item(out, _KEPT + i)
    power = min(power, 1.0)
    for i in range(_KEPT):
        put(out, i, item(out, i) * (1 / math.sqrt(power)))
    return float(item(design.ages, int(math.sqrt(1 - power) * (_NODES - 1))))


@inlined
def _spread(value: float, first: int, count: int, step: int, out: FloatArray) -> None:
    if step == 1:
        for at in range(0, count, LANES):
            simd.store_first(out, first + at, simd.floats(value), count - at)
    else:
        for link in range(count):
            put(out, first + link * step, value)


@inlined
def _mix(
    design: _Design, kept: FloatArray, weights: FloatArray, now: FloatArray, later: FloatArray
) -> None:
    """One row's predictions. Reading the soundings is most of the time, so the next row's start."""
    links, width, room = design.clusters * design.relays, kept.shape[1], weights.shape[1]
    ahead = 0
    for mode in range(2):
        first = mode * design.ma_entries * links
        last = first + (design.bc_entries if mode else design.ma_entries) * links
        for link in range(0, links, LANES):
            w = mode * links + link
            a0, a1 = load(weights, w), load(weights, room + w)
            a2, a3 = load(weights, 2 * room + w), load(weights, 3 * room + w)
            b0, b1 = load(weights, 4 * room + w), load(weights, 5 * room + w)
            b2, b3 = load(weights, 6 * room + w), load(weights, 7 * room + w)
            for at in range(first + link, last, links):
                h0, h1 = load(kept, at), load(kept, width + at)
                h2, h3 = load(kept, 2 * width + at), load(kept, 3 * width + at)
                simd.store_first(
                    now, at, fma(h3, a3, fma(h2, a2, fma(h1, a1, h0 * a0))), links - link
                )
                simd.store_first(
                    later, at, fma(h3, b3, fma(h2, b2, fma(h1, b1, h0 * b0))), links - link
                )
                if ahead < width:
                    for place in range(_KEPT, 2 * _KEPT):
                        simd.prefetch(kept, place * width + ahead)
                    simd.prefetch(now, width + ahead)
                    simd.prefetch(later, width + ahead)
                    ahead += LANES


@Kernel
def _track(
    start: int,
    stop: int,
    design: _Design,
    slot: int,
    known: FloatArray,
    ages: FloatArray,
    times: IntArray,
    inverses: FloatArray,
    kept: FloatArray,
    weights: FloatArray,
    means: FloatArray,
    out: FloatArray,
) -> None:
    clusters, relays, solved = design.clusters, design.relays, simd.stack(np.float64, 2, _KEPT)
    sizes, links = (clusters, relays, design.ma_entries, design.bc_entries), clusters * relays
    for row in range(start, stop):
        for group in range(clusters + relays):  # the links that one pilot sounds
            mode = int(group >= clusters)
            first, count, step = sounded_links(sizes, mode, group - mode * clusters)
            own, inverse, is_new = times[row, group], inverses[row, group], True
            sounded = slot - int(ages[row, mode * links + first])
            for place in range(_KEPT):
                is_new &= own[place] != sounded
            if is_new:
                free = _place_for(own, design.spacing)
                own[free] = sounded
                copy_sounded(sizes, mode, group - mode * clusters, known[row], kept[row, free])
                _invert(design, own, inverse)
            first += mode * links
            for horizon in range(_HORIZONS):
                age = _solve(design, own, inverse, slot + horizon * design.ahead, solved)
                _spread(age, first, count, step, out[horizon, row])
                for place in range(_KEPT):
                    _spread(
                        item(solved, place),
                        first,
                        count,
                        step,
                        weights[start, horizon * _KEPT + place],
                    )
        _mix(design, kept[row], weights[start], means[0, row], means[1, row])
