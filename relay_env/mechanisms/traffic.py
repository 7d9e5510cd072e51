"""`arrival_rate`: groups arrive at random and wait in a queue at their cluster's users."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.random import ARRIVALS, BATCH, Counter, fill_words
from relay_env.network.actions import Actions
from relay_env.network.batch import Batch
from relay_env.network.buffers import Buffers, allocate, place_of, pop, push
from relay_env.network.constants import BC, MA
from relay_env.network.mechanism import ALL, Assumption, BuiltIn, refuse_without
from relay_env.network.rewards import REWARDS, LinkFigures, Reward
from relay_env.support.arrays import Array, FloatArray, IntArray


def _delivered(outcome: Array) -> Any:
    return outcome["moved"] * outcome["mode"] * 1.0


def _delivery_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    return np.broadcast_to(Actions(links.config).parts()[1], distance.shape).astype(np.float32)


# Its link term is the group that a BC takes off the backlog. `Traffic` charges the rest.
REWARDS["backlog"] = Reward(
    _delivered, _delivery_preview, reads_bits=False, in_outage=0.0, by_success=True, takes_info=True
)


class Traffic(BuiltIn):
    field = "arrival_rate"
    keeps = ALL - {Assumption.LEVELS, Assumption.BUFFERS, Assumption.MASKS, Assumption.CHARGES}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.shows = {"queue": ("cluster", 0, 1)}
        self.shows |= {"queue_age": "cluster"} if config.deadline else {}
        self.extra_keys = ("link_success",) * (config.reward == "backlog")

    @classmethod
    def check_fields(cls, config: Config) -> None:
        refuse_without(config, "arrival_rate", "queue_size", "loss_weight")
        rate = config.arrival_rate
        if config.reward == "backlog" and rate is None:
            raise ValueError("reward='backlog' needs an arrival_rate")
        if isinstance(rate, tuple) and len(rate) != config.clusters:
            raise ValueError(
                f"arrival_rate has {len(rate)} entries and needs clusters={config.clusters}"
            )

    def doubt(self) -> str | None:
        config = self.config
        if config.reward == "backlog" and config.loss_weight < 2:
            return (
                "under reward='backlog' a lost group costs less than a delivered one, so losing "
                "groups pays. Set loss_weight above the latency that you expect"
            )
        return None

    def reset(self, network: Batch) -> None:
        config, rows = self.config, network.rows
        network.stores["users"] = self._queues = allocate(
            rows, config.clusters, config.queue_size, 0, 0
        )
        self._thresholds = arrival_rates(config) * 2.0**32
        self._words = np.empty(-(-config.clusters // BATCH) * BATCH, np.uint32)
        self._shape = rows, config.clusters

    def observe(self, network: Batch) -> Mapping[str, Array]:
        fill, age = np.empty(self._shape, np.float32), np.empty(self._shape, np.float32)
        network.launch.calls[_observe](self._queues, network.slot, fill, age)
        return {"queue": fill, "queue_age": age} if len(self.shows) > 1 else {"queue": fill}

    def mask(self, network: Batch, valid: Array) -> None:
        network.launch.calls[_mask](self._queues.level, self.config.relays, valid)

    def after(self, network: Batch, slot: Array) -> None:
        counter = network.episode.counter(ARRIVALS, network.slot)
        source = network.episode.keys, counter, self._thresholds, self._words
        network.launch.calls[_serve_and_arrive](*source, self._queues, network.buffers, slot)

    def reward(self, network: Batch, slot: Array) -> Any:
        weights = float(self.config.reward == "backlog"), self.config.loss_weight
        network.launch.calls[_charge](*weights, self._queues.level, slot)


def arrival_rates(config: Config) -> FloatArray:
    """[cluster]."""
    return np.full(config.clusters, config.arrival_rate or 0, float)


@BriefKernel
def _observe(
    start: int, stop: int, queues: Buffers, slot: int, fill: FloatArray, age: FloatArray
) -> None:
    for row in range(start, stop):
        for cluster in range(fill.shape[1]):
            level, head = queues.level[row, cluster], queues.head[row, cluster]
            fill[row, cluster] = level / queues.born.shape[2]
            age[row, cluster] = slot - queues.origin[row, cluster, head] if level else 0


@BriefKernel
def _mask(start: int, stop: int, waiting: IntArray, relays: int, valid: Array) -> None:
    """An MA needs a group that waits."""
    clusters = waiting.shape[1]
    for row in range(start, stop):
        for cluster in range(clusters):
            if not waiting[row, cluster]:
                for first in range(cluster * relays, valid.shape[1] - 1, 2 * clusters * relays):
                    for action in range(first, first + relays):
                        valid[row, np.uintp(action)] = 0


@BriefKernel
def _serve_and_arrive(
    start: int,
    stop: int,
    keys: IntArray,
    counter: Counter,
    thresholds: FloatArray,
    words: IntArray,
    queues: Buffers,
    buffers: Buffers,
    outcomes: Array,
) -> None:
    """A group that the relay has stored leaves its queue, and keeps its age. Then arrivals join."""
    (_, slot, _), reach = counter, buffers.level.shape[1] // len(thresholds)
    for row in range(start, stop):
        outcome = outcomes[row]
        if outcome.moved and outcome.mode == MA:
            buffer = outcome.cluster * reach + outcome.relay * (reach > 1)
            newest = place_of(buffers, row, buffer, buffers.level[row, buffer] - 1)
            oldest = pop(queues, row, outcome.cluster)
            buffers.origin[row, buffer, newest] = queues.origin[row, outcome.cluster, oldest]
        fill_words(keys[row], counter, 0, len(words), words)
        for cluster in range(len(thresholds)):
            if words[cluster] < thresholds[cluster]:
                outcome.arrived += 1
                if queues.level[row, cluster] == queues.born.shape[2]:
                    outcome.lost += 1
                else:
                    push(queues, row, cluster, slot)


@BriefKernel
def _charge(
    start: int, stop: int, holding: float, loss_weight: float, waiting: IntArray, outcomes: Array
) -> None:
    for row in range(start, stop):
        outcome = outcomes[row]
        for groups in waiting[row]:
            outcome.queued += groups
        delivered = outcome.moved and outcome.mode == BC
        outcome.penalty += holding * (outcome.queued + outcome.stored + delivered)
        outcome.penalty += loss_weight * (outcome.lost + outcome.dropped)
