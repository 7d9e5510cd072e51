"""`Queues`: the groups that wait, as a mechanism may read and drop them."""

from typing import Any

import numpy as np

from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.buffers import PRELOADED, Buffers, pop
from relay_env.support.arrays import Array, IntArray

_WHOLE = int, np.integer


class Turn:
    """Where a batch stands, and what the mechanism that is being called has declared."""

    slot = 0
    stream = ""  # names that mechanism's random numbers
    may_drop = may_mark_late = False
    outcomes: Array | None = None  # of the slot, while `after` is being called

    def outcomes_for(self, method: str, entry: str, is_declared: bool) -> Array:
        if self.outcomes is None:
            raise ValueError(f"{method}() can be called only in after()")
        if not is_declared:
            raise ValueError(f"{method}() needs a declare() that returns Declaration({entry}=True)")
        return self.outcomes


class Queues:
    """First-in first-out queues of groups: the relays' buffers, or the users' source queues."""

    def __init__(self, store: Buffers, turn: Turn) -> None:
        self._store, self._turn, self._calls = store, turn, Launcher(len(store.level)).calls
        self.capacity: int = store.born.shape[2]
        """The groups that one queue can hold."""

    @property
    def levels(self) -> IntArray:
        """[row, queue]: the groups that each queue holds. It is read-only."""
        return read_only(self._store.level.copy())

    @property
    def ages(self) -> IntArray:
        """[row, queue, place]: each group's age in slots, oldest first, or −1 for a free place."""
        store, ranks = self._store, np.arange(self.capacity)
        origins = np.take_along_axis(store.origin, (store.head[..., None] + ranks) % len(ranks), 2)
        return read_only(np.where(ranks < store.level[..., None], self._turn.slot - origins, -1))

    def drop(self, count: Any) -> None:
        """Drop the oldest `count` groups of each queue: booleans or whole numbers, [row, queue]."""
        outcomes = self._turn.outcomes_for("drop", "drops", self._turn.may_drop)
        counts = whole_numbers("drop()", count, self._store.level.shape)
        self._calls[_drop](self._store, counts, outcomes)

    def drop_aged(self, age: int) -> None:
        """Drop every group that has waited `age` slots or more."""
        outcomes = self._turn.outcomes_for("drop_aged", "drops", self._turn.may_drop)
        self._calls[_drop_aged](self._store, self._turn.slot - checked_age(age), outcomes)


def checked_age(age: Any) -> int:
    if not (isinstance(age, _WHOLE) and 0 <= age < 2**31):
        raise ValueError(f"an age must be one whole number of slots, not {age!r}")
    return int(age)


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


def read_only(values: Array) -> Array:
    """A write would change nothing in the network, and so must not pass in silence."""
    values.setflags(write=False)
    return values


@inlined
def _drop_oldest(store: Buffers, row: int, queue: int, outcome: Any) -> None:
    outcome.dropped += store.origin[row, queue, pop(store, row, queue)] != PRELOADED


@BriefKernel
def _drop(start: int, stop: int, store: Buffers, counts: IntArray, outcomes: Array) -> None:
    for row in range(start, stop):
        for queue in range(counts.shape[1]):
            for _ in range(min(counts[row, queue], store.level[row, queue])):
                _drop_oldest(store, row, queue, outcomes[row])


@BriefKernel
def _drop_aged(start: int, stop: int, store: Buffers, until: int, outcomes: Array) -> None:
    for row in range(start, stop):
        for queue in range(store.level.shape[1]):
            while store.level[row, queue]:
                if store.origin[row, queue, store.head[row, queue]] > until:
                    break
                _drop_oldest(store, row, queue, outcomes[row])
