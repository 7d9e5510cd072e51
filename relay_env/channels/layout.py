"""Between the kernels' channel layout, [entry, link], and shaped complex arrays."""

import math

import numpy as np

from relay_env.config import Config
from relay_env.kernels.random import BATCH
from relay_env.kernels.simd import LANES
from relay_env.support.arrays import ComplexArray, FloatArray


def channel_shapes(config: Config) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of one slot's MA and BC channels."""
    z, n, m = config.clusters, config.relays, config.antennas
    return (z, n, 2 * m, 2 * m), (z, n, 2, m, m)


def channel_size(config: Config) -> int:
    """The real numbers in one slot's channels."""
    return 2 * sum(map(math.prod, channel_shapes(config)))


def allocate(config: Config, *leading: int) -> FloatArray:
    """Rows of zeros, padded for the generator's batches and for the last SIMD load."""
    width = -(-channel_size(config) // BATCH) * BATCH + LANES
    return np.zeros((*leading, width), np.float32)


def views(config: Config, channels: FloatArray) -> tuple[FloatArray, FloatArray]:
    """[row, antenna, stream, re/im, link] and [row, user, antenna, stream, re/im, link]."""
    m, links = config.antennas, config.links
    ma, bc, _ = np.split(channels, [8 * m * m * links, channel_size(config)], axis=1)
    return ma.reshape(-1, 2 * m, 2 * m, 2, links), bc.reshape(-1, 2, m, m, 2, links)


def pack(config: Config, ma: ComplexArray, bc: ComplexArray, out: FloatArray) -> None:
    """Write complex channels, each [row, *channel_shapes], into `out`."""
    for source, target in zip((ma, bc), views(config, out), strict=True):
        by_link = np.moveaxis(source.reshape(len(out), config.links, *source.shape[3:]), 1, -1)
        target[..., 0, :], target[..., 1, :] = by_link.real, by_link.imag
