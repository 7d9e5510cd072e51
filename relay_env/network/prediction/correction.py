"""One factor that makes an approximate `expected_reward` come true on the links that get used.

A union bound understates a packet's chance at low SNR, and no curve knows that a scheduler comes
back to a link that has just failed. A short greedy run shows what that amounts to.
"""

from typing import Any

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys

_SLOTS, _LINKS_AT_ONCE = 150, 12_800
_SURE, _MATTERS = 3.0, 0.04  # standard errors, and a share of the reward


def rows_for(links: int) -> int:
    return max(min(_LINKS_AT_ONCE // links, 512), 4)


def measured_factor(simulator: Any) -> float:
    """Earned over expected, for a simulator whose `expected_reward` is not corrected."""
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
