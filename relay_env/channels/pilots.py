"""The links that one pilot sounds: in MA a cluster's to all relays, in BC a relay's to all."""

import math
from typing import TypeAlias

import numpy as np

from relay_env.channels import layout
from relay_env.core_config import CoreConfig
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import Array, FloatArray

Sizes: TypeAlias = tuple[int, int, int, int]  # clusters, relays, and an MA and a BC link's entries


def sizes_of(config: CoreConfig) -> Sizes:
    ma, bc = (2 * math.prod(shape[2:]) for shape in layout.channel_shapes(config))
    return config.clusters, config.relays, ma, bc


class PilotMemory:
    """The scheduler's CSI if it knows each link as it was when it last carried a pilot."""

    def __init__(self, config: CoreConfig, rows: int) -> None:
        self.known = layout.allocate(config, rows)
        self.ages = np.zeros((rows, 2 * config.links), np.float32)  # [row, mode and link]
        self._sizes, self._calls = sizes_of(config), Launcher(rows).calls

    def reset(self, estimate: FloatArray) -> None:
        """Every link is sounded as an episode starts."""
        self.known[...] = estimate
        self.ages.fill(0)

    def sound(self, estimate: FloatArray, clusters: Array, relays: Array) -> None:
        """End a slot in which these senders, [row, cluster] and [row, relay], were heard."""
        self._calls[_sound](self._sizes, estimate, clusters, relays, self.known, self.ages)


@inlined
def sounded_links(sizes: Sizes, mode: int, sender: int) -> tuple[int, int, int]:
    """The first of them, their count and their step. The sender is a cluster, or in BC a relay."""
    clusters, relays, _, _ = sizes
    return sender if mode else sender * relays, clusters if mode else relays, relays if mode else 1


@inlined
def copy_sounded(sizes: Sizes, mode: int, sender: int, source: FloatArray, out: FloatArray) -> None:
    """Their entries, from one row of channels to another."""
    clusters, relays, ma_entries, bc_entries = sizes
    border = ma_entries * clusters * relays
    if mode:
        for at in range(border + sender, border + bc_entries * clusters * relays, relays):
            simd.put(out, at, simd.item(source, at))
        return
    for first in range(sender * relays, border, clusters * relays):
        for at in range(0, relays, LANES):
            simd.store_first(out, first + at, simd.load(source, first + at), relays - at)


@BriefKernel
def _sound(
    start: int,
    stop: int,
    sizes: Sizes,
    estimate: FloatArray,
    clusters: Array,
    relays: Array,
    known: FloatArray,
    ages: FloatArray,
) -> None:
    links = ages.shape[1] // 2
    for row in range(start, stop):
        for mode in range(2):
            heard = relays if mode else clusters
            for sender in range(heard.shape[1]):
                if heard[row, sender]:
                    copy_sounded(sizes, mode, sender, estimate[row], known[row])
                    first, count, step = sounded_links(sizes, mode, sender)
                    for link in range(count):
                        ages[row, mode * links + first + link * step] = 0
        for link in range(2 * links):
            ages[row, link] += 1
