"""The constants that the slot kernels read, and the record that a slot leaves."""

from typing import Any, NamedTuple

import numpy as np

from relay_env.kernels.compiler import by_address, inlined
from relay_env.link.hop import Hop

MA, BC, DIRECT = 0, 1, 2  # the modes: users to relay, relay to users, and source to destination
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
    ],
    align=True,
)


@by_address
class KernelParameters(NamedTuple):
    clusters: int
    relays: int
    symbols: int
    buffer_per_link: bool
    exact: bool  # whether Ĥ = H
    sending: int  # the actions that use a relay's link
    direct: int  # those that follow them, and use a direct link. Any idle action is the last
    masked_cost: float  # what a masked action loses in place of a per-hop reward
    delay_weight: float
    holding_cost: float  # for each group that waits, at the users or at the relays
    energy_price: float
    users: int = 2  # who send in MA, and who receive in BC
    span: int = 1  # symbols that one BC word carries
    bits: bool = True  # whether bits are sent; without them no error is counted
    ideal: bool = False  # whether every link's error is 0
    clean: bool = False  # whether a hop that counts has no wrong bit
    moves: bool = True  # whether `play_slot` moves the groups, as no mechanism has a say in that
    finishes: bool = True  # whether the kernel that moves them also finishes the slot
    broadcasts_bits: bool = True  # False while nobody counts the errors of what is delivered


@by_address
class HopParameters(NamedTuple):
    """Everything about one of the two modes."""

    hop: Hop
    search: Any  # the ML receiver, for distances
    receiver: Any


@inlined
def channel_start(parameters: KernelParameters, streams: int, user: int) -> int:
    """Where a user's BC entries begin in a row of channels. `streams` are the BC hop's."""
    ma_streams = parameters.users * streams // parameters.span
    entries = ma_streams * ma_streams + user * streams * streams
    return 2 * entries * parameters.clusters * parameters.relays
