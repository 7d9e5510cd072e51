"""The distribution of each option's best link term, far into its tail and in double precision."""

from typing import NamedTuple

import numpy as np

from relay_env.channels.layout import channel_shapes
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.link import phy
from relay_env.measure.rare.deep_fades import EDGES, DeepFadeSampler
from relay_env.network.hop_rewards import REWARDS
from relay_env.network.observation import channel_views
from relay_env.support.arrays import Array, ComplexArray, FloatArray, Observation

_BINS = 320
_BIN_EDGES = np.expm1(np.linspace(0, np.log1p(600), _BINS))  # of an option's own depth


class Tails(NamedTuple):
    """Each [option, bin], from the lowest term up."""

    terms: FloatArray
    chances: FloatArray
    stuck: Array


def why_no_tails(config: CoreConfig) -> str | None:
    reasons = {
        f"the reward {config.reward}": config.reward not in ("ber", "pep", "outage"),
        "csi_beta": config.csi_beta,
        "antenna_correlation": config.antenna_correlation,
        "reciprocal channels": config.reciprocal,
        "ideal packets": not config.declared.sends_bits and config.reward != "outage",
        "a mechanism that scales the links": config.declared.has_gain,
        "a mechanism that fails hops without declaring least_rate": any(
            each.mechanism.defines("counts") and not each.declaration.least_rate
            for each in config.declared.installed
        ),
        "an idle action": config.offers_idle,
        "destination_positions": not config.users_alike,
        "a broadcast code": config.broadcast != "single",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _terms(config: CoreConfig, h: ComplexArray) -> tuple[FloatArray, Array]:
    """For links [..., user, antenna, stream]: the link terms and outages, [level, ...]."""
    terms, stuck = [], []
    least_rate = config.declared.least_rate
    for level, cost in zip(config.energies.tolist(), config.declared.costs, strict=True):
        energy = config.energy_per_antenna * level
        term: FloatArray = np.zeros(h.shape[:-3])
        if config.reward == "ber":
            xor = h.shape[-1] > config.antennas
            term = -phy.link_error(h, energy, None, config.modulation, config.receiver, xor).mean(
                -1
            )
        elif config.reward == "pep":
            term = -phy.worst_case_pep(phy.min_distance(h, config.modulation).min(-1), energy)
        fails = np.zeros(term.shape, bool)
        if least_rate:
            gram = np.eye(h.shape[-1]) + energy * h @ h.conj().mT
            fails = np.linalg.slogdet(gram)[1].min(-1) < least_rate * np.log(4)
        lost = REWARDS[config.reward].in_outage or 0.0
        terms.append(np.where(fails, lost, term) - cost)
        stuck.append(fails)
    return np.array(terms), np.array(stuck)


def precise_terms(config: CoreConfig, batch: Observation) -> FloatArray:
    """`link_reward` from the CSI, where single precision would make it 0."""
    ma, bc = channel_views(batch, config)
    terms = np.stack([_terms(config, h)[0] for h in (ma[..., None, :, :], bc)], axis=1)
    return np.moveaxis(terms, 2, 0).reshape(len(ma), -1)


def option_tails(config: CoreConfig, pool: int) -> Tails:
    """From one pool of weak links. Those of other numbers are independent."""
    by = "error" if config.reward == "ber" else "distance"
    by = "rate" if config.declared.least_rate else by
    links, episode = DeepFadeSampler(config, by), Episode(replica_keys(0, 1), Domain.CALIBRATION)
    mass, found = -np.diff(np.exp(-EDGES)), []
    for mode, shape in enumerate(channel_shapes(config)):
        cells = (
            links.cells(mode, episode, pool).view(np.complex64).reshape(len(mass), -1, *shape[-2:])
        )
        known: dict[bytes, tuple[FloatArray, FloatArray, Array]] = {}
        for gains in config.gains_db[mode].reshape(config.buffers, -1):
            if gains.tobytes() not in known:
                known[gains.tobytes()] = terms, chances, _ = _best_of(config, cells, mass, gains)
                beyond = chances.cumsum() < np.exp(-links.reach(mode) * len(gains))
                if terms[beyond] @ chances[beyond] < 0.1 * (terms @ chances):
                    raise ValueError("its fades are deeper than can be drawn for this receiver")
            found.append(known[gains.tobytes()])
    return Tails(*map(np.array, zip(*found, strict=True)))


def _best_of(
    config: CoreConfig, cells: ComplexArray, mass: FloatArray, gains: FloatArray
) -> tuple[FloatArray, FloatArray, Array]:
    """Independent links' distribution functions multiply."""
    distinct, counts = np.unique(gains, return_counts=True)
    terms, stuck = (
        np.array(part)
        for part in zip(*(_terms(config, cells * 10 ** (g / 20)) for g in distinct), strict=True)
    )
    level = terms.argmax(axis=1)[:, None]
    terms, stuck = (np.take_along_axis(part, level, 1)[:, 0] for part in (terms, stuck))
    order = np.argsort(terms, axis=None, kind="stable")
    link, cell = np.unravel_index(order, terms.shape)
    below = np.cumsum(mass[cell] * (link == np.arange(len(distinct))[:, None]), axis=1)
    with np.errstate(divide="ignore"):
        depth = np.maximum(-counts @ np.log(below), 0)
    chances, fails = np.diff(np.exp(-depth), prepend=0), stuck.ravel()[order]
    # Outages have the lowest terms, and a bin of their own.
    bins = np.where(fails, 0, np.maximum(_BINS - np.searchsorted(_BIN_EDGES, depth, "right"), 1))
    binned = np.bincount(bins, chances, _BINS)
    means = np.bincount(bins, chances * terms.ravel()[order], _BINS) / np.maximum(binned, 1e-300)
    return (
        np.where(binned > 0, means, -1e9),
        binned.astype(float),
        (np.arange(_BINS) == 0) & fails.any(),
    )
