"""`Batch`: what a mechanism may read of the networks that it acts on."""

import math
import zlib
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.network.buffers import Buffers
from relay_env.network.hooks.queues import Queues, Turn, checked_age, read_only
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray


class Batch:
    """The networks that a `Mechanism` acts on, as its methods get them in `network`.

    It holds `rows` environments that are all in the same slot, and `config` describes their
    network. Every array has the row axis first, where a row is one environment. The simulator
    builds it, so a mechanism never has to.

    Args:
        config: The network.
        buffers: The relays' buffers, which hold groups (blocks of M packets).
        sources: The queues at the users, which have no entries if the users always have data.
        channels: The true channels and their estimates.
        turn: The simulator's record of the slot, and of what the acting mechanism may do.
    """

    episode: Episode

    def __init__(
        self, config: Config, buffers: Buffers, sources: Buffers, channels: Channels, turn: Turn
    ) -> None:
        self.config, self.rows = config, len(buffers.level)
        self.buffers = Queues(buffers, turn)
        """The relays' buffers."""
        self.sources = Queues(sources, turn) if sources.level.size else None
        """The queue at each cluster's users, or None if they always have data."""
        self.queues = [self.buffers, self.sources] if self.sources else [self.buffers]
        """Wherever groups wait."""
        self._turn, self._late_until, self._channels = turn, buffers.late_until, channels
        self._launch = Launcher(self.rows)

    @property
    def slot(self) -> int:
        """The number of the current slot, which counts from 0 in each episode."""
        return self._turn.slot

    @property
    def levels(self) -> IntArray:
        """The groups that each of the relays' buffers holds, as a read-only array [row, buffer]."""
        return self.buffers.levels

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
            true: True gives the true channels H, and False the receivers' estimates Ĥ.
        """
        source = self._channels.true if true else self._channels.estimate
        ma, bc = layout.unpack(self.config, source)
        return read_only(ma), read_only(bc)

    def uniform(self, name: str, *shape: int) -> FloatArray:
        """Draw [row, *shape] uniformly in (0, 1), from the seed, the slot and `name` alone."""
        words = self._drawn(random.draw_words, np.uint32, name, shape)
        return np.asarray((words + 0.5) * 2.0**-32)

    def rayleigh(self, name: str, *shape: int) -> ComplexArray:
        """Draw [row, *shape] from CN(0, 1), from the seed, the slot and `name` alone."""
        parts = self._drawn(random.draw_block_of_normals, np.float32, name, (*shape, 2))
        return np.asarray(parts[..., 0] + 1j * parts[..., 1], np.complex128)

    def _drawn(self, kernel: Any, kind: Any, name: str, shape: tuple[int, ...]) -> Any:
        size, label = math.prod(shape), f"{self._turn.stream} {name} {kind.__name__}"
        out = np.empty((self.rows, -(-size // random.BATCH) * random.BATCH), kind)
        counter = self.episode.counter(random.MECHANISMS, self._turn.slot)
        self._launch(kernel, self.episode.keys, counter, zlib.crc32(label.encode()) >> 4, out)
        return out[:, :size].reshape(self.rows, *shape)
