"""Sums of the slots' outcomes, for each replica."""

from typing import Any

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import BC, DIRECT, MA
from relay_env.network.hooks.checks import Figures
from relay_env.support.arrays import Array, FloatArray, IntArray

# A delay counts in the first bin that is not below it: exact to 256 slots, then in steps of 2%.
DELAY_BINS = np.concatenate([np.arange(256), np.ceil(256 * 1.02 ** np.arange(807))])
# What can rest on rare slots. A sum of squares tells how many slots carry its sum.
LINK_SUMS = (
    *("ma_error", "bc_error", "pep", "outage", "earned"),
    *("error_squares", "pep_squares", "outage_squares", "earned_squares"),
)
_PER_REPLICA = (
    *("slots", "reward", "rate", "stored", "preloaded", "dropped", "invalid_action"),
    *("ma_slots", "bc_slots", "energy", "count_squares", *LINK_SUMS),
    *("queued", "arrived", "lost", "latency", "late_groups", "direct_slots", "direct_error"),
)
_PER_CLUSTER = "groups", "packets", "packet_errors", "bit_errors", "delay", "late"
OWN, WEIGHT = "own ", "weight "  # before the name of a mechanism's figure


class Accumulator:
    def __init__(self, config: CoreConfig, replicas: int, has_sources: bool = False) -> None:
        self._launch = Launcher(replicas)
        self._group_packets = config.users * config.antennas
        self._sums = (
            np.zeros(replicas, [(name, "f8") for name in _PER_REPLICA]),
            np.zeros((replicas, config.clusters), [(name, "f8") for name in _PER_CLUSTER]),
            np.zeros((replicas, 2 if has_sources else 1, len(DELAY_BINS))),
        )
        self._own: dict[str, Any] = {}

    def add(
        self,
        outcomes: Array,
        hops: Array,
        rewards: FloatArray,
        figures: Figures,
        further_delays: IntArray,
    ) -> None:
        """Count one slot of every replica, with its `hops` [replica, hop].

        `further_delays` are those of `Buffers`.
        """
        sizes = self._group_packets, DELAY_BINS
        self._launch(_add, outcomes, hops, rewards, further_delays, *sizes, *self._sums)
        for name, pair in figures.items():
            for key, part in zip((OWN + name, WEIGHT + name), pair, strict=True):
                self._own[key] = self._own.get(key, 0) + part

    def add_weighted(
        self, rows: IntArray, outcomes: Array, earned: FloatArray, weights: FloatArray
    ) -> None:
        """Count the `LINK_SUMS` alone, of slots that belong to the replicas `rows`."""
        self._launch(_add_weighted, rows, outcomes, earned, weights, self._sums[0])

    def totals(self) -> dict[str, FloatArray]:
        """[replica], [replica, cluster] or, for "delays", [replica, delay | latency, bin]."""
        replicas, clusters, delays = self._sums
        totals = {name: replicas[name] for name in _PER_REPLICA} | self._own
        return totals | {name: clusters[name] for name in _PER_CLUSTER} | {"delays": delays}


@inlined
def _add_earnings(sums: Any, outcome: Any, earned: float, weight: float) -> None:
    sums.earned += weight * earned
    sums.earned_squares += (weight * earned) ** 2
    if outcome.outage:
        sums.outage += weight
        sums.outage_squares += weight**2


@inlined
def _add_link(sums: Any, outcome: Any, weight: float) -> None:
    if outcome.outage:
        return
    error, pep = weight * outcome.link_error, weight * outcome.pep
    sums.ma_error += error if outcome.mode == MA else 0.0
    sums.bc_error += error if outcome.mode == BC else 0.0
    sums.direct_error += error if outcome.mode == DIRECT else 0.0
    sums.error_squares += error**2
    sums.pep += pep
    sums.pep_squares += pep**2


@BriefKernel
def _add_weighted(
    start: int,
    stop: int,
    rows: IntArray,
    outcomes: Array,
    earned: FloatArray,
    weights: FloatArray,
    replicas: Array,
) -> None:
    for at in range(start, stop):
        _add_earnings(replicas[rows[at]], outcomes[at], earned[at], weights[at])
        _add_link(replicas[rows[at]], outcomes[at], weights[at])


@BriefKernel
def _add(
    start: int,
    stop: int,
    outcomes: Array,
    hops: Array,
    rewards: FloatArray,
    further_delays: IntArray,
    group_packets: int,
    bins: FloatArray,
    replicas: Array,
    clusters: Array,
    delays: FloatArray,
) -> None:
    for row in range(start, stop):
        outcome, sums = outcomes[row], replicas[row]
        sums.slots += 1
        sums.reward += rewards[row]
        _add_earnings(sums, outcome, rewards[row] + outcome.penalty, 1.0)
        sums.count_squares += float(outcome.bit_errors) ** 2
        sums.energy += outcome.energy
        sums.rate += outcome.rate
        sums.stored += outcome.stored
        sums.preloaded += outcome.preloaded
        sums.dropped += outcome.dropped
        sums.invalid_action += outcome.invalid_action
        sums.queued += outcome.queued
        sums.arrived += outcome.arrived
        sums.lost += outcome.lost
        for at in range(hops.shape[1]):
            hop = hops[row, at]
            _add_link(sums, hop, 1.0)
            if hop.moved:
                sums.ma_slots += hop.mode == MA
                sums.bc_slots += hop.mode == BC
                sums.direct_slots += hop.mode == DIRECT
            if not hop.packets:
                continue
            cluster = clusters[row, hop.cluster]
            cluster.packets += hop.packets
            cluster.packet_errors += hop.packet_errors
            cluster.bit_errors += hop.bit_errors
            if hop.late:
                cluster.late += hop.late_packets - hop.packet_errors
                sums.late_groups += hop.late_packets // group_packets
            delay, latency, further = hop.delay, hop.latency, 0
            while True:  # once for each group
                cluster.groups += 1
                cluster.delay += delay
                sums.latency += latency
                for kind in range(delays.shape[1]):
                    delays[row, kind, _bin_of(bins, latency if kind else delay)] += 1
                if (further + 1) * group_packets >= hop.packets:
                    break
                delay, latency = further_delays[row, further, 0], further_delays[row, further, 1]
                further += 1


@inlined
def _bin_of(bins: FloatArray, slots: int) -> int:
    at = min(slots, 256)
    while bins[at] < slots:  # the last bin is past the longest episode
        at += 1
    return at
