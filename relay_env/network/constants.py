"""The constants that the slot kernels read, and the record that a slot leaves."""

from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels.compiler import by_address, inlined
from relay_env.link.hop import Hop

MA, BC = 0, 1
SEND, MOVE, CLOSE = range(3)  # the stages of a slot
RESEND = -1  # SEND, with each row in the slot of birth of its first place
OUTAGE_ERROR, OUTAGE_PEP = 0.5, 0.75  # an outage counts as the worst that a link can be
LARGEST = 1e15  # the bound of the observation space, where the model has none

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
        ("outage", "?"),  # the hop did not count, and nothing moved
        ("level", "i4"),  # of power
        ("energy", "f8"),  # that level's, relative to snr_db; 0 for an idle slot
        ("weakest_rate", "f8"),  # the hop's, or in BC the weaker user's
        ("hop_errors", "i4"),  # wrong bits on this hop alone
        ("queued", "i4"),  # groups that wait at the users after the slot
        ("arrived", "i4"),
        ("lost", "i4"),  # arrivals that met a full queue
        ("latency", "i4"),  # of the group delivered: slots since it arrived, or else since its MA
        ("idle", "?"),  # the idle action was taken
        ("moved", "?"),  # a group entered or left a buffer
        ("late", "?"),  # the group delivered was past its deadline
    ],
    align=True,
)


@by_address
class Network(NamedTuple):
    clusters: int
    relays: int
    symbols: int
    buffer_per_link: bool
    exact: bool  # whether Ĥ = H
    idle_cost: float
    delay_weight: float
    users: int = 2  # who send in MA, and who receive in BC
    span: int = 1  # symbols that one BC word carries
    bits: bool = True  # whether bits are sent; without them no error is counted
    ideal: bool = False  # whether every link's error is 0
    clean: bool = False  # whether a hop that counts has no wrong bit
    stages: int = CLOSE  # the last that `play_slot` runs before mechanisms have their say
    closes: bool = True  # False if nobody reads the groups held or the penalty


@by_address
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
