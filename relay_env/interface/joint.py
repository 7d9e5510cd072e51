"""Which joint actions a mechanism may declare, and on which networks."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from relay_env.support.arrays import IntArray

if TYPE_CHECKING:
    from relay_env.core_config import CoreConfig

MAX_JOINT_ACTIONS = 100_000
_FORM = "joint must list pairs of hops, each (mode, cluster, relay) in whole numbers"


def checked_pairs(joint: Any, config: "CoreConfig") -> IntArray:
    """`Declaration.joint` as [joint action, hop, mode | cluster | relay]."""
    if not isinstance(joint, Iterable):
        raise ValueError(f"{_FORM}, not {joint!r}")
    listed = list(itertools.islice(joint, MAX_JOINT_ACTIONS + 1))
    check_count(len(listed))
    if not listed:
        return np.empty((0, 2, 3), np.int64)
    try:
        pairs = np.array(listed)
    except ValueError:
        raise ValueError(f"{_FORM}, and its entries differ in length") from None
    if pairs.shape[1:] != (2, 3) or pairs.dtype.kind not in "iu":
        raise ValueError(f"{_FORM}, such as [((0, 0, 0), (1, 0, 1))], and starts with {listed[0]}")
    sizes = config.modes, config.clusters, config.relays
    is_absent = ((pairs < 0) | (pairs >= sizes)).any(axis=2)
    for hop in pairs[is_absent | ((pairs[..., 0] == 2) & (pairs[..., 2] != 0))]:
        direct = "takes relay 0" if config.has_direct_links else "needs a direct_gain_db"
        raise ValueError(
            f"joint names the hop {tuple(hop.tolist())}, which does not exist. A hop is (mode, "
            f"cluster, relay), each from 0 and below {sizes}. Mode 2, the direct link, {direct}"
        )
    for hop, _ in pairs[(pairs[:, 0] == pairs[:, 1]).all(axis=1)]:
        raise ValueError(f"joint names the same hop twice in one action: {tuple(hop.tolist())}")
    return pairs.astype(np.int64)


def check_count(joint_actions: int) -> None:
    if joint_actions > MAX_JOINT_ACTIONS:
        raise ValueError(
            f"there are more joint actions than the limit of {MAX_JOINT_ACTIONS:,}: lower relays "
            "or clusters, or declare fewer pairs"
        )


def check_can_be_joint(
    config: "CoreConfig", sends_bits: bool, hears_pilots: bool, has_feedback: bool
) -> None:
    """A joint gain is a factor on the SNR of a known link, and says nothing of bits."""
    needs = {
        "packets='ideal', since no receiver detects the bits of two hops": sends_bits,
        "perfect CSI, so csi_beta=0": config.csi_beta,
        "perfect CSI, so feedback_delay=0": config.feedback_delay,
        "perfect CSI, so pilots='all'": hears_pilots,
        "perfect CSI, so no mechanism with feedback()": has_feedback,
        "one power level, and no other axis of the action": config.levels > 1,
        "broadcast='single'": config.broadcast != "single",
    }
    for need in (need for need, is_unmet in needs.items() if is_unmet):
        raise ValueError(f"joint actions need {need}")
