"""Whether a reward hardly depends on the link, so that nothing can be learned from it."""

import warnings
from typing import NamedTuple

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.network.hop_rewards import reward_of
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array

_ROWS, _SLOTS = 32, 4
_OF_EARNINGS = "gain", "joint_gain", "counts", "reward"
_GUESSING = 0.4  # a BER above which even the strongest link carries next to nothing
_FLAT = 0.8  # the share of slots with one reward for the strongest and the weakest link
_POOR = 0.02  # a link error at which the strongest link is to blame, and not the weakest's ease


class Flatness(NamedTuple):
    """The finding that the strongest and the weakest link nearly always earn the same."""

    message: str
    is_capped: bool = False  # by the cap of ½ on the BER bound, and not by the links themselves
    counting_helps: bool = False  # whether counted errors would tell the links apart


@memoised(32)
def flatness(config: CoreConfig) -> Flatness | None:
    """Plays the strongest and the weakest links on the same channels. None if they differ.

    Mechanisms that are listed, and channel models of the user's, are left out of that run. So a
    network is not judged if they change what a link earns.
    """
    listed = [each.mechanism for each in config.declared.checked if each.recipe.call]
    changes_links = any(each.defines(name) for each in listed for name in _OF_EARNINGS)
    if config.links == 1 or changes_links or config.channel_model != "gaussian":
        return None
    config = config.replace(mechanisms=(), direct_gain_db=None, initial_fill=0, observation="csi")
    rows = max(min(_ROWS, 3200 // config.links, 2**26 // config.bytes_per_row), 1)
    with warnings.catch_warnings():
        # The real run gives them again, except that a fault of the cache is told only once.
        warnings.filterwarnings("ignore", "(?!relay-env's cache)")
        try:
            simulator = Simulator(config, rows, reads=())
            strong, weak = (_play(simulator, sign) for sign in (1, -1))
        except ValueError:  # the real run raises it, unless a listed mechanism was needed
            return None
    sent = ~(strong["idle"] | strong["invalid_action"] | weak["idle"] | weak["invalid_action"])
    earned = [simulator.reward.earned(each.ravel()).reshape(each.shape) for each in (strong, weak)]
    is_alike = earned[0] == earned[1]
    if simulator.reward.holding_cost:  # a hop to a relay pays later, by moving its group
        is_alike &= strong["moved"] == weak["moved"]
    shares = [
        float(np.mean(is_alike[in_mode]))
        for mode in range(2)
        if (in_mode := sent & (strong["mode"] == mode)).any()
    ]
    if not shares or min(shares) < _FLAT:
        return None
    flat = (
        f"reward={config.reward!r} hardly depends on the link: the strongest and the weakest get "
        f"the same in {min(shares):.0%} of the slots."
    )
    if strong["link_error"][sent].mean() <= _POOR:
        remedy = "Lower snr_db, or use a reward that tells good links apart, such as 'sum_rate'"
        return Flatness(f"{flat} {remedy}") if min(shares) == 1 else None
    if config.declared.least_rate:
        return Flatness(f"{flat} Raise snr_db, or lower target_rate")
    if not simulator.reward.is_link_error or config.declared.detects_errors:
        return Flatness(f"{flat} Raise snr_db, or lower packet_symbols")
    remedy = "Raise snr_db, or use reward='counted_ber': the BER bound is at its cap of 0.5"
    counted = reward_of(config.replace(reward="counted_ber")).earned(strong[sent])
    return Flatness(f"{flat} {remedy}", True, bool(-counted.mean() < _GUESSING))


def _play(simulator: Simulator, sign: int) -> Array:
    """The outcomes [slot, row] of the links with the largest `sign`·distance, BC first."""
    episode = Episode(replica_keys(0, simulator.rows), Domain.CALIBRATION, slots=_SLOTS)
    batch, outcomes = simulator.reset(episode), list[Array]()
    modes = simulator.actions.mode
    while len(outcomes) < _SLOTS and not simulator.exhausted:
        if simulator.sources.level.size:  # every cluster gets a group to send
            simulator.sources.level.fill(1)
            simulator.sources.origin.fill(simulator.slot)
            batch = simulator.observe()
        distance = batch["distance"][:, : len(modes)].astype(float)
        scores = simulator.actions.padded(4 * modes + sign * distance / (1 + distance), -2)
        batch, _, outcome = simulator.step(
            np.where(batch["action_mask"], scores, -3).argmax(axis=1)
        )
        outcomes.append(outcome)
    return np.stack(outcomes)
