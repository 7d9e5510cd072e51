"""The paper's formulas, and the Markov chain of the buffer levels under MW-Max-Link."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from baselines.bounds.chains import Chain
from baselines.rules.max_link import MWMaxLink
from baselines.solver.iteration import Model, Samples, choose
from relay_env.interface.assumptions import Assumption, Power, why_unsupported
from relay_env.link.phy import pairwise_error, worst_case_pep
from relay_env.network.actions import actions_of
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.independent import independent_slots
from relay_env.sampling.promises import check_promises
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.arrays import ComplexArray, FloatArray
from relay_env.support.validation import choice

__all__ = [
    "BufferChain",
    "Operations",
    "OutageChain",
    "buffer_chain",
    "df_capacity",
    "link_outage",
    "max_link_chain",
    "max_max_outage",
    "max_min_outage",
    "metric_count",
    "mutual_information",
    "operations",
    "pairwise_error",
    "worst_case_pep",
]

PAPER_W = {"bpsk": 1, "qpsk": 3}

_NEEDS = Assumption.MASKS, Assumption.HOPS


def mutual_information(channel: ComplexArray, energy_per_antenna: float) -> FloatArray:
    """Return log2 det(I + g²·H·Hᴴ) for each channel, in bits per channel use.

    The paper's I_DF is its mean.

    Args:
        channel: Complex matrices H, [..., antenna, stream]. The result has the leading axes.
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
    """
    gram = energy_per_antenna * channel @ channel.conj().swapaxes(-1, -2)
    return np.asarray(np.linalg.slogdet(np.eye(channel.shape[-2]) + gram)[1] / math.log(2))


def df_capacity(ma: ComplexArray, bc: ComplexArray, energy_per_antenna: float) -> float:
    """Return the decode-and-forward capacity C_DF = ½·min(I_MA, I_BC), in bits per channel use.

    Each hop's mutual information is averaged over the channels that are given.

    Args:
        ma: The uplink (multiple-access) channels, as complex matrices [..., antenna, stream].
        bc: The downlink (broadcast) channels, as complex matrices [..., antenna, stream].
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
    """
    return min(float(mutual_information(h, energy_per_antenna).mean()) for h in (ma, bc)) / 2


def metric_count(streams: int, symbol_distances: int) -> int:
    """Return the paper's X = Σ 2^(i−1)·W^i·C(M', i), the distances to compute for one matrix.

    Args:
        streams: M', the number of streams. The sum runs over i from 1 to M'.
        symbol_distances: W, the number of non-zero differences between symbols, up to sign. It is 1
            for BPSK. The paper takes 3 for QPSK, which has 4; passing 4 counts them all.
    """
    terms = range(1, streams + 1)
    return sum(2 ** (i - 1) * symbol_distances**i * math.comb(streams, i) for i in terms)


class Operations(NamedTuple):
    """The arithmetic of one slot's link selection, as `operations` counts it.

    Attributes:
        additions: The number of additions.
        multiplications: The number of multiplications.
    """

    additions: float
    multiplications: float


def operations(scheme: str, config: ConfigLike) -> Operations:
    """Return the paper's count of the additions and multiplications in one slot's selection.

    Args:
        scheme: "MW-Max-Link", "TW-Max-Link" or "TW-Max-Min".
        config: The network, with BPSK or QPSK: a `Config`, an id or an environment.
    """
    config = as_config(config)
    links = {
        "MW-Max-Link": config.links,
        "TW-Max-Link": config.relays,
        "TW-Max-Min": config.relays / 2,
    }
    factor = links[choice("scheme", scheme, links)] * config.antennas
    w = PAPER_W[choice("modulation in the paper's count", config.modulation, PAPER_W)]
    metrics = 2 * metric_count(config.antennas, w) + metric_count(2 * config.antennas, w)
    return Operations(factor * (metrics - 3), factor * metrics)


class BufferChain(NamedTuple):
    """The steady state of the buffers under MW-Max-Link, as `buffer_chain` computes it.

    Attributes:
        occupancy: Entry k is the probability that a buffer holds k groups (blocks of M packets).
        backlog: The mean number of groups in all buffers together.
        delay: The mean slots from a group's uplink to its downlink.
    """

    occupancy: FloatArray  # [level]: the chance that a buffer holds that many groups
    backlog: float  # mean groups in all buffers
    delay: float  # mean slots from MA to BC


def buffer_chain(config: ConfigLike, samples: int = 2**19) -> BufferChain:
    """Return the steady state of the Markov chain of the buffer occupancies under MW-Max-Link.

    It is computed from sampled distances, and no packets are sent. Half of all slots deliver a
    group (a block of M packets), so by Little's law the delay is twice the backlog.

    Args:
        config: The network: a `Config`, an id or an environment. It raises a `ValueError` if the
            occupancies are no Markov chain there, or if hops can fail.
        samples: About how many slots of channels to sample.
    """
    config = as_config(config)
    check_promises(config)
    if reason := why_channels_have_memory(config) or why_unsupported(
        config, [Assumption.LEVELS, *_NEEDS]
    ):
        raise ValueError(f"the buffer levels are no Markov chain: {reason}")
    if config.declared.hops_can_fail:
        raise ValueError("with a target_rate, use max_link_chain")
    config = config.keeping(lambda each: not each.declaration.axis).replace(idle=False)
    states, rule = Chain.of(config), MWMaxLink(config)
    batches = (rule.scores(batch) for batch in independent_slots(config, rule.reads))
    best = (
        actions_of(config).by_buffer(scores).max(axis=3).reshape(len(scores), -1)
        for scores in batches
    )
    first = next(best)
    scores = np.concatenate([first, *itertools.islice(best, samples // len(first))]).T
    shares = _shares(
        states, choose(Samples.certain(scores), np.where(states.valid, 0, -np.inf)).chances
    )
    occupancy = np.bincount(states.levels.ravel(), shares.repeat(config.buffers)) / config.buffers
    backlog = float(shares @ states.levels.sum(axis=1))
    return BufferChain(occupancy, backlog, 2 * backlog)


def _shares(states: Chain, chances: FloatArray) -> FloatArray:
    """Each state's exact long-run share. A faint chance of restarting makes it unique."""
    count, restart = len(chances), 1e-11
    moves = Model(states.following, 0 * chances).policy(chances, np.zeros(count)).transitions
    system = scipy.sparse.csc_array(scipy.sparse.eye_array(count) - (1 - restart) * moves.T)
    shares = scipy.sparse.linalg.spsolve(system, np.full(count, restart / count))
    return np.asarray(shares / shares.sum(), np.float64)


