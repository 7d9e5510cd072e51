"""One factor that makes an approximate `expected_reward` come true on the links that get used.

A union bound understates a packet's chance at low SNR, and no curve knows that a scheduler comes
back to a link that has just failed. A short greedy run shows what that amounts to.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.interface.assumptions import Assumption, all_keep, without_onlookers

_SLOTS, _LINKS_AT_ONCE = 150, 12_800
_SURE, _MATTERS = 3.0, 0.04  # standard errors, and a share of the reward


def correction(simulator: Any, build: Callable[..., Any]) -> float:
    """The factor for a simulator. `build` makes one whose `expected_reward` is not corrected."""
    config, forecast = without_onlookers(simulator.config), simulator.features.forecast
    parameters = simulator.links.model[0]
    is_bound = (simulator.reward.counts_packets or parameters.clean) and not parameters.ideal
    is_forecast = forecast is not None and not forecast.is_exact
    if not ((is_bound or is_forecast) and all_keep(config, Assumption.CHANCES)):
        return 1.0
    config = config.replace(observation="full")
    rows = min(max(min(_LINKS_AT_ONCE // config.links, 512), 4), 2**29 // config.bytes_per_row)

    def measure() -> float:
        return _earned_over_expected(build(config, max(rows, 1), reads=["expected_reward"]))

    return float(cached("correction", config, measure, "queues"))


def _earned_over_expected(simulator: Any) -> float:
    rows, predictor = np.arange(simulator.rows), simulator.predictor
    batch = simulator.reset(Episode(replica_keys(4, len(rows)), Domain.CALIBRATION, slots=_SLOTS))
    sums = np.zeros((2, len(rows)))
    while simulator.slot < _SLOTS and not simulator.exhausted:
        scores = np.where(batch["action_mask"], batch["expected_reward"], -np.inf)
        actions = scores[:, : simulator.actions.sending].argmax(axis=1)
        expected = scores[rows, actions]
        if (costs := predictor.costs) is not None:
            expected = expected + costs[rows % len(costs), actions]
        batch, reward, outcome = simulator.step(actions)
        sums += np.where(outcome["invalid_action"], 0, [reward + outcome["penalty"], expected])
    (earned, expected), misses = sums.mean(axis=1), sums[0] - sums[1]
    least = max(_SURE * misses.std() / len(rows) ** 0.5, _MATTERS * abs(earned))
    return float(earned / expected) if abs(misses.mean()) > least and earned * expected > 0 else 1.0
