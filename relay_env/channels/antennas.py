"""What the antenna arrays do to a link's matrix: correlated entries, and the line of sight."""

import math

import numpy as np

from relay_env.channels import layout
from relay_env.channels.fading import Fading
from relay_env.core_config import CoreConfig
from relay_env.kernels import random
from relay_env.support.arrays import FloatArray


def _by_user(config: CoreConfig, channels: FloatArray) -> list[FloatArray]:
    """For each mode, a view [row, user, receive antenna, transmit antenna, re/im, link]."""
    ma, bc, *_ = layout.views(config, channels)
    return [ma.reshape(*ma.shape[:2], config.users, -1, *ma.shape[3:]).swapaxes(1, 2), bc]


def correlate(config: CoreConfig, channels: FloatArray) -> None:
    """The Kronecker model, in place: H ← L·H·Lᵀ, where L·Lᵀ has the entries ρ^|i − j|.

    That L is the recursion hᵢ ← ρ·hᵢ₋₁ + √(1 − ρ²)·hᵢ along an array.
    """
    rho = config.antenna_correlation
    for part in _by_user(config, channels):
        for array in (part, part.swapaxes(2, 3)):
            for antenna in range(1, array.shape[2]):
                entries = array[:, :, antenna]
                entries *= math.sqrt(1 - rho**2)
                entries += rho * array[:, :, antenna - 1]


def line_of_sight(config: CoreConfig, source: Fading) -> FloatArray:
    """Entries of power K/(K + 1), whose phases last the episode.

    With rank one, a user's matrix is a(θ)·a(θ')ᴴ·e^(jφ), where a(θ)ₙ = e^(jπn·sin θ).
    """

    def uniform_angles(draw: int) -> list[FloatArray]:
        normals = layout.allocate(config, source.launch.rows)
        source.normals(random.LINE_OF_SIGHT, draw, normals)
        return [np.arctan2(part[..., 1, :], part[..., 0, :]) for part in _by_user(config, normals)]

    phases, out = uniform_angles(0), layout.allocate(config, source.launch.rows)
    if config.line_of_sight == "rank-one":
        phases = [*map(_plane_wave, phases, uniform_angles(1), uniform_angles(2))]
    for part, phase in zip(_by_user(config, out), phases, strict=True):
        part[..., 0, :], part[..., 1, :] = np.cos(phase), np.sin(phase)
    out *= math.sqrt(config.rician_k / (config.rician_k + 1))
    return out


def _plane_wave(*angles: FloatArray) -> FloatArray:
    """Phases [row, user, receive antenna, transmit antenna, link], from three angles each."""
    offset, arrival, departure = (each[:, :, :1, :1] for each in angles)
    receiving, sending = np.indices(angles[0].shape[2:4])[..., None]
    return np.asarray(offset + np.pi * (receiving * np.sin(arrival) - sending * np.sin(departure)))
