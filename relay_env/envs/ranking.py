"""The kernels of the compact view."""

import math
from typing import NamedTuple

import numpy as np

from relay_env.kernels.argmax import NEARNESS, higher, sort_key
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.simd import item, put
from relay_env.network.actions import BC, NO_BUFFER
from relay_env.support.arrays import Array, FloatArray, IntArray

BOUND = 5  # of every entry of the observation
_WORST_LINK = -2.5  # before scaling: that of a masked action
_FULL = 2.25  # levels are shown larger than links, or A2C overlooks them
_TAKEN, _SHOWN, _SORTED = range(3)  # the planes of `links`
# A choice has the `members` from `first` to `last`. It is ranked among the choices from `start` to
# `stop`, and those of the other mode begin at `twin`.
CHOICE = np.dtype([(name, "i8") for name in ("mode", "first", "last", "start", "stop", "twin")])


@by_address
class Layout(NamedTuple):
    members: IntArray  # the full actions of each choice in turn
    buffers: IntArray  # of each full action
    idle: int  # the full action, or −1
    may_wait: bool  # whether idling can pay while a link is valid
    margin: float  # between the worst valid link and a masked one
    ma_centre: float
    bc_centre: float
    unit: float
    scale: float


@by_address
class Column(NamedTuple):
    places: IntArray  # [sending action]: which of a key's values concerns it
    first: int  # entry of the observation
    factor: float
    shift: float
    soft: bool


@by_address
class Ranking(NamedTuple):
    links: IntArray  # [plane, row, action]: full actions
    valid: Array  # [row, action]
    keys: IntArray  # [full action]: `sort_key`, for the row at hand


@inlined
def _softened(x: float) -> float:
    """x up to ±1, and its logarithm beyond."""
    return x if abs(x) <= 1 else math.copysign(1 + math.log(abs(x)), x)


@inlined
def _bounded(x: float) -> float:
    return min(max(x, -BOUND), BOUND)


@inlined
def _figure(layout: Layout, quality: float, mode: int, is_valid: bool) -> float:
    """How good a link is, beside the usual best one of its mode."""
    figure = _softened((quality - (layout.bc_centre if mode else layout.ma_centre)) / layout.unit)
    figure = max(figure, _WORST_LINK + layout.margin) if is_valid else _WORST_LINK
    return _bounded(layout.scale * figure)


@BriefKernel
def rank(
    _start: int,
    _stop: int,
    layout: Layout,
    table: Array,
    quality: FloatArray,
    distance: FloatArray,
    mask: Array,
    fill: FloatArray,
    ranking: Ranking,
    out: FloatArray,
) -> None:
    """Writes each choice's link figure and level, and the backlog."""
    choices, buffers = len(table), fill.shape[1]
    links, valid, keys = ranking.links, ranking.valid, ranking.keys
    for row in range(len(fill)):
        base, ranks, order = row * quality.shape[1], links[_TAKEN, row], links[_SORTED, row]
        for link in range(len(keys)):
            key = sort_key(quality, distance, mask, base + link)
            put(keys, link, key if item(mask, base + link) else key & NEARNESS)
        for choice in range(choices):
            best, most = 0, -1
            for member in range(table[choice].first, table[choice].last):
                link = item(layout.members, member)
                best, most = higher(best, most, link, item(keys, link))
            at = choice
            while at > table[choice].start and ranks[at - 1] < most:
                ranks[at], order[at] = ranks[at - 1], order[at - 1]
                at -= 1
            ranks[at], order[at] = most, best
        at = 0
        while at < choices:
            start, stop, mode = at, table[at].stop, table[at].mode
            for outdone in range(2):
                fittest = -2.0
                for choice in range(start, stop):
                    link, is_valid = order[choice], mask[row, order[choice]] != 0
                    held = fill[row, np.uintp(item(layout.buffers, link))]
                    fitness = held if mode else -held
                    if (fitness <= fittest or not is_valid) == outdone:
                        out[row, at] = _figure(layout, quality[row, link], mode, is_valid)
                        out[row, choices + at] = _FULL * (2 * held - 1)
                        links[_SHOWN, row, at], valid[row, at] = link, is_valid
                        at += 1
                    fittest = max(fittest, fitness)
        for choice in range(choices):
            at = choice if valid[row, choice] else table[choice].start
            at = at if valid[row, at] else table[choice].twin
            links[_TAKEN, row, choice] = links[_SHOWN, row, at] if valid[row, at] else layout.idle
        if layout.idle >= 0:
            taken = layout.idle if layout.may_wait else links[_TAKEN, row, 0]
            links[_TAKEN, row, -1], valid[row, -1] = taken, taken == layout.idle
            links[_SHOWN, row, -1] = -1
        backlog = 0.0
        for buffer in range(buffers):
            backlog += fill[row, buffer] / buffers
        out[row, -1] = _bounded((3 * backlog - 1) * math.sqrt(buffers))


@BriefKernel
def add_unranked(
    _start: int,
    _stop: int,
    layout: Layout,
    actions: IntArray,
    buffers: IntArray,
    first: int,
    quality: FloatArray,
    mask: Array,
    fill: FloatArray,
    ranking: Ranking,
    out: FloatArray,
) -> None:
    """After `rank`: a choice for each of the direct and joint `actions`, before any idle one.

    From the entry `first` on come their link figures, and then the occupancies of `buffers`.
    """
    links, valid = ranking.links, ranking.valid
    start = valid.shape[1] - len(actions) - (layout.idle >= 0)
    for row in range(len(quality)):
        for index, action in enumerate(actions):
            is_valid = valid[row, start + index] = mask[row, action] != 0
            links[_TAKEN, row, start + index] = action if is_valid else links[_TAKEN, row, 0]
            links[_SHOWN, row, start + index] = -1
            out[row, first + index] = _figure(layout, quality[row, action], BC, is_valid)
        for index, buffer in enumerate(buffers):
            held = 0.5 if buffer == NO_BUFFER else fill[row, buffer]
            out[row, first + len(actions) + index] = _FULL * (2 * held - 1)


@BriefKernel
def show(
    _start: int,
    _stop: int,
    column: Column,
    values: FloatArray,
    ranking: Ranking,
    out: FloatArray,
) -> None:
    """One more figure for each choice."""
    for row in range(len(values)):
        for choice in range(ranking.valid.shape[1]):
            link = ranking.links[_SHOWN, row, choice]
            if link >= 0:
                x = values[row, column.places[link]] * column.factor + column.shift
                out[row, column.first + choice] = _bounded(_softened(x) if column.soft else x)
