"""Slots that nobody measures need no detection, if bit errors cannot affect the state.

Data and noise depend on the seed and the slot alone. So it is enough to keep each stored group's
channel, and to send the bits of the few groups that are still stored at the end.
"""

import math

import numpy as np

from relay_env.channels.layout import channel_shapes
from relay_env.kernels.compiler import BriefKernel
from relay_env.network.buffers import PRELOADED, Buffers, allocate, held, place_of
from relay_env.network.constants import MA, OUTCOME, RESEND, Network
from relay_env.network.simulator import Simulator
from relay_env.network.slot import play_slot
from relay_env.network.transition import buffer_of
from relay_env.support.arrays import Array, FloatArray, IntArray


class Skimming:
    """Until `finish`, give each slot's outcome to `keep` before the channels move on."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._model, config = simulator, simulator.model, simulator.config
        network, *phases = simulator.model
        # Link errors reach the observation through `intact`, and users' mechanisms may read them.
        blind = config.reward != "goodput" and not config.mechanisms
        network = network._replace(bits=False, ideal=blind, closes=bool(config.mechanisms))
        simulator.model = network, phases[0], phases[1]
        places, entries = simulator.buffers.born.shape, 2 * math.prod(channel_shapes(config)[0][2:])
        self._channels = np.zeros((2, *places, entries), np.float32)
        self._levels = np.zeros(places, np.int64)

    @staticmethod
    def fits(simulator: Simulator) -> bool:
        return not (simulator.bits_matter or simulator.model[0].ideal)

    def keep(self, outcome: Array) -> None:
        own = self._simulator
        own.batch.launch.calls[_keep](
            own.model[0], own.buffers, own.true, own.estimate, outcome, self._channels, self._levels
        )

    def finish(self) -> None:
        """Each stored group is sent again, as the only link of a network of its own."""
        own, buffers = self._simulator, self._simulator.buffers
        own.model = self._model
        kept = np.nonzero(held(buffers) & (buffers.born != PRELOADED))
        if not (count := len(kept[0])):
            return
        assert own.episode is not None
        network, *phases = self._model
        alone = allocate(count, 1, 1, buffers.words.shape[-1], 1)
        alone.born[:, 0, 0] = buffers.born[kept]
        play_slot(
            *(0, count, network._replace(clusters=1, relays=1, stages=RESEND), *phases, alone),
            *(own.episode.keys[kept[0]], own.episode.counter(0, 0)),
            *(channels[kept] for channels in self._channels),
            own.config.energies,
            np.ones((count, 2 * len(own.config.energies)), np.int8),
            2 * self._levels[kept],
            np.zeros(count, OUTCOME),
        )
        buffers.words[kept] = alone.words[:, 0, 0]
        buffers.error[kept] = np.maximum(buffers.error[kept], alone.error[:, 0, 0])


@BriefKernel
def _keep(
    start: int,
    stop: int,
    network: Network,
    buffers: Buffers,
    true: FloatArray,
    estimate: FloatArray,
    outcomes: Array,
    channels: FloatArray,
    levels: IntArray,
) -> None:
    links = network.clusters * network.relays
    for row in range(start, stop):
        outcome = outcomes[row]
        buffer = buffer_of(network, outcome)
        if outcome.moved and outcome.mode == MA and buffers.level[row, buffer]:
            place = place_of(buffers, row, buffer, buffers.level[row, buffer] - 1)
            levels[row, buffer, place] = outcome.level
            for entry in range(channels.shape[4]):
                at = np.uintp(entry * links + outcome.cluster * network.relays + outcome.relay)
                channels[0, row, buffer, place, entry] = true[row, at]
                channels[1, row, buffer, place, entry] = estimate[row, at]
