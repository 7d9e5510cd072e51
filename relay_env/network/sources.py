"""Source queues: groups arrive at random, and wait at their cluster's users."""

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.random import ARRIVALS, BATCH, Counter, fill_words
from relay_env.network.buffers import Buffers, push
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation


class Sources:
    """The arrivals at the `queues`, and what the scheduler sees of them."""

    def __init__(self, config: CoreConfig, queues: Buffers) -> None:
        self._queues, self._calls = queues, Launcher(len(queues.level)).calls
        self._words = np.empty(-(-config.clusters // BATCH) * BATCH, np.uint32)
        self._layout = config.relays, config.sending_actions
        self._shows_age = config.declared.age_limit is not None

    def arrive(self, episode: Episode, slot: int, means: FloatArray, outcomes: Array) -> None:
        """`means` is [row, cluster]. A group that meets a full queue is lost."""
        counter = episode.counter(ARRIVALS, slot)
        self._calls[_arrive](episode.keys, counter, means, self._words, self._queues, outcomes)

    def observe(self, slot: int, valid: Array) -> Observation:
        """Also masks, in `valid`, the multiple-access actions of clusters with nothing to send."""
        shape = self._queues.level.shape
        fill, age = np.empty(shape, np.float32), np.empty(shape, np.float32)
        self._calls[_observe](self._queues, slot, self._layout, fill, age, valid)
        return {"queue": fill, "queue_age": age} if self._shows_age else {"queue": fill}


@BriefKernel
def _arrive(
    start: int,
    stop: int,
    keys: IntArray,
    counter: Counter,
    means: FloatArray,
    words: IntArray,
    queues: Buffers,
    outcomes: Array,
) -> None:
    slot, capacity = counter[1], queues.born.shape[2]
    for row in range(start, stop):
        outcome = outcomes[row]
        fill_words(keys[row], counter, 0, len(words), words)
        for cluster in range(means.shape[1]):
            certain = int(means[row, cluster])
            arrived = certain + (words[cluster] < (means[row, cluster] - certain) * 2.0**32)
            if arrived:
                admitted = min(arrived, capacity - queues.level[row, cluster])
                outcome.arrived += arrived
                outcome.lost += arrived - admitted
                for _ in range(admitted):
                    push(queues, row, cluster, slot)


@BriefKernel
def _observe(
    start: int,
    stop: int,
    queues: Buffers,
    slot: int,
    layout: tuple[int, int],
    fill: FloatArray,
    age: FloatArray,
    valid: Array,
) -> None:
    (relays, sending), clusters = layout, fill.shape[1]
    for row in range(start, stop):
        for cluster in range(clusters):
            level, head = queues.level[row, cluster], queues.head[row, cluster]
            fill[row, cluster] = level / queues.born.shape[2]
            age[row, cluster] = slot - queues.origin[row, cluster, head] if level else 0
            if not level:
                for first in range(cluster * relays, sending, 2 * clusters * relays):
                    for action in range(first, first + relays):
                        valid[row, np.uintp(action)] = 0
