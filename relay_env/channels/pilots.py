"""The links that one pilot sounds: in MA a cluster's to all relays, in BC a relay's to all."""

import math
from typing import TypeAlias

from relay_env.channels import layout
from relay_env.config import Config
from relay_env.kernels import simd
from relay_env.kernels.compiler import inlined
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import FloatArray

Sizes: TypeAlias = tuple[int, int, int, int]  # clusters, relays, and an MA and a BC link's entries


def sizes_of(config: Config) -> Sizes:
    ma, bc = (2 * math.prod(shape[2:]) for shape in layout.channel_shapes(config))
    return config.clusters, config.relays, ma, bc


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
