"""The record that a slot leaves, whose fields are the keys of a step's `info`.

It is also the record of the slot's hop. With joint actions, each of the two hops has its own.
"""

import struct
from dataclasses import make_dataclass
from typing import Any

import numpy as np

from relay_env.support.arrays import Array

OUTAGE_ERROR, OUTAGE_PEP = 0.5, 0.75  # an outage counts as the worst that a link can be

OUTCOME = np.dtype(
    [
        ("link_error", "f8"),
        ("pep", "f8"),
        ("rate", "f8"),
        ("penalty", "f8"),  # all that the reward loses beside its per-hop term
        ("mode", "i4"),
        ("cluster", "i4"),
        ("relay", "i4"),
        ("packets", "i4"),  # delivered, in both directions; preloaded ones are not counted
        ("packet_errors", "i4"),
        ("bit_errors", "i4"),
        ("delay", "i4"),  # of the (oldest) group delivered, else 0
        ("stored", "i4"),  # groups in all buffers after the slot
        ("preloaded", "i4"),  # those of them that the episode started with
        ("dropped", "i4"),  # groups that a mechanism dropped in this slot
        ("invalid_action", "?"),
        ("outage", "?"),  # the hop did not count, and nothing moved
        ("level", "i4"),  # which values of the axes the action took, such as its power level
        ("energy", "f8"),  # relative to snr_db; 0 for an idle slot
        ("weakest_rate", "f8"),  # the hop's, or in BC the weaker user's
        ("hop_errors", "i4"),  # wrong bits on this hop alone
        ("queued", "i4"),  # groups that wait at the users after the slot
        ("arrived", "i4"),
        ("lost", "i4"),  # arrivals that met a full queue
        ("latency", "i4"),  # of the group delivered: slots since it arrived, or else since its MA
        ("idle", "?"),  # the idle action was taken
        ("moved", "?"),  # a group entered or left a buffer
        ("late", "?"),  # a group delivered had been marked as late
        ("groups", "i4"),  # that the hop moved: 1 at most, unless a mechanism allows more
        ("late_packets", "i4"),  # those of `packets` that were late
        ("sent", "?"),  # neither idle nor masked. Only `network.hops` shows it
    ],
    align=True,
)
INFO_KEYS, _SIZE = (OUTCOME.names or ())[:-1], OUTCOME.itemsize
_FIELDS = struct.Struct("".join(OUTCOME[key].char for key in INFO_KEYS) + "x0d")  # as padded
_Info = make_dataclass("_Info", INFO_KEYS)
_HOP_KEYS = "mode cluster relay sent groups energy packets latency invalid_action"
_HOP = OUTCOME[_HOP_KEYS.split()]  # these fields, at their places in an `OUTCOME`
OF_ONE_HOP = "mode", "cluster", "relay"
_OF_BOTH_HOPS = OUTCOME[[key for key in INFO_KEYS if key not in OF_ONE_HOP]]
READ_THE_HOPS = (
    "on a network with joint actions a slot has no mode, cluster or relay, since it may send two "
    "hops. Read network.hops, which is [batch, hop]"
)


def blank_outcomes(rows: int) -> Array:
    """`np.zeros(rows, OUTCOME)`, which would take twice as long. Its `base` holds the bytes."""
    return np.ndarray(rows, OUTCOME, bytearray(rows * _SIZE))


def as_info(outcomes: Array) -> dict[str, Any]:
    """The record of a batch of one as a dict, three times as fast as by `item` and `zip`."""
    return _Info(*_FIELDS.unpack(outcomes.base)).__dict__  # type: ignore[arg-type, no-any-return]


def as_hops(hops: Array, rows: int) -> Array:
    """Records [row and hop] from `blank_outcomes` as a read-only [row, hop] of a few fields."""
    return np.ndarray((rows, len(hops) // rows), _HOP, bytes(hops.base))  # type: ignore[arg-type]


class HopsInfo(np.ndarray):
    """`info["hops"]`. Gymnasium's checker compares arrays by `allclose`, which takes no records."""

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.allclose and self.dtype.names:
            return np.array_equal(np.asarray(arguments[0]), np.asarray(arguments[1]))
        return super().__array_function__(function, types, arguments, keywords)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key] if isinstance(key, str) else super().__getitem__(key)


class JointSlot(np.ndarray):
    """The `slot` of a network with joint actions, which lacks the fields of a single hop."""

    @classmethod
    def of(cls, outcomes: Array) -> Array:
        return cls(len(outcomes), _OF_BOTH_HOPS, outcomes.base)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key in OF_ONE_HOP:
            raise ValueError(f"slot[{key!r}]: {READ_THE_HOPS}")
        return np.asarray(self)[key]
