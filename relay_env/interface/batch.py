"""`Batch`: what a mechanism may read of the networks that it acts on."""

import math
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from relay_env.interface.outcome import as_hops
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray

if TYPE_CHECKING:
    from relay_env.config import Config

_SEEN_BY_THE_SCHEDULER = "observe", "allows"


class Queues(Protocol):
    """First-in first-out queues of groups: the relays' buffers, or the users' source queues."""

    capacity: int
    """The groups that one queue can hold."""

    @property
    def levels(self) -> IntArray:
        """[row, queue]: the groups that each queue holds. It is read-only."""

    @property
    def ages(self) -> IntArray:
        """[row, queue, place]: each group's age in slots, oldest first, or −1 for a free place."""

    def drop(self, count: Any) -> None:
        """Drop the oldest `count` groups of each queue: booleans or whole numbers, [row, queue]."""

    def drop_aged(self, age: int) -> None:
        """Drop every group that has waited `age` slots or more."""


class Turn:
    """Where a batch stands, and what the mechanism that is being called has declared."""

    slot = 0
    keys: IntArray  # of the episode's random numbers
    counter: Callable[[int, int], random.Counter]  # their place, from a stream and a slot
    stream = ""  # names that mechanism's random numbers
    may_drop = may_mark_late = False
    outcomes: Array | None = None  # of the slot, while `after` is being called
    hops: Array  # the last slot's record of each hop, [row and hop]
    method = ""  # the one that is being called
    reported: tuple[ComplexArray, ComplexArray] | None = None  # what `feedback` is being given
    told: tuple[ComplexArray, ComplexArray] | None = None  # and what the last one has answered
    hop = 0  # which of the slot's hops `counts` is being asked about

    def outcomes_for(self, method: str, entry: str, is_declared: bool) -> Array:
        if self.outcomes is None:
            raise ValueError(f"{method}() can be called only in after()")
        if not is_declared:
            raise ValueError(f"{method}() needs a declare() that returns Declaration({entry}=True)")
        return self.outcomes


