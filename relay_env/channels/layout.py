"""Between the kernels' channel layout, [entry, link], and shaped complex arrays."""

import math
from collections.abc import Sequence

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.random import BATCH
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import ComplexArray, FloatArray


def channel_shapes(config: CoreConfig) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of one slot's MA and BC channels."""
    z, n, m = config.clusters, config.relays, config.antennas
    return (z, n, config.users * m, config.users * m), (z, n, config.users, m, m)


def blocks(config: CoreConfig, span: int = 1) -> list[tuple[int, ...]]:
    """The shape of each mode's part of a row: [user,] antenna, stream, re/im, link.

    A BC code over `span` symbols has that many times the antennas and streams.
    """
    users, m, links = config.users, config.antennas, config.links
    relayed = [(users * m, users * m, 2, links), (users, span * m, span * m, 2, links)]
    return [*relayed, (m, m, 2, config.clusters)][: config.modes]


def channel_size(config: CoreConfig) -> int:
    """The real numbers in one slot's channels of the relays' links."""
    return 2 * sum(map(math.prod, channel_shapes(config)))


def padded(size: int, *leading: int) -> FloatArray:
    """Rows of zeros, padded for the generator's batches and for the last SIMD load."""
    shape = *leading, -(-size // BATCH) * BATCH + LANES
    room = np.zeros(math.prod(shape) + LANES, np.float32)
    first = -room.ctypes.data // room.itemsize % LANES  # so that rows start on cache lines
    return room[first : first - LANES].reshape(shape)


def allocate(config: CoreConfig, *leading: int, span: int = 1) -> FloatArray:
    return padded(sum(map(math.prod, blocks(config, span))), *leading)


def views(config: CoreConfig, channels: FloatArray, span: int = 1) -> list[FloatArray]:
    """Each mode's block, as [row, *its shape in `blocks`]."""
    parts, start = [], 0
    for shape in blocks(config, span):
        parts.append(channels[:, start : (start := start + math.prod(shape))].reshape(-1, *shape))
    return parts


def pack(config: CoreConfig, modes: Sequence[ComplexArray], out: FloatArray) -> None:
    """Write the first modes' complex channels, each [row, link..., entry...], into `out`."""
    for source, target in zip(modes, views(config, out), strict=False):
        by_link = np.moveaxis(source.reshape(len(out), -1, *target.shape[1:-2]), 1, -1)
        target[..., 0, :], target[..., 1, :] = by_link.real, by_link.imag


def unpack(config: CoreConfig, channels: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """The relays' channels, each [row, *channel_shapes]."""
    ma, bc = (
        np.moveaxis(part, -1, 1).copy().view(np.complex64).reshape(-1, *shape)
        for part, shape in zip(views(config, channels), channel_shapes(config), strict=False)
    )
    return ma, bc


def per_entry(config: CoreConfig, per_link: FloatArray) -> FloatArray:
    """A value for each link of every mode, as one row of channels."""
    row, values = allocate(config, 1), per_link.ravel()
    for mode, part in enumerate(views(config, row)):
        part[...] = values[mode * config.links :][: part.shape[-1]]
    return row


def link_gains_db(config: CoreConfig) -> FloatArray:
    """[link]: the mean power of each link of every mode."""
    direct = np.full(config.all_links - 2 * config.links, config.direct_gain_db, float)
    return np.concatenate([config.gains_db.ravel(), direct])
