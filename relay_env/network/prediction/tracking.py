"""Extrapolating overheard Jakes channels from their last few soundings (a Wiener predictor).

A prediction that keeps a share ρ² of the power is as good as one stale estimate of correlation ρ.
So it is handed to the forecast as such an estimate, with the age at which J0 has fallen to ρ.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_env.channels import layout
from relay_env.config import Config
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES, fma, load, store
from relay_env.support.arrays import FloatArray, IntArray

TRACKED_KEYS = "tracked_success", "coming_success", "tracked_age", "coming_age"
_KEPT, _HORIZONS = 4, 2
_FLOOR = 2e-4  # of the power: what the channels differ by from an ideal Jakes process
_NEVER, _LAGS, _NODES = -(10**6), 2048, 512


def is_tracked(config: Config) -> bool:
    exact = (
        not (config.csi_beta or config.rician_k or config.mechanisms)
        and config.coherence_slots == 1
    )
    slow = 0.004 <= (config.doppler or 0) <= 0.1
    return config.pilots == "overheard" and config.fading == "jakes" and exact and slow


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


class Tracker:
    def __init__(self, config: Config, launch: Launcher) -> None:
        from scipy.special import j0  # slow to import

        period, rows = 1 / (config.doppler or 1), launch.rows
        lags, turns = np.arange(_LAGS) / period, np.linspace(0, 2.4048, 2048)
        ages = np.interp(np.linspace(0, 1, _NODES), np.sqrt(1 - j0(turns) ** 2), turns / 2 / np.pi)
        ma, bc = (2 * math.prod(shape[2:]) for shape in layout.channel_shapes(config))
        spacing, ahead = max(round(period / 12), 1), max(round(period / 8), 1)
        tables = j0(2 * np.pi * lags) * (lags < lags[-1]), ages * period
        self._design = _Design(config.clusters, config.relays, ma, bc, spacing, ahead, *tables)
        self._launch, self._kept = launch, layout.allocate(config, rows, _KEPT)
        self._times = np.zeros((rows, config.clusters + config.relays, _KEPT), np.int64)
        self._weights = np.zeros((rows, _HORIZONS * _KEPT, 2 * config.links + LANES), np.float32)
        self._means = layout.allocate(config, _HORIZONS, rows)
        self._shape = _HORIZONS, rows, 2 * config.links

    def __call__(
        self, slot: int, known: FloatArray, ages: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Call it in every slot. Gives estimates and their ages, each [now or ahead, row, ...]."""
        if not slot:
            self._times[...] = _NEVER
        state, out = (self._times, self._kept, self._weights), np.empty(self._shape, np.float32)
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
def _solve(design: _Design, times: IntArray, slot: int, system: FloatArray) -> None:
    """Leaves each horizon's weights in a last column of `system`, and its ρ² in the last row."""
    for i in range(_KEPT):
        for j in range(_KEPT + _HORIZONS):
            other = times[j] if j < _KEPT else slot + (j - _KEPT) * design.ahead
            lag = min(abs(times[i] - other), _LAGS - 1) if times[i] > _NEVER else _LAGS - 1
            system[i, j] = system[_KEPT + 1 + i, j] = design.correlations[lag]
        system[i, i] = 1 + _FLOOR
    for i in range(_KEPT):
        inverse = 1 / system[i, i]
        for j in range(_KEPT + _HORIZONS):
            system[i, j] *= inverse
        for k in range(_KEPT):
            factor = system[k, i] * (k != i)
            for j in range(_KEPT + _HORIZONS):
                system[k, j] -= factor * system[i, j]
    for j in range(_KEPT, _KEPT + _HORIZONS):
        system[_KEPT, j] = 1e-12
        for i in range(_KEPT):
            system[_KEPT, j] += system[i, j] * system[_KEPT + 1 + i, j]


_SYSTEM_ROWS = 2 * _KEPT + 1


@Kernel
def _track(
    start: int,
    stop: int,
    design: _Design,
    slot: int,
    known: FloatArray,
    ages: FloatArray,
    times: IntArray,
    kept: FloatArray,
    weights: FloatArray,
    means: FloatArray,
    out: FloatArray,
) -> None:
    clusters, relays, system = (
        design.clusters,
        design.relays,
        simd.stack(np.float64, _SYSTEM_ROWS, LANES),
    )
    links, entries = clusters * relays, design.ma_entries + design.bc_entries
    for row in range(start, stop):
        for group in range(clusters + relays):  # the links that one pilot sounds
            mode = int(group >= clusters)
            first = group - clusters if mode else group * relays
            count, step = clusters if mode else relays, relays if mode else 1
            own, sounded, is_new = (
                times[row, group],
                slot - int(ages[row, mode * links + first]),
                True,
            )
            for place in range(_KEPT):
                is_new &= own[place] != sounded
            if is_new:
                free = _place_for(own, design.spacing)
                own[free] = sounded
                for entry in range(
                    mode * design.ma_entries, entries if mode else design.ma_entries
                ):
                    for link in range(first, first + count * step, step):
                        kept[row, free, entry * links + link] = known[row, entry * links + link]
            _solve(design, own, slot, system)
            for horizon in range(_HORIZONS):
                power = min(system[_KEPT, _KEPT + horizon], 1.0)
                age, gain = design.ages[int(math.sqrt(1 - power) * (_NODES - 1))], power**-0.5
                for link in range(mode * links + first, mode * links + first + count * step, step):
                    out[horizon, row, np.uintp(link)] = age
                    for place in range(_KEPT):
                        weight = system[place, _KEPT + horizon] * gain
                        weights[row, horizon * _KEPT + place, np.uintp(link)] = weight
        sources, factors, width, room = kept[row], weights[row], kept.shape[2], weights.shape[2]
        for entry in range(entries):
            for link in range(0, links, LANES):  # what spills over is written again by the next
                at, column = entry * links + link, (entry >= design.ma_entries) * links + link
                now = later = simd.floats(0)
                for place in range(_KEPT):
                    source = load(sources, place * width + at)
                    now = fma(source, load(factors, place * room + column), now)
                    later = fma(source, load(factors, (_KEPT + place) * room + column), later)
                store(means[0, row], at, now)
                store(means[1, row], at, later)
