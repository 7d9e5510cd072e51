"""The levels of the source queues and of the buffers, as a Markov chain."""

import itertools
import math

import numpy as np
import scipy  # its parts load at their first use

from baselines.optimum.values import NoOptimumError
from relay_env.core_config import CoreConfig
from relay_env.support.arrays import Array, FloatArray, IntArray

MAX_STATES, _MAX_ENTRIES = 30_000, 2**23


def count_states(config: CoreConfig, clusters: IntArray, buffers: IntArray) -> int:
    """For the kinds of the clusters, and [cluster, its buffer]."""
    count = 1
    for kind, members in zip(*np.unique(clusters, return_counts=True), strict=True):
        sizes = np.unique(buffers[kind], return_counts=True)[1].tolist()
        each = math.prod(math.comb(size + config.depth, size) for size in sizes)
        each *= (config.declared.source_queue_size or 0) + 1
        count *= math.comb(each + int(members) - 1, int(members))
    return count


def check_size(config: CoreConfig, states: int, most_groups: int = 1) -> None:
    """Before anything of that size is built."""
    outcomes = 2**config.clusters if config.declared.source_queue_size else 1
    entries = states * max(2 * config.buffers * most_groups, outcomes)
    if states > MAX_STATES or entries * config.buffers > _MAX_ENTRIES * 8 or entries > _MAX_ENTRIES:
        raise NoOptimumError(
            f"the queues have about 10^{math.log10(states):.1f} states and "
            f"10^{math.log10(entries):.1f} transitions; the limits are {MAX_STATES:,} and "
            f"{_MAX_ENTRIES:,}, and {8 * _MAX_ENTRIES:,} on the transitions times the buffers"
        )


class QueueStates:
    """All combinations of levels, up to exchanging clusters of one kind, or a cluster's buffers.

    A state is an array [cluster, 1 + its buffers]: the source queue's level, and then theirs.
    """

    def __init__(self, config: CoreConfig, clusters: IntArray, buffers: IntArray) -> None:
        self._config, self._capacity = config, config.declared.source_queue_size or 0
        # A key is a sum of one random number for each (kind, level), so order does not matter.
        shape = config.clusters, 1 + buffers.shape[1], max(config.depth, self._capacity) + 1
        codes = np.random.default_rng(0).integers(2**63, size=shape, dtype=np.uint64)
        self._codes = codes[clusters[:, None], np.pad(buffers + 1, ((0, 0), (1, 0)))]
        self._places = np.ogrid[: shape[0], : shape[1]]

        kinds, members = np.unique(clusters, return_counts=True)
        by_kind = (
            itertools.combinations_with_replacement(self._of_one_cluster(buffers[kind]), count)
            for kind, count in zip(kinds, members, strict=True)
        )
        listed = np.array([sum(parts, ()) for parts in itertools.product(*by_kind)])
        states = listed[:, np.argsort(np.argsort(clusters, kind="stable"))]
        keys = self._key(states)
        self._keys, self.states = np.sort(keys), states[keys.argsort()]

    def _of_one_cluster(self, kinds: IntArray) -> list[tuple[int, ...]]:
        ladders = [
            itertools.combinations_with_replacement(range(self._config.depth + 1), size)
            for size in np.unique(kinds, return_counts=True)[1]
        ]
        order = np.argsort(np.argsort(kinds, kind="stable"))
        levels = [np.take(sum(parts, ()), order).tolist() for parts in itertools.product(*ladders)]
        return [(waiting, *each) for waiting in range(self._capacity + 1) for each in levels]

    def _key(self, states: IntArray) -> Array:
        of_cluster = self._codes[(*self._places, states)].sum(axis=-1)
        of_cluster = (of_cluster ^ (of_cluster >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        return np.asarray((of_cluster ^ (of_cluster >> np.uint64(32))).sum(axis=-1))

    def index(self, states: IntArray) -> IntArray:
        return np.asarray(self._keys.searchsorted(self._key(states)))

    def moved(
        self, states: IntArray, target: int, most: IntArray | int
    ) -> tuple[IntArray, IntArray]:
        """The index of each state after a hop of up to `most` groups, and the groups that it moves.

        `target` is as in `targets_of`. A hop that is masked moves none.
        """
        config, after = self._config, states.copy()
        mode, buffer = divmod(target, config.buffers)
        cluster, place = divmod(buffer, config.buffers // config.clusters)
        groups = np.broadcast_to(most, len(states))
        if mode > 1:
            cluster = target - 2 * config.buffers
        else:
            level = states[:, cluster, 1 + place]
            groups = np.minimum(groups, level if mode else config.depth - level)
        if self._capacity and mode != 1:
            groups = np.minimum(groups, states[:, cluster, 0])
            after[:, cluster, 0] -= groups
        if mode <= 1:
            after[:, cluster, 1 + place] += -groups if mode else groups
        return self.index(after), groups

    def arrivals(self, rates: FloatArray) -> tuple["scipy.sparse.csr_array", FloatArray]:
        """The transitions [state, next state] of one slot's arrivals, and the mean groups lost."""
        count, waiting = len(self.states), self.states[:, :, 0]
        chances, following = [], []
        for arrived in itertools.product(*([0, 1] if rate else [0] for rate in rates)):
            after = self.states.copy()
            after[:, :, 0] = np.minimum(waiting + arrived, self._capacity)
            chances.append(np.prod(np.where(arrived, rates, 1 - rates)))
            following.append(self.index(after))
        places = np.tile(np.arange(count), len(chances)), np.concatenate(following)
        matrix = scipy.sparse.csr_array((np.repeat(chances, count), places), shape=(count, count))
        return matrix, (waiting == self._capacity) @ rates