class Batch:
    """The networks that a `Mechanism` acts on, as its methods get them in `network`.

    It holds `rows` environments that are all in the same slot, and `config` describes their
    network. Every array has the row axis first, where a row is one environment. The simulator
    builds it, so a mechanism never has to.

    Args:
        config: The network.
        queues: The relays' buffers, and then any queues at the users.
        late_until: For each row, the last slot of arrival of the groups that are late.
        channels: A function that gives the true channels, or with False their estimates.
        snr: A function that gives the SNR of every link.
        turn: The simulator's record of the slot, and of what the acting mechanism may do.
    """

    def __init__(
        self,
        config: "Config",
        queues: list[Queues],
        late_until: IntArray,
        channels: Callable[[bool], tuple[ComplexArray, ComplexArray]],
        snr: Callable[[], FloatArray],
        turn: Turn,
    ) -> None:
        self.config, self.rows = config, len(late_until)
        self.queues = queues
        """Wherever groups (blocks of M packets) wait."""
        self.buffers = queues[0]
        """The relays' buffers."""
        self.sources = queues[1] if len(queues) > 1 else None
        """The queue at each cluster's users, or None if they always have data."""
        self._turn, self._late_until, self._channels = turn, late_until, channels
        self._snr, self._launch = snr, Launcher(self.rows)
        self._of_the_slot: dict[str, int] = {}  # when a method other than `counts` last drew each

    @property
    def slot(self) -> int:
        """The number of the current slot, which counts from 0 in each episode."""
        return self._turn.slot

    @property
    def levels(self) -> IntArray:
        """The groups that each of the relays' buffers holds, as a read-only array [row, buffer]."""
        return self.buffers.levels

    @property
    def hops(self) -> Array:
        """The hops of the slot just played, as a read-only record array [row, hop].

        There are two on a network with joint actions, and otherwise one. Its fields are `mode`,
        `cluster`, `relay`, `sent`, `groups`, `energy`, `packets`, `latency` and `invalid_action`,
        as in a step's `info`. An absent hop has `sent` false, and a hop in outage has no `groups`.
        """
        return as_hops(self._turn.hops, self.rows)

    def snr(self) -> FloatArray:
        """Return each link's linear SNR when it is used alone, as [row, mode, cluster, relay].

        It holds after every `gain`, at the default power level. It needs `antennas=1` and
        `exchange="one-way"`. A direct link's is repeated along the relay axis.
        """
        config = self.config
        if config.users * config.antennas > 1 or config.broadcast != "single":
            raise ValueError("snr() needs antennas=1, exchange='one-way' and broadcast='single'")
        if self._turn.method in ("reset", "feedback", "gain"):
            raise ValueError("snr() holds after every gain, so here use network.channels()")
        if self._turn.told and self._turn.method in _SEEN_BY_THE_SCHEDULER:
            raise ValueError("snr() would reveal what feedback() hides: use network.channels()")
        return self._snr()

    def mark_late(self, age: int) -> None:
        """Mark each group that has waited `age` slots or more: it stays, but adds no throughput."""
        self._turn.outcomes_for("mark_late", "marks_late", self._turn.may_mark_late)
        if (until := self._turn.slot - checked_age(age)) > self._late_until[0]:
            self._late_until.fill(until)

    def chosen(self, slot: Array, axis: str) -> FloatArray:
        """Return, for each row, the value that the slot's action took on the named `Axis`."""
        return np.take(self.config.declared.values_of(axis), slot["level"])

    def channels(self, true: bool = True) -> tuple[ComplexArray, ComplexArray]:
        """Return the uplink and downlink channels before any `gain`, shaped as by `channel_views`.

        Args:
            true: True gives the true channels H, and False the receivers' estimates Ĥ. In
                `feedback`, they are as outdated as the scheduler's CSI. On a network with a
                `feedback`, the methods `observe` and `allows` get only what is fed back.
        """
        config, reported = self.config, self._turn.reported
        if reported is not None and true and config.csi_beta:
            if config.feedback_delay or config.declared.hears_pilots:
                raise ValueError(
                    "of outdated channels only the estimates are kept: pass true=False"
                )
            reported = None
        if self._turn.told and self._turn.method == "gain":
            raise ValueError("a gain that rests on the channels would reveal what feedback() hides")
        if self._turn.method in _SEEN_BY_THE_SCHEDULER:
            reported = self._turn.told
        ma, bc = reported or self._channels(true)
        return read_only(ma), read_only(bc)

    def uniform(self, name: str, *shape: int) -> FloatArray:
        """Draw [row, *shape] uniformly in (0, 1), from the seed, the slot and `name` alone.

        In `counts`, a draw without a shape is the hop's own, unless an earlier method of the slot
        has drawn it. So the two hops of a joint action get different ones.
        """
        words = self._drawn(random.draw_words, np.uint32, name, shape)
        return np.asarray((words + 0.5) * 2.0**-32)

    def rayleigh(self, name: str, *shape: int) -> ComplexArray:
        """Draw [row, *shape] from CN(0, 1), from the seed, the slot and `name` alone."""
        parts = self._drawn(random.draw_block_of_normals, np.float32, name, (*shape, 2))
        return np.asarray(parts[..., 0] + 1j * parts[..., 1], np.complex128)

    def _drawn(self, kernel: Any, kind: Any, name: str, shape: tuple[int, ...]) -> Any:
        size, label = math.prod(shape), f"{self._turn.stream} {name} {kind.__name__}"
        if self._turn.method != "counts":
            self._of_the_slot[label] = self.slot
        elif self._turn.hop and not shape and self._of_the_slot.get(label) != self.slot:
            label += " of the second hop"  # or the two hops would always fail together
        out = np.empty((self.rows, -(-size // random.BATCH) * random.BATCH), kind)
        counter = self._turn.counter(random.MECHANISMS, self._turn.slot)
        self._launch(kernel, self._turn.keys, counter, zlib.crc32(label.encode()) >> 4, out)
        return out[:, :size].reshape(self.rows, *shape)


def checked_age(age: Any) -> int:
    if not (isinstance(age, int | np.integer) and 0 <= age < 2**31):
        raise ValueError(f"an age must be one whole number of slots, not {age!r}")
    return int(age)


def read_only(values: Array) -> Array:
    """A write would change nothing in the network, and so must not pass in silence."""
    values.setflags(write=False)
    return values
