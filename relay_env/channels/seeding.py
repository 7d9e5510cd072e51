"""Which random numbers a run meets."""

import enum
import numbers
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from relay_env.kernels.random import Counter
from relay_env.support.arrays import IntArray


class Domain(enum.IntEnum):
    """Who is drawing. It is part of the generator's counter, so two domains never share a draw."""

    GYM = 0
    TRAINING = 1
    VALIDATION = 2
    EVALUATION = 3
    CALIBRATION = 4


class Episode(NamedTuple):
    """One run of every row of a simulator."""

    keys: IntArray  # uint32 [row, 2]
    domain: Domain = Domain.GYM
    number: int = 0
    slots: int = 0  # how many it is meant to last; a trace starts early enough
    offsets: IntArray | None = None  # [row]: where to start in a trace's split, if not at random

    def counter(self, stream: int, slot: int) -> Counter:
        return 256 * self.domain + stream, slot, self.number

    def rows(self, start: int, stop: int) -> "Episode":
        offsets = None if self.offsets is None else self.offsets[start:stop]
        return self._replace(keys=self.keys[start:stop], offsets=offsets)

    def generator(self, row: int) -> np.random.Generator:
        """NumPy's generator for one row, for whatever is not drawn in a kernel."""
        return np.random.default_rng([*self.keys[row].tolist(), int(self.domain), self.number])


def checked_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}")
    return int(seed)


def keys_of(seeds: Iterable[int]) -> IntArray:
    """One key for each seed."""
    return np.array([np.random.SeedSequence(checked_seed(s)).generate_state(2) for s in seeds])


def replica_keys(seed: int, count: int) -> IntArray:
    """`count` keys from one seed, none shared with another seed's."""
    return np.array([s.generate_state(2) for s in np.random.SeedSequence(seed).spawn(count)])
