"""Each link's expected reward given its estimate.

With prior power σ² and error power σe², H given Ĥ is CN(κ·Ĥ, κ·σe²) with κ = σ²/(σ² + σe²).
"""

import functools
from typing import Any

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.simd import LANES
from relay_env.kernels.special import tail
from relay_env.link import phy
from relay_env.link.hop import SIDE, Hop, rate, real_form
from relay_env.link.modulation import MODULATIONS
from relay_env.link.receivers import exhaustive, maximum_likelihood
from relay_env.link.receivers.interface import all_distances
from relay_env.network.actions import actions_of
from relay_env.network.observation import channel_views
from relay_env.support.arrays import ComplexArray, FloatArray, IntArray, Observation

_DRAWS = {"pep": 512, "sum_rate": 16}  # of H for each link, where there is no closed form
_POOL, _ENTRIES = 2**14, 128
_SCRATCH = _ENTRIES * LANES


def is_sampled(config: CoreConfig) -> bool:
    return config.csi_beta > 0 and config.reward in _DRAWS


def why_no_posterior(config: CoreConfig) -> str | None:
    """Why `expected_link_reward` is not the exact expectation, if it is not."""
    if config.csi_beta:
        if config.declared.has_gain:
            return "with csi_beta, no expectation is known under a mechanism's gain"
        scheme = MODULATIONS[config.modulation]
        if config.declared.hops_can_fail or config.broadcast != "single":
            return "with csi_beta, no expectation is known under target_rate or a broadcast code"
        if config.antenna_correlation:
            return "with csi_beta, no expectation is known under antenna_correlation"
        if not config.users_alike:
            return "with csi_beta, no expectation is known under destination_positions"
        if config.reciprocal and np.ptp(config.gains_db, axis=0).any():
            return (
                "with reciprocal channels of unequal gain, each estimate informs on the other link"
            )
        if config.users * config.antennas * scheme.bits > exhaustive.MAX_BITS:
            return f"with csi_beta, an MA symbol vector may hold {exhaustive.MAX_BITS} bits at most"
        if config.reward == "ber" and (config.receiver != "ml" or scheme.depth > 1):
            return "with csi_beta, the expected BER bound is known for ML with BPSK or QPSK only"
    return None


def expected_link_reward(config: CoreConfig, observation: Observation, draw: int = 0) -> FloatArray:
    """[row, sending action]. Where it is sampled, another `draw` gives an independent estimate."""
    if not config.csi_beta:
        return observation["link_reward"][:, : actions_of(config).sending]
    ma, bc = channel_views(observation, config)
    power = 10 ** (config.gains_db / 10)
    kappa = power / (power + config.csi_error_variance)
    expect = _sampled if is_sampled(config) else _link_error
    parts = []
    for energy in config.energies.tolist():  # a power level acts as a gain on H, Ĥ and their gap
        level = config.model_construct(**dict(config) | {"csi_beta": config.csi_beta * energy})
        for estimate, own in zip((ma[..., None, :, :], bc), kappa, strict=True):
            term = expect(level, estimate * np.float32(energy**0.5), own, draw)
            parts.append(term)
    return np.asarray(np.stack(parts, axis=1).reshape(len(ma), -1) - actions_of(config).cost)


def _link_error(
    config: CoreConfig, estimate: ComplexArray, kappa: FloatArray, draw: int
) -> FloatArray:
    """For symbols of constant power, the unknown part of H acts exactly as more white noise."""
    streams = estimate.shape[-1]
    kappa = kappa[..., None, None, None]
    noise = 1 + config.energy_per_antenna * streams * kappa * config.csi_error_variance
    estimate = estimate / np.sqrt(noise).astype(np.float32)
    channel, energy = kappa.astype(np.float32) * estimate, config.energy_per_antenna
    errors = phy.link_error(
        channel, energy, estimate, config.modulation, xor=streams > config.antennas
    )
    return np.asarray(-errors.mean(axis=-1))


@functools.cache
def _pool() -> FloatArray:
    """N(0, ½) values [entry, draw], in antithetic pairs."""
    half = np.random.default_rng(0).standard_normal((_ENTRIES, _POOL // 2), np.float32) / 2**0.5
    return np.stack([half, -half], axis=2).reshape(_ENTRIES, _POOL)


def _sampled(
    config: CoreConfig, estimate: ComplexArray, kappa: FloatArray, draw: int
) -> FloatArray:
    users, streams = estimate.shape[-3:-1]
    hop = MODULATIONS[config.modulation].hop(
        streams, config.energy_per_antenna, streams > config.antennas
    )
    means: Any = np.array(kappa[..., None, None, None] * estimate, np.complex64, order="C")
    means = means.view(np.float32).reshape(-1, users, 2 * streams**2)
    spreads = np.broadcast_to(
        np.sqrt(kappa * config.csi_error_variance), estimate.shape[:3]
    ).flatten()
    # Each link reads the pool from a place set by its own bits: no state, and no shared bias.
    draws = _DRAWS[config.reward]
    places = 2 * ((means.view(np.uint32)[:, :, draw].astype(np.int64)) % ((_POOL - draws) // 2))
    out = np.zeros(len(means))
    pep = config.reward == "pep"
    _average(maximum_likelihood(hop), hop, means, spreads, _pool(), places, draws, pep, out)
    return out.reshape(estimate.shape[:3])


@Kernel
def _average(
    search: Any,
    hop: Hop,
    means: FloatArray,
    spreads: FloatArray,
    pool: FloatArray,
    places: IntArray,
    draws: int,
    pep: bool,
    out: FloatArray,
) -> None:
    """Minus the PEP, or the rate, of each link over `draws` channels, sixteen at a time."""
    flat, distance = simd.stack(np.float32, 1, _SCRATCH)[0], simd.stack(np.float32, 1, LANES)[0]
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for link in range(len(means)):
        for first in range(0, draws, LANES):
            simd.store(distance, 0, simd.floats(np.inf))
            for user in range(means.shape[1]):
                for entry in range(means.shape[2]):
                    noise = simd.load(pool, entry * _POOL + places[link, user] + first)
                    simd.store(
                        flat, entry * LANES, noise * spreads[link] + means[link, user, entry]
                    )
                if pep:
                    all_distances(search, hop, flat, LANES, distance)
                else:
                    for lane in range(LANES):
                        real_form(hop, flat, lane, LANES, matrix)
                        out[link] += rate(hop, matrix) / draws
            if pep:
                one_hop = tail(simd.load(distance, 0) * (hop.energy / 2), 0.0)
                out[link] -= simd.lane_sum(one_hop * (2 - one_hop)) / draws
