"""The groups that wait, as a mechanism may read and drop them."""

from typing import Any

import numpy as np

from relay_env.interface.batch import Turn, checked_age, read_only
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.buffers import PRELOADED, Buffers, pop
from relay_env.support.arrays import Array, IntArray


class StoredQueues:
    """The `Queues` that a mechanism sees of one `store`: the relays', or else the users'."""

    def __init__(self, store: Buffers, turn: Turn, at_relays: bool) -> None:
        self._store, self._turn, self._calls = store, turn, Launcher(len(store.level)).calls
        self.capacity, self._at_relays = store.born.shape[2], at_relays

    @property
    def levels(self) -> IntArray:
        return read_only(self._store.level.copy())

    @property
    def ages(self) -> IntArray:
        store, ranks = self._store, np.arange(self.capacity)
        origins = np.take_along_axis(store.origin, (store.head[..., None] + ranks) % len(ranks), 2)
        return read_only(np.where(ranks < store.level[..., None], self._turn.slot - origins, -1))

    def drop(self, count: Any) -> None:
        outcomes = self._turn.outcomes_for("drop", "drops", self._turn.may_drop)
        counts = whole_numbers("drop()", count, self._store.level.shape)
        self._calls[_drop](self._store, self._at_relays, counts, outcomes)

    def drop_aged(self, age: int) -> None:
        outcomes = self._turn.outcomes_for("drop_aged", "drops", self._turn.may_drop)
        until = self._turn.slot - checked_age(age)
        self._calls[_drop_aged](self._store, self._at_relays, until, outcomes)


def whole_numbers(what: str, given: Any, shape: tuple[int, ...]) -> IntArray:
    """int64 of that shape, in C order."""
    value = np.asarray(given)
    if value.dtype.kind not in "biu":
        raise ValueError(f"{what} needs booleans or whole numbers, found {value.dtype}")
    if value.ndim not in (0, len(shape)):  # [row] would be spread over the queues
        raise ValueError(f"{what} needs shape {shape}, found {value.shape}")
    numbers = np.array(np.broadcast_to(value, shape), np.int64, order="C")
    if numbers.min() < 0:
        raise ValueError(f"{what} needs numbers that are not negative, found {numbers.min()}")
    return numbers


@inlined
def _drop_oldest(store: Buffers, at_relays: bool, row: int, queue: int, outcome: Any) -> None:
    is_preloaded = store.origin[row, queue, pop(store, row, queue)] == PRELOADED
    outcome.dropped += not is_preloaded
    outcome.preloaded -= is_preloaded
    outcome.stored -= at_relays
    outcome.queued -= not at_relays


@BriefKernel
def _drop(
    start: int, stop: int, store: Buffers, at_relays: bool, counts: IntArray, outcomes: Array
) -> None:
    for row in range(start, stop):
        for queue in range(counts.shape[1]):
            for _ in range(min(counts[row, queue], store.level[row, queue])):
                _drop_oldest(store, at_relays, row, queue, outcomes[row])


@BriefKernel
def _drop_aged(
    start: int, stop: int, store: Buffers, at_relays: bool, until: int, outcomes: Array
) -> None:
    for row in range(start, stop):
        for queue in range(store.level.shape[1]):
            while store.level[row, queue]:
                if store.origin[row, queue, store.head[row, queue]] > until:
                    break
                _drop_oldest(store, at_relays, row, queue, outcomes[row])
