"""Between the kernels' channel layout, [entry, link], and shaped complex arrays."""

import math

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.random import BATCH
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import ComplexArray, FloatArray


def channel_shapes(config: CoreConfig) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of one slot's MA and BC channels."""
    z, n, m = config.clusters, config.relays, config.antennas
    return (z, n, config.users * m, config.users * m), (z, n, config.users, m, m)


def channel_size(config: CoreConfig) -> int:
    """The real numbers in one slot's channels."""
    return 2 * sum(map(math.prod, channel_shapes(config)))


def padded(size: int, *leading: int) -> FloatArray:
    """Rows of zeros, padded for the generator's batches and for the last SIMD load."""
    shape = *leading, -(-size // BATCH) * BATCH + LANES
    room = np.zeros(math.prod(shape) + LANES, np.float32)
    first = -room.ctypes.data // room.itemsize % LANES  # so that rows start on cache lines
    return room[first : first - LANES].reshape(shape)


def allocate(config: CoreConfig, *leading: int) -> FloatArray:
    return padded(channel_size(config), *leading)


def views(config: CoreConfig, channels: FloatArray, span: int = 1) -> tuple[FloatArray, FloatArray]:
    """[row, antenna, stream, re/im, link] and [row, user, antenna, stream, re/im, link].

    A BC code over `span` symbols has that many times the antennas and streams.
    """
    users, links = config.users, config.links
    wide, narrow = users * config.antennas, span * config.antennas
    ma, bc, _ = np.split(channels, 2 * links * np.cumsum([wide**2, users * narrow**2]), axis=1)
    return ma.reshape(-1, wide, wide, 2, links), bc.reshape(-1, users, narrow, narrow, 2, links)


def pack(config: CoreConfig, ma: ComplexArray, bc: ComplexArray, out: FloatArray) -> None:
    """Write complex channels, each [row, *channel_shapes], into `out`."""
    for source, target in zip((ma, bc), views(config, out), strict=True):
        by_link = np.moveaxis(source.reshape(len(out), config.links, *source.shape[3:]), 1, -1)
        target[..., 0, :], target[..., 1, :] = by_link.real, by_link.imag


def per_entry(config: CoreConfig, per_link: FloatArray) -> FloatArray:
    """[mode, link] as one row of channels."""
    row = allocate(config, 1)
    for part, values in zip(views(config, row), per_link, strict=True):
        part[...] = values.ravel()
    return row


def unpack(config: CoreConfig, channels: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """The reverse of `pack`."""
    ma, bc = (
        np.moveaxis(part[..., 0, :] + 1j * part[..., 1, :], -1, 1).reshape(-1, *shape)
        for part, shape in zip(views(config, channels), channel_shapes(config), strict=True)
    )
    return ma, bc
