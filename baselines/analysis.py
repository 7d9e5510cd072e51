"""The paper's formulas, and the Markov chain of the buffer levels under MW-Max-Link."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from baselines.levels import LevelStates, why_not_markov
from baselines.max_link import MWMaxLink
from relay_env import Config
from relay_env.support.arrays import ComplexArray, FloatArray
from relay_env.support.validation import choice
from relay_env.toolkit import by_buffer, independent_slots, pairwise_error, worst_case_pep

__all__ = [
    "BufferChain",
    "Operations",
    "buffer_chain",
    "df_capacity",
    "metric_count",
    "mutual_information",
    "operations",
    "pairwise_error",
    "worst_case_pep",
]

PAPER_W = {"bpsk": 1, "qpsk": 3}


def mutual_information(channel: ComplexArray, energy_per_antenna: float) -> FloatArray:
    """log2 det(I + g²·H·Hᴴ) for channels [..., antenna, stream]. The paper's I_DF is its mean."""
    gram = energy_per_antenna * channel @ channel.conj().swapaxes(-1, -2)
    return np.asarray(np.linalg.slogdet(np.eye(channel.shape[-2]) + gram)[1] / math.log(2))


def df_capacity(ma: ComplexArray, bc: ComplexArray, energy_per_antenna: float) -> float:
    """C_DF = ½·min(I_MA, I_BC), each averaged over the channels given."""
    return min(float(mutual_information(h, energy_per_antenna).mean()) for h in (ma, bc)) / 2


def metric_count(streams: int, symbol_distances: int) -> int:
    """The paper's X = Σ 2^(i−1)·W^i·C(M', i): metrics to compute for one channel matrix.

    The paper takes W = 3 for QPSK, which has 4 non-zero differences up to sign; 4 counts them all.
    """
    terms = range(1, streams + 1)
    return sum(2 ** (i - 1) * symbol_distances**i * math.comb(streams, i) for i in terms)


class Operations(NamedTuple):
    additions: float
    multiplications: float


def operations(scheme: str, config: Config) -> Operations:
    """The paper's count for one slot's selection."""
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
    occupancy: FloatArray  # [level]: the chance that a buffer holds that many groups
    backlog: float  # mean groups in all buffers
    delay: float  # mean slots from MA to BC


def buffer_chain(config: Config, samples: int = 2**19) -> BufferChain:
    """The levels' steady state under MW-Max-Link, from sampled distances and without packets.

    Half of all slots deliver a group, so by Little's law the delay is twice the backlog.
    """
    if reason := why_not_markov(config):
        raise ValueError(f"the buffer levels are no Markov chain: {reason}")
    states, rule = LevelStates(config), MWMaxLink(config)
    batches = (rule.scores(batch) for batch in independent_slots(config, rule.reads))
    best = (by_buffer(config, scores).max(axis=3).reshape(len(scores), -1) for scores in batches)
    first = next(best)
    scores = np.concatenate([first, *itertools.islice(best, samples // len(first))]).T
    shares = states.stationary(states.choices(scores, np.zeros(states.valid.shape)).chances)
    occupancy = np.bincount(states.levels.ravel(), shares.repeat(config.buffers)) / config.buffers
    backlog = float(shares @ states.stored)
    return BufferChain(occupancy, backlog, 2 * backlog)
