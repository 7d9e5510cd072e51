"""A warning for a reward that hardly depends on the action, from which nothing can be learned."""

import warnings
from typing import NamedTuple

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import has_acting_listed_mechanism, without_onlookers
from relay_env.network.rewards import reward_of
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Array

_ROWS, _SLOTS = 32, 4
_FLAT = 0.8  # the share of slots with one reward for the strongest and the weakest link
_POOR = 0.02  # a link error at which the strongest link is to blame, and not the weakest's ease


class _Probe(NamedTuple):
    equal: float  # the share of slots that paid both links alike, in the mode where it is least
    poor: bool


def warn_if_flat(config: CoreConfig, for_learning: bool) -> None:
    """Links that are all too poor are always told. Links that are all perfect are the aim of many
    an evaluation, and are told only `for_learning`.
    """
    probe = _probe(config)
    if probe is None or probe.equal < _FLAT:
        return
    if probe.poor:
        remedy = "Raise snr_db"
        if config.declared.least_rate:
            remedy += ", or lower target_rate"
        elif reward_of(config).is_link_error and not config.declared.detects_errors:
            remedy += ", or use reward='counted_ber': the BER bound is at its cap of 0.5"
        else:
            remedy += ", or lower packet_symbols"
    elif for_learning and probe.equal == 1:
        remedy = "Lower snr_db, or use a reward that tells good links apart, such as 'sum_rate'"
    else:
        return
    warnings.warn(
        f"reward={config.reward!r} hardly depends on the link: the strongest and the weakest get "
        f"the same in {probe.equal:.0%} of the slots. {remedy}",
        stacklevel=4,
    )


@memoised(32)
def _probe(config: CoreConfig) -> _Probe | None:
    """Plays the strongest and the weakest links on the same channels. None if that tells nothing.

    A user's mechanism or channel model is not run for this, since it need not expect to be.
    """
    has_other_choice = has_acting_listed_mechanism(config) or config.direct_actions
    if config.links == 1 or has_other_choice or config.channel_model != "gaussian":
        return None
    rows = max(min(_ROWS, 3200 // config.links, 2**26 // config.bytes_per_row), 1)
    config = without_onlookers(config).replace(initial_fill=0, observation="csi")
    with warnings.catch_warnings():
        # The real run gives them again, except that a fault of the cache is told only once.
        warnings.filterwarnings("ignore", "(?!relay-env's cache)")
        simulator = Simulator(config, rows, reads=(), bits=False)
        try:
            strong, weak = (_play(simulator, sign) for sign in (1, -1))
        except ValueError:  # the real run raises it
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
    if not shares:
        return None
    return _Probe(min(shares), bool(strong["link_error"][sent].mean() > _POOR))


def _play(simulator: Simulator, sign: int) -> Array:
    """The outcomes [slot, row] of the links with the largest `sign`·distance, BC first."""
    episode = Episode(replica_keys(0, simulator.rows), Domain.CALIBRATION, slots=_SLOTS)
    batch, outcomes = simulator.reset(episode), list[Array]()
    _, modes, *_ = simulator.actions.parts()
    while len(outcomes) < _SLOTS and not simulator.exhausted:
        if simulator.sources.level.size:  # every cluster gets a group to send
            simulator.sources.level.fill(1)
            simulator.sources.origin.fill(simulator.slot)
            batch = simulator.observe()
        distance = batch["distance"][:, : len(modes)].astype(float)
        scores = simulator.actions.with_idle(4 * modes + sign * distance / (1 + distance), -2)
        batch, _, outcome = simulator.step(
            np.where(batch["action_mask"], scores, -3).argmax(axis=1)
        )
        outcomes.append(outcome)
    return np.stack(outcomes)
