"""Two hops in a slot: their gains, their distances, when they are valid, and their joint record."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from relay_env.interface.declaration import UNBOUNDED, Gain
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import BC, MA, ActionTable
from relay_env.network.buffers import Buffers
from relay_env.support.arrays import Array, FloatArray, Observation


class JointHops:
    """The joint actions of a batch.

    Attributes:
        snr: This slot's factor on each hop's SNR, [row, hop]. It is 1 for a hop that is sent alone.
        power: The factor on each hop's energy, with that of any `gain`, [row, hop].
    """

    def __init__(self, table: ActionTable, rows: int) -> None:
        self._table, self._calls = table, Launcher(rows).calls
        self.snr, self.power = np.ones((rows, table.hops)), np.ones((rows, table.hops))
        self._shape = rows, len(table.joint), 2

    def _paired(self, per_hop: FloatArray) -> FloatArray:
        """A view [row, joint action, hop]."""
        return per_hop[:, self._table.single :].reshape(self._shape)

    def update(self, gains: Iterable[tuple[slice, Gain]], of_links: FloatArray | None) -> None:
        """Each of the `gains` is for some joint actions. `of_links` is the power of `gain`."""
        snr, power = self._paired(self.snr), self._paired(self.power)
        snr[...] = 1
        self.power[...] = 1 if of_links is None else of_links[:, self._table.link]
        for actions, gain in gains:
            snr[:, actions] *= gain.power * gain.path / gain.noise
            power[:, actions] *= gain.power

    def read_gains(self, observation: Observation) -> None:
        """Take `snr` from the distances that an observation shows."""
        alone = observation["distance"][:, self._table.link]
        np.divide(self.distances(observation), alone, self.snr, where=alone > 0, dtype=float)

    def distances(self, observation: Observation) -> FloatArray:
        """[row, hop], from an observation."""
        alone, paired = (
            observation["distance"][:, : self._table.single],
            observation["hop_distance"],
        )
        return np.concatenate([alone, paired.reshape(len(alone), -1)], axis=1)

    def observe(self, observation: Observation, buffers: Buffers, sources: Buffers) -> None:
        """Fill in the joint actions' `distance` and mask, from those of the single ones."""
        observation["hop_distance"] = out = np.empty(self._shape, np.float32)
        shown = observation["distance"], observation["action_mask"], out
        table = self._table
        self._calls[_observe](table.rows, table.single, self.snr, buffers, sources, *shown)


@inlined
def _suffices(buffers: Buffers, sources: Buffers, row: int, first: Any, second: Any) -> bool:
    """Whether there are places and groups for both hops, given that there are for each."""
    if first.mode == second.mode and first.buffer == second.buffer and first.mode in (MA, BC):
        level = buffers.level[row, first.buffer]
        if (level if first.mode == BC else buffers.born.shape[2] - level) < 2:
            return False
    from_one_source = first.cluster == second.cluster and first.mode != BC and second.mode != BC
    if from_one_source and sources.level.shape[1]:
        return bool(sources.level[row, first.cluster] >= 2)
    return True


@BriefKernel
def _observe(
    start: int,
    stop: int,
    table: Array,
    single: int,
    snr: FloatArray,
    buffers: Buffers,
    sources: Buffers,
    distance: FloatArray,
    valid: Array,
    hop_distance: FloatArray,
) -> None:
    """With one level, a link has the number of the action that sends on it alone."""
    for row in range(start, stop):
        for pair in range(hop_distance.shape[1]):
            hop = single + 2 * pair
            first, second, both = table[hop], table[hop + 1], hop_distance[row, pair]
            both[0] = min(distance[row, first.link] * snr[row, hop], UNBOUNDED)
            both[1] = min(distance[row, second.link] * snr[row, hop + 1], UNBOUNDED)
            distance[row, first.action] = min(both[0], both[1])
            each_is_valid = valid[row, first.link] & valid[row, second.link]
            valid[row, first.action] = each_is_valid & _suffices(
                buffers, sources, row, first, second
            )


@inlined
def add_up(first: Any, second: Any, slot: Any) -> None:
    """The record of a slot from those of its hops, of which the second may be absent.

    It names the first hop's link, and has the delays of the older group that it delivers.
    """
    slot.mode, slot.cluster, slot.relay = first.mode, first.cluster, first.relay
    slot.idle, slot.invalid_action, slot.sent = first.idle, first.invalid_action, first.sent
    slot.moved, slot.late = first.moved or second.moved, first.late or second.late
    slot.outage = first.sent and not slot.moved
    slot.link_error, slot.pep = first.link_error + second.link_error, first.pep + second.pep
    slot.rate, slot.energy = first.rate + second.rate, first.energy + second.energy
    slot.weakest_rate = min(first.weakest_rate, second.weakest_rate if second.sent else np.inf)
    slot.groups, slot.packets = first.groups + second.groups, first.packets + second.packets
    slot.late_packets = first.late_packets + second.late_packets
    slot.delay, slot.latency = max(first.delay, second.delay), max(first.latency, second.latency)
