"""The direct links, from each cluster's source to its destination.

A direct hop is a broadcast from a relay that holds a fresh group without errors. So these links
are the broadcast links of a second network, with one relay, whose buffers never change. It has
random numbers of its own, and lends them every fading model, receiver and prediction.
"""

from collections.abc import Callable, Set
from typing import TYPE_CHECKING

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.interface.installed import Installed
from relay_env.interface.shown import PER_ACTION
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.random import DATA, Counter, fill_words
from relay_env.link.hop import BLOCK
from relay_env.network.actions import Actions
from relay_env.network.buffers import SENT, STORED
from relay_env.network.constants import BC, DIRECT
from relay_env.support.arrays import Array, IntArray, Observation

if TYPE_CHECKING:
    from relay_env.network.simulator import Simulator

_OTHER_KEY = np.array([0x5D1EC7ED, 0x9E3779B9], np.uint32)
_NEVER_LATE = 2**31 - 1
_OF_RELAYS = (
    *("cluster_gain_db", "relay_gain_db", "link_gain_db", "hop_gain_db"),
    *("cluster_positions", "relay_positions", "destination_positions"),
)


def _bears_on_a_hop(installed: Installed) -> bool:
    said, defines = installed.declaration, installed.mechanism.defines
    is_priced = said.axis or said.energy_price or said.source_queue_size
    return bool(is_priced or defines("counts") or defines("chances") or not said.sends_bits)


def _network_of_direct_links(config: CoreConfig) -> CoreConfig:
    return config.keeping(_bears_on_a_hop).replace(
        direct_gain_db=None,
        ma_gain_db=config.direct_gain_db,
        bc_gain_db=config.direct_gain_db,
        relays=1,
        buffer_size=config.antennas,
        broadcast="single",
        reciprocal=False,
        idle=True,
        observation="full",
        **dict.fromkeys(_OF_RELAYS),
    )


class DirectLinks:
    """`build` makes a simulator from a config and the keys to compute."""

    def __init__(
        self,
        config: CoreConfig,
        keys: Set[str],
        build: Callable[[CoreConfig, set[str]], "Simulator"],
    ) -> None:
        reads = {*keys} & {*PER_ACTION}
        if "csi_direct" in keys:
            reads.add("csi_bc")
        self._network = network = build(_network_of_direct_links(config), reads)
        parameters, ma, bc = network.links.model
        network.links.model = parameters._replace(moves=False), ma, bc
        self._sends_bits = parameters.bits and not parameters.ideal
        self._word_mask = (1 << config.antennas * config.symbol_bits) - 1
        self._columns, self._levels = Actions(config).direct, config.levels
        self._broadcasts = np.flatnonzero(network.actions.parts()[1] == BC)
        self._keys = ["distance", *(reads & {*PER_ACTION})]
        self._shows_csi = "csi_direct" in keys
        # For each action of the whole network, that of this one.
        self._actions = np.full(config.actions, network.actions.idle)
        self._actions[self._columns] = self._broadcasts
        self._calls = Launcher(network.rows).calls

    def reset(self, episode: Episode) -> None:
        network = self._network
        self._episode = episode._replace(keys=episode.keys ^ _OTHER_KEY)
        network.reset(self._episode)
        network.buffers.level.fill(1)
        network.buffers.error.fill(0)
        network.buffers.origin.fill(_NEVER_LATE)
        self._observation = network.observe()

    def observe(self, slot: int, waiting: IntArray, observation: Observation) -> None:
        """Fill the direct actions' columns. `waiting` holds the levels of any source queues."""
        while self._network.slot < slot:
            self._observation = self._network.next_slot()
        for key in self._keys:
            observation[key][:, self._columns] = self._observation[key][:, self._broadcasts]
        if self._shows_csi:
            observation["csi_direct"] = self._observation["csi_bc"]
        if waiting.size:
            observation["action_mask"][:, self._columns] = np.tile(waiting > 0, self._levels)

    def send(self, actions: IntArray, outcomes: Array) -> None:
        """Send the hops of the valid direct actions, and put what they met into `outcomes`."""
        network, episode = self._network, self._episode
        if self._sends_bits:
            counter, words = episode.counter(DATA, network.slot), network.buffers.words
            self._calls[_draw_groups](episode.keys, counter, self._word_mask, outcomes, words)
        self._calls[_take_over](network.send_hop(self._actions[actions]), outcomes)


@BriefKernel
def _draw_groups(
    start: int,
    stop: int,
    keys: IntArray,
    counter: Counter,
    word_mask: int,
    outcomes: Array,
    words: IntArray,
) -> None:
    data, symbols = simd.stack(np.uint32, 1, BLOCK)[0], words.shape[4]
    for row in range(start, stop):
        if outcomes[row].mode == DIRECT:
            group = words[row, outcomes[row].cluster, 0]
            for first in range(0, symbols, BLOCK):
                count = min(BLOCK, symbols - first)
                fill_words(keys[row], counter, first // BLOCK, count, data)
                for at in range(count):
                    group[SENT, first + at] = group[STORED, first + at] = data[at] & word_mask


@BriefKernel
def _take_over(start: int, stop: int, broadcasts: Array, outcomes: Array) -> None:
    for row in range(start, stop):
        if outcomes[row].mode == DIRECT and not outcomes[row].invalid_action:
            outcomes[row] = broadcasts[row]
            outcomes[row].mode = DIRECT
