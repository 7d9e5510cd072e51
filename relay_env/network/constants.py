"""The constants that the slot kernels read, and the record that a slot leaves."""

from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels.compiler import inlined
from relay_env.link.hop import Hop

MA, BC = 0, 1
OUTAGE_ERROR, OUTAGE_PEP = 0.5, 0.75  # an outage counts as the worst that a link can be

OUTCOME = np.dtype(
    [
        ("link_error", "f8"),
        ("pep", "f8"),
        ("rate", "f8"),
        ("penalty", "f8"),  # what the reward loses to delay, unfairness, energy and idling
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
        ("outage", "?"),  # the link was too weak for the target rate, and nothing moved
        ("level", "i4"),  # of power
        ("energy", "f8"),  # that level's, relative to snr_db; 0 for an idle slot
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
    users: int = 2  # who send in MA, and who receive in BC
    span: int = 1  # symbols that one BC word carries
    target_rate: float = 0.0
    energy_weight: float = 0.0
    bits: bool = True  # whether bits are sent; without them no error is counted


class Phase(NamedTuple):
    """Everything about one of the two modes."""

    hop: Hop
    search: Any  # the ML receiver, for distances
    receiver: Any


@inlined
def channel_start(network: Network, streams: int, user: int) -> int:
    """Where a user's BC entries begin in a row of channels. `streams` are the BC hop's."""
    ma_streams = network.users * streams // network.span
    entries = ma_streams * ma_streams + user * streams * streams
    return 2 * entries * network.clusters * network.relays