def link_outage(config: ConfigLike) -> float:
    """Return the outage probability of one link, p = 1 − exp(−(2^(2R) − 1)/E).

    R is the `target_rate`, and E is the linear SNR.

    Args:
        config: A one-way network with one antenna, a `target_rate`, Rayleigh fading, exact CSI and
            no link gains, as a `Config`, an id or an environment. Any other raises a `ValueError`.
    """
    config = as_config(config)
    needs = {
        "exchange='one-way', antennas=1 and a target_rate": (
            config.users == 1 == config.antennas and config.declared.least_rate
        ),
        "links without gains, from one relay at a time": (
            not config.gains_db.any() and config.broadcast == "single" and not config.reciprocal
        ),
        "Rayleigh fading with exact CSI": not (
            config.csi_beta
            or why_channels_have_memory(config.replace(coherence_slots=1))
            or why_unsupported(config, [Assumption.LEVELS])
        ),
    }
    check_promises(config)
    if reason := why_unsupported(config, _NEEDS, [Power.DROPS, Power.LATE, Power.PILOTS]):
        raise ValueError(f"the outage formulas do not hold: {reason}")
    for need in (need for need, met in needs.items() if not met):
        raise ValueError(f"the outage formulas need {need}")
    energy = config.energy_per_antenna * config.energies[config.nominal_level]
    return -math.expm1(-(4 ** (config.declared.least_rate or 0) - 1) / energy)


def max_min_outage(config: ConfigLike) -> float:
    """Return the outage probability of max-min selection without buffers, (1 − (1 − p)²)^N.

    It is the probability that none of the N relays has two good hops. Each link fails with
    probability p.

    Args:
        config: A network for which `link_outage` gives p: a `Config`, an id or an environment.
    """
    config = as_config(config)
    p = link_outage(config)
    return (p * (2 - p)) ** config.links


def max_max_outage(config: ConfigLike) -> float:
    """Return the outage probability of max-max selection with endless buffers, 1 − (1 − p^N)².

    It is the probability that either hop fails at all N relays. Each link fails with probability p.

    Args:
        config: A network for which `link_outage` gives p: a `Config`, an id or an environment.
    """
    config = as_config(config)
    hop = link_outage(config) ** config.links
    return hop * (2 - hop)


class OutageChain(NamedTuple):
    """The steady state of Max-Link under outages, as `max_link_chain` computes it.

    Attributes:
        outage: The share of slots that are in outage.
        delay: The mean slots from a packet's reception at a relay to its forwarding.
    """

    outage: float  # the share of slots
    delay: float  # mean slots from reception to forwarding


def max_link_chain(config: ConfigLike) -> OutageChain:
    """Return Max-Link's outage probability and delay, from the Markov chain of its buffers.

    Each link fails with probability p. With D valid links a slot fails with probability p^D, and
    otherwise each of them is equally likely to be chosen.

    Args:
        config: A network for which `link_outage` gives p: a `Config`, an id or an environment. It
            needs `coherence_slots=1`.
    """
    config = as_config(config)
    if config.coherence_slots > 1:
        raise ValueError("the chain needs coherence_slots=1")
    p, states = link_outage(config), Chain.of(config)
    options = states.valid.sum(axis=1, keepdims=True) / 2
    fails = p ** (options * config.links / config.buffers)
    chances = states.valid / options * np.hstack([1 - fails, fails]).repeat(2 * config.buffers, 1)
    shares = _shares(states, chances)
    outage = float(shares @ fails[:, 0])
    return OutageChain(outage, float(shares @ states.levels.sum(axis=1)) / ((1 - outage) / 2))
