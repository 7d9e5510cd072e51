"""What every action offers in slots that the simulator samples."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.solver.iteration import Samples
from baselines.solver.model import allowed, load, mark_of
from baselines.solver.states import Effects, Kinds, NoOptimumError
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.features.posterior import expected_link_reward, is_sampled
from relay_env.features.predicted_reward import LinkMetrics
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.simulator import Simulator
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.threads import thread_count

_ENTRIES_AT_ONCE, _SURE = 2**15, 5.5


def reads_of(config: CoreConfig) -> tuple[str, ...]:
    """The costly keys of an observation that the optimum needs."""
    if config.csi_beta:
        return "csi_ma", "csi_bc"
    terms = () if reward_of(config).by_success else ("link_reward",)
    return (*terms, "counts") if config.declared.hops_can_fail else terms


def link_terms(config: CoreConfig, batch: Observation, draw: int = 0) -> FloatArray:
    """[row, action]: the expected reward that does not depend on the queues."""
    table = actions_of(config)
    if reward_of(config).by_success:  # what such a reward counts follows from the queues
        return -table.summed(table.cost[None]).repeat(len(batch["distance"]), axis=0)
    return table.padded(expected_link_reward(config, batch, draw))


def outcome_odds(config: CoreConfig, counts: FloatArray, outcomes: int) -> FloatArray:
    """[row, action, outcome], from the probability that each hop counts, or its most groups."""
    table = actions_of(config)
    first, *second = (
        table.of_hop(counts, hop, 0)[..., None] for hop in range(1 + bool(table.joint))
    )
    if second:
        alone = np.concatenate([1 - first, first], axis=2)
        return np.concatenate([alone * (1 - second[0]), alone * second[0]], axis=2)
    if (first[first > 1] % 1).any():
        raise NoOptimumError("chances() above 1 must be whole numbers, and not their expectation")
    return np.asarray(np.maximum(1 - np.abs(first - np.arange(outcomes, dtype=first.dtype)), 0))


class Slots(NamedTuple):
    """Each [slot, action]."""

    terms: FloatArray  # as `link_terms`, or −∞ where a mechanism masks the action
    checks: FloatArray  # an independent estimate of those, where they are estimates
    counts: FloatArray  # [slot, hop]
    is_certain: bool  # whether the scheduler always knows which hops will count


def sampled_slots(
    config: CoreConfig, state: IntArray | None = None, seed: int = 0, truly: bool = False
) -> Iterator[Slots]:
    """Batches without end, all in one state. With `truly`, the checks are what the links earn."""
    network = config.replace(observation="csi" if config.csi_beta else "features", packet_symbols=1)
    rows = max(min(_ENTRIES_AT_ONCE // config.actions, 4096, 2**28 // config.bytes_per_row), 2)
    simulator = Simulator(network, rows, thread_count(None), reads_of(config), bits=False)
    simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION, seed))
    predictor, table = simulator.predictor, simulator.actions
    links = LinkMetrics(network, simulator.links, simulator.buffers, simulator.seen)
    is_certain = all(predictor.chances_of(j, links).dtype.kind != "f" for j in predictor.judges)
    if state is not None:
        load(simulator, np.tile(state, (rows, 1)))
    while True:
        batch = simulator.observe(new_channels=True)
        checks = terms = link_terms(network, batch)
        if simulator.hooks.masks:
            checks = terms = np.where(allowed(simulator), terms, -np.inf)
        if truly:
            truth = LinkMetrics(
                network, links.links, None, simulator.true, None, simulator.estimate
            )
            checks = table.padded(predictor.net(-truth.link_errors()))
        elif is_sampled(config):
            checks = link_terms(network, batch, 1)
        yield Slots(
            terms, checks, batch.get("counts", np.ones((rows, table.hops), "f4")), is_certain
        )
        simulator.slot += 1
        simulator.channels.advance()


def _ways(effects: Effects, can_fail: bool) -> IntArray:
    """[effect, way]: the flat places in `effects.of` that have it. Short lists repeat."""
    places = np.arange(effects.of.size).reshape(effects.of.shape)[:, : None if can_fail else 1]
    having = effects.of.ravel()[places.ravel()]
    sizes = np.bincount(having)
    lists = np.split(places.ravel()[having.argsort(kind="stable")], sizes.cumsum()[:-1])
    return np.array([np.resize(each, sizes.max()) for each in lists])


def _columns(config: CoreConfig, outcomes: int, ways: IntArray, batch: Slots) -> FloatArray:
    """[slot, each candidate's term | each one's check | the odds of each action's outcomes]."""
    terms, actions = batch.terms, ways // outcomes
    if config.declared.hops_can_fail:
        odds = outcome_odds(config, batch.counts, outcomes).reshape(len(terms), -1)
        if not batch.is_certain:
            return np.hstack([terms, batch.checks, odds], dtype=float)
        terms = np.where(odds[:, ways] > 0, terms[:, actions], -np.inf)
    else:
        terms = terms[:, actions]
    best = checks = terms.max(axis=2)
    if batch.checks is not batch.terms:
        checks = np.take_along_axis(batch.checks[:, actions], terms.argmax(2)[..., None], 2)[..., 0]
    return np.hstack([best, checks], dtype=float)


def samples_of(
    config: CoreConfig, effects: Effects, batches: Iterator[Slots], slots: int, most: int
) -> Samples:
    """About that many slots, with equal ones merged, or fewer if `most` of them differ."""
    first, outcomes, can_fail = next(batches), effects.of.shape[1], config.declared.hops_can_fail
    columns = partial(_columns, config, outcomes, _ways(effects, can_fail))
    found = columns(first)
    counts: FloatArray = np.ones(len(found))
    while counts.sum() < slots and len(found) < most:
        # Only where hops can fail do slots repeat. Merging costs less in large steps.
        wanted = min(slots - counts.sum(), most, max(len(found), 2**16) if can_fail else slots)
        more = itertools.islice(batches, math.ceil(wanted / len(first.terms)))
        found = np.vstack([found, *map(columns, more)])
        counts = np.append(counts, np.ones(len(found) - len(counts)))
        if can_fail:
            _, kept, inverse = np.unique(mark_of(found), return_index=True, return_inverse=True)
            found, counts = found[kept], np.bincount(inverse, counts).astype(float)
    candidates = len(effects.action) if first.is_certain else config.actions
    terms, checks, odds = map(np.ascontiguousarray, np.split(found.T, [candidates, 2 * candidates]))
    checks = terms if np.array_equal(checks, terms) else checks
    if first.is_certain:
        return Samples.certain(terms)._replace(counts=counts, checks=checks)
    (entries,) = np.nonzero(odds.any(axis=1))
    starts = np.searchsorted(entries // outcomes, np.arange(candidates + 1))
    return Samples(terms, counts, starts, effects.of.ravel()[entries], odds[entries], checks)


def alike(config: CoreConfig) -> Kinds:
    """The clusters, and the buffers of a cluster, that sampled slots show to be interchangeable.

    That needs equal gains. Since a mechanism may tell them apart too, no mean and no covariance of
    the samples may change under the exchange, beyond its sampling error.
    """
    z, each, table = config.clusters, config.buffers // config.clusters, actions_of(config)
    sums, count = [], 0
    for batch in sampled_slots(config):
        is_allowed = np.isfinite(batch.terms[:, : table.single])
        terms, counts = batch.terms[:, : table.single], batch.counts[:, : table.single]
        parts = is_allowed * 1.0, np.where(is_allowed, terms, 0), is_allowed * counts
        by_buffer = [table.by_buffer(part).sum(axis=3) for part in parts]
        if config.has_direct_links:
            by_buffer += [
                table.split_direct(p).sum(1, keepdims=True).repeat(each, 2) for p in parts
            ]
        sums.append(np.concatenate(by_buffer, axis=1))  # [slot, part, buffer]
        if (count := count + len(terms)) >= 2**15:
            break
    found = np.concatenate(sums)
    gains = config.user_gains_db.round(9).reshape(
        -1, config.buffers, config.links // config.buffers
    )

    def can_exchange(first: IntArray, second: IntArray) -> bool:
        places = np.arange(config.buffers)
        places[first], places[second] = second, first
        return np.array_equal(gains, gains[:, places]) and _same_moments(
            found.reshape(count, -1), found[..., places].reshape(count, -1)
        )

    places, (clusters, buffers) = np.arange(config.buffers).reshape(z, each), Kinds.apart(config)
    for cluster, (a, b) in itertools.product(range(z), itertools.combinations(range(each), 2)):
        is_new = buffers[cluster, a] == a and buffers[cluster, b] == b
        if is_new and can_exchange(places[cluster, a], places[cluster, b]):
            buffers[cluster, b] = a
    for a, b in itertools.combinations(range(z), 2):
        is_new = clusters[a] == a and clusters[b] == b and (buffers[a] == buffers[b]).all()
        if is_new and can_exchange(places[a], places[b]):
            clusters[b] = a
    return Kinds(clusters, buffers)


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
