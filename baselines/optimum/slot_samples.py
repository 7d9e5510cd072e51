"""What every action would do, in slots that the simulator samples."""

import itertools
from typing import NamedTuple

import numpy as np

from baselines.optimum.values import NoOptimumError
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.simulator import Simulator
from relay_env.support.arrays import FloatArray, IntArray, Observation

READS = "link_reward", "counts"
_ENTRIES_AT_ONCE, _LEVEL_TRIALS, _SURE = 2**15, 8, 5.5


class Hops(NamedTuple):
    """Each [slot, action]."""

    terms: FloatArray  # the reward that does not depend on the queues, or −∞ if it is masked
    chances: FloatArray  # that it moves anything
    groups: IntArray  # the most that it then moves, less 1

    def at(self, index: IntArray | slice) -> "Hops":
        return Hops(self.terms[index], self.chances[index], self.groups[index])


def targets_of(config: CoreConfig) -> IntArray:
    """[action]: the first B fill a buffer, the next B empty one, Z are direct, and one idles."""
    table = actions_of(config)
    targets = table.mode * config.buffers + np.where(table.buffer < 0, table.cluster, table.buffer)
    return np.asarray(table.padded(targets[None], 2 * config.buffers + config.clusters)[0])


def hops_of(config: CoreConfig, link_reward: FloatArray, counts: FloatArray) -> Hops:
    """From those two keys of an observation, with no action masked."""
    terms = link_reward.astype(float)
    if reward_of(config).by_success:  # what such a reward counts follows from the queues
        terms[:] = -actions_of(config).padded(actions_of(config).cost[None])
    if (counts[counts > 1] % 1).any():
        raise NoOptimumError("chances() above 1 must be whole numbers, and not their expectation")
    return Hops(terms, np.minimum(counts, 1, dtype=float), np.maximum(counts, 1).astype(int) - 1)


