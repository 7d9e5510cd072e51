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
    """`rows` networks on one clock, as the methods of a `Mechanism` get them."""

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
        """It counts from 0 in each episode."""
        return self._turn.slot

    @property
    def levels(self) -> IntArray:
        """[row, buffer]: the groups that each of the relays' buffers holds. It is read-only."""
        return self.buffers.levels

    def mark_late(self, age: int) -> None:
        """Every group that has waited `age` slots or more stays, and counts in no throughput."""
        self._turn.outcomes_for("mark_late", "marks_late", self._turn.may_mark_late)
        if (until := self._turn.slot - checked_age(age)) > self._late_until[0]:
            self._late_until.fill(until)

    def chosen(self, slot: Array, axis: str) -> FloatArray:
        """[row]: the value that the slot's action took on the axis of that name."""
        return np.take(self.config.declared.values_of(axis), slot["level"])

    def channels(self, true: bool = True) -> tuple[ComplexArray, ComplexArray]:
        """H, or else the receivers' Ĥ, before any `gain`, shaped as `channel_views` gives them."""
        source = self._channels.true if true else self._channels.estimate
        ma, bc = layout.unpack(self.config, source)
        return read_only(ma), read_only(bc)

    def uniform(self, name: str, *shape: int) -> FloatArray:
        """[row, *shape] in (0, 1). They depend on the seed, the slot and `name` alone."""
        words = self._drawn(random.draw_words, np.uint32, name, shape)
        return np.asarray((words + 0.5) * 2.0**-32)

    def rayleigh(self, name: str, *shape: int) -> ComplexArray:
        """[row, *shape] from CN(0, 1). They depend on the seed, the slot and `name` alone."""
        parts = self._drawn(random.draw_block_of_normals, np.float32, name, (*shape, 2))
        return np.asarray(parts[..., 0] + 1j * parts[..., 1], np.complex128)

    def _drawn(self, kernel: Any, kind: Any, name: str, shape: tuple[int, ...]) -> Any:
        size, label = math.prod(shape), f"{self._turn.stream} {name} {kind.__name__}"
        out = np.empty((self.rows, -(-size // random.BATCH) * random.BATCH), kind)
        counter = self.episode.counter(random.MECHANISMS, self.slot)
        self._launch(kernel, self.episode.keys, counter, zlib.crc32(label.encode()) >> 4, out)
        return out[:, :size].reshape(self.rows, *shape)
