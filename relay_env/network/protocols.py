"""Who sends to whom (`exchange`), and how the relays send (`broadcast`)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relay_env.channels import layout
from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC
from relay_env.support import tables
from relay_env.support.arrays import FloatArray, IntArray


class Exchange(NamedTuple):
    """With one user, the partner's half of each word is zero, so the XOR changes nothing."""

    users: int


class Broadcast(NamedTuple):
    """A code over as many symbols as it has `relays`, which the slot sends as one wider hop.

    `combine` turns rows of channels and each link's partner link into rows of that hop's channels.
    """

    relays: int
    combine: Callable[[CoreConfig, FloatArray, IntArray], FloatArray] | None = None


def alamouti(config: CoreConfig, channels: FloatArray, partners: IntArray) -> FloatArray:
    """The relay sends x1, −x2* over A and its partner x2, x1* over B, each with half the energy.

    The user conjugates what it gets second, and so sees (x1, x2) over [[A, B], [B*, −A*]]/√2.
    """
    out = layout.allocate(config, len(channels), span=2)
    given, combined = layout.views(config, channels), layout.views(config, out, span=2)
    downlinks, pair = given.pop(BC), combined.pop(BC)
    for source, target in zip(given, combined, strict=True):
        target[...] = source
    own, m = downlinks * np.float32(math.sqrt(0.5)), config.antennas
    other = np.take_along_axis(own, partners[:, None, None, None, None], axis=5)
    conjugate = np.array([[1], [-1]], np.float32)
    pair[:, :, :m, :m], pair[:, :, :m, m:] = own, other
    pair[:, :, m:, :m], pair[:, :, m:, m:] = other * conjugate, -own * conjugate
    return out


def best_others(config: CoreConfig, distance: FloatArray) -> IntArray:
    """[row, link]: the link to the same cluster, from another relay, with the largest distance."""
    ranked = np.argsort(-distance.reshape(-1, config.clusters, config.relays), kind="stable")
    first, second = ranked[..., :1], ranked[..., 1:2]
    relays = np.where(np.arange(config.relays) == first, second, first)
    return (relays + config.relays * np.arange(config.clusters)[:, None]).reshape(len(ranked), -1)


EXCHANGES: dict[str, Exchange] = tables.EXCHANGES
EXCHANGES |= {"two-way": Exchange(2), "one-way": Exchange(1)}
BROADCASTS: dict[str, Broadcast] = tables.BROADCASTS
BROADCASTS |= {"single": Broadcast(1), "alamouti": Broadcast(2, alamouti)}
