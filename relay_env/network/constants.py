"""The constants that the slot kernels read, and the record that a slot leaves."""

from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels.compiler import inlined
from relay_env.link.hop import Hop

MA, BC = 0, 1

OUTCOME = np.dtype(
    [
        ("link_error", "f8"),
        ("pep", "f8"),
        ("rate", "f8"),
        ("penalty", "f8"),  # what the reward loses to delay, unfairness and idling
        ("mode", "i4"),
        ("cluster", "i4"),
        ("relay", "i4"),
        ("packets", "i4"),  # delivered, in both directions; preloaded ones are not counted
        ("packet_errors", "i4"),
        ("bit_errors", "i4"),
        ("delay", "i4"),  # of the group delivered, else 0
        ("stored", "i4"),  # groups in all buffers after the slot
        ("preloaded", "i4"),  # those of them that the episode started with
        ("dropped", "i4"),  # groups that passed the deadline in this slot
        ("invalid_action", "?"),
    ],
    align=True,
)


class Network(NamedTuple):
    clusters: int
    relays: int
    symbols: int
    buffer_per_link: bool
    exact: bool  # whether Ĥ = H
    deadline: int
    idle_cost: float
    delay_weight: float
    fairness_weight: float
    fairness_memory: float  # the share of `Buffers.service` that outlasts a slot


class Phase(NamedTuple):
    """Everything about one of the two modes."""

    hop: Hop
    search: Any  # the ML receiver, for distances
    receiver: Any


@inlined
def channel_start(network: Network, antennas: int, user: int) -> int:
    """Where a user's BC entries begin in a row of channels."""
    return (8 + 2 * user) * antennas * antennas * network.clusters * network.relays