def sampled_hops(config: CoreConfig, slots: int, number: int = 0) -> Hops:
    """At least that many slots. Those of another `number` are independent of them."""
    rows = max(min(_ENTRIES_AT_ONCE // config.actions, 4096), 2)
    network = config.replace(observation="features", packet_symbols=1)
    simulator, batches = Simulator(network, rows, reads=READS, bits=False), []
    simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION, number))
    in_bc = targets_of(config) // config.buffers == BC
    for index in range(-(-slots // rows)):
        batch = _seen_with(simulator, 0)
        hops = hops_of(config, batch["link_reward"], batch["counts"])
        if config.declared.masks_actions:
            when_full = _seen_with(simulator, config.depth)["action_mask"]
            hops.terms[np.where(in_bc, when_full, batch["action_mask"]) == 0] = -np.inf
        if not index:
            _check_free_of_levels(simulator, hops)
        batches.append(hops)
        simulator.slot += 1
        simulator.channels.advance()
    return Hops._make(map(np.concatenate, zip(*batches, strict=True)))


def _seen_with(simulator: Simulator, levels: IntArray | int, waiting: int = 1) -> Observation:
    simulator.buffers.level[:], simulator.sources.level[:] = levels, waiting
    return simulator.observe(new_channels=True)


def _check_free_of_levels(simulator: Simulator, hops: Hops) -> None:
    """A mechanism without state may still read the buffers, and the samples would miss that."""
    config, rng = simulator.config, np.random.default_rng(0)
    targets = targets_of(config)
    for _ in range(_LEVEL_TRIALS):
        levels = rng.integers(config.depth + 1, size=simulator.buffers.level.shape)
        waiting = int(rng.integers(config.declared.source_queue_size or 1)) + 1
        batch = _seen_with(simulator, levels, waiting)
        always = np.ones((len(levels), config.clusters + 1), bool)
        is_open = np.hstack([levels < config.depth, levels > 0, always])[:, targets]
        again = hops_of(config, batch["link_reward"], batch["counts"])
        again.terms[batch["action_mask"] == 0] = -np.inf
        if not all(
            np.array_equal(a[is_open], b[is_open]) for a, b in zip(hops, again, strict=True)
        ):
            raise NoOptimumError("a mechanism's gain, mask or chances depend on the queues")


def distinct(hops: Hops, most: int, counts: IntArray | None = None) -> tuple[Hops, IntArray]:
    """The different slots and how often each came, among as many slots as give `most` of them.

    `counts` says how often each of the given slots came, by default once.
    """
    numbers = np.hstack([hops.terms, hops.chances + hops.groups]).view(np.uint64)
    numbers ^= numbers >> np.uint64(32)
    factors = np.random.default_rng(0).integers(2**63, size=numbers.shape[1], dtype=np.uint64)
    keys = numbers @ (factors | np.uint64(1))
    first = np.sort(np.unique(keys, return_index=True)[1])
    taken = first[most] if len(first) > most else len(keys)
    _, index, inverse = np.unique(keys[:taken], return_index=True, return_inverse=True)
    totals = np.bincount(inverse, None if counts is None else counts[:taken])
    return hops.at(index), totals.astype(np.int64)


def alike(config: CoreConfig, hops: Hops, arrivals: FloatArray) -> tuple[IntArray, IntArray]:
    """The kind of each cluster, and [cluster, its buffer]. Those of one kind can be exchanged.

    That needs equal gains and arrivals. Since a mechanism may tell them apart too, no mean and no
    covariance of the samples may change under the exchange, beyond its sampling error.
    """
    z, per_cluster = config.clusters, config.buffers // config.clusters
    targets, hops = targets_of(config), hops.at(slice(2**15))
    allowed = np.isfinite(hops.terms)
    parts = allowed * 1.0, np.where(allowed, hops.terms, 0), allowed * (hops.chances + hops.groups)
    # [slot, part, target]. The sum over a target's actions stands for them.
    sums = np.stack([part @ np.eye(2 * z * per_cluster + z + 1)[targets] for part in parts], axis=1)
    relayed = sums[..., : 2 * config.buffers].reshape(len(sums), -1, z, per_cluster)
    gains = config.user_gains_db.round(9).reshape(
        -1, z, per_cluster, config.links // config.buffers
    )

    def exchangeable(places: IntArray) -> bool:
        """`places` is [cluster, buffer]: the flat index of the buffer that comes there."""
        moved_gains = gains.reshape(len(gains), config.buffers, -1)[:, places]
        if not np.array_equal(gains, moved_gains):
            return False
        moved = relayed.reshape(*relayed.shape[:2], -1)[..., places]
        return _same_moments(relayed.reshape(len(sums), -1), moved.reshape(len(sums), -1))

    same = np.arange(config.buffers).reshape(z, per_cluster)
    clusters, buffers = np.arange(z), np.tile(np.arange(per_cluster), (z, 1))
    for cluster in range(z):
        for first, second in itertools.combinations(range(per_cluster), 2):
            places = same.copy()
            places[cluster, [first, second]] = places[cluster, [second, first]]
            is_new = buffers[cluster, first] == first and buffers[cluster, second] == second
            if is_new and exchangeable(places):
                buffers[cluster, second] = first
    for first, second in itertools.combinations(range(z), 2):
        places = same.copy()
        places[[first, second]] = places[[second, first]]
        is_new = clusters[first] == first and clusters[second] == second
        fits = arrivals[first] == arrivals[second] and (buffers[first] == buffers[second]).all()
        if is_new and fits and exchangeable(places):
            clusters[second] = first
    return clusters, buffers


def _same_moments(first: FloatArray, second: FloatArray) -> bool:
    """For two arrays [sample, variable] of the same samples."""
    count, moments, variances = len(first), [], []
    centre = (first.mean(axis=0) + second.mean(axis=0)) / 2
    for values in (first, second):
        padded = np.column_stack([values - centre, np.ones(count)])
        moments.append(padded.T @ padded / count)
        variances.append((padded**2).T @ padded**2 / count - moments[-1] ** 2)
    margin = _SURE * np.sqrt(np.maximum(variances[0] + variances[1], 0) * 2 / count)
    return bool((np.abs(moments[0] - moments[1]) <= margin + 1e-12).all())
