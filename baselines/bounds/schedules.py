"""A bound on the backlog under channels with memory, by linear programming.

A scheduler is told a stretch of channels and arrivals in advance, but not which hops will succeed.
Its probabilities of using each link in each slot then satisfy linear constraints, and the mean
queues follow linearly from them. The least cost under those constraints is below any scheduler's.
"""

from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from baselines.bounds import flows
from baselines.bounds.chains import traffic_of
from baselines.bounds.records import mean_of
from relay_env import Config, Estimate
from relay_env.network.actions import actions_of
from relay_env.support.arrays import FloatArray

_ROWS, _LENGTHENING, _DRAWS = 12, 1.6, 6  # of channels; over the usual row; of arrivals on each
_MOST_SLOTS, _MOST_CLUSTERS = 256, 16


def fits(config: Config) -> bool:
    """Whether it applies under `reward="backlog"`. A deadline would drop groups more cheaply."""
    return not config.declared.drops and config.clusters <= _MOST_CLUSTERS


def bound(config: Config) -> Estimate:
    """Minus the least cost per slot. Each stretch starts empty, which can only lower a cost."""
    share = _LENGTHENING if config.declared.detects_errors else _MOST_SLOTS / 2**11
    found = flows.chances(config, share, _ROWS)
    by_link = actions_of(config).split(found.reshape(-1, found.shape[2]))
    best = by_link.max(axis=(1, 4)).reshape(*found.shape[:2], 2, config.clusters)
    rates, rng, rewards = traffic_of(config)[0], np.random.default_rng(0), []
    for success in best.astype(float):
        arrivals = rng.random((_DRAWS, len(success), config.clusters)) < rates
        rewards.append(-np.mean([least_cost(config, success, each) for each in arrivals]))
    return mean_of(np.array(rewards))


def least_cost(config: Config, success: FloatArray, arrived: FloatArray) -> float:
    """Per slot, for the best link's `success` [slot, mode, cluster] and `arrived` [slot, cluster].

    The variables, each [slot, cluster], are the probabilities of an uplink and of a downlink, the
    mean groups lost, and those waiting and stored after the slot.
    """
    sparse: Any = scipy.sparse
    slots, clusters = arrived.shape
    size = slots * clusters
    same, before = sparse.eye_array(size), sparse.eye_array(size, k=-clusters)
    up, down = (sparse.diags_array(success[:, mode].ravel()) for mode in range(2))
    in_slot = sparse.kron(sparse.eye_array(slots), np.ones((1, clusters)))
    nothing = sparse.csr_array((size, size))
    conserved = sparse.block_array(
        [[up, None, same, same - before, None], [-up, down, None, None, same - before]]
    )
    allowed = sparse.block_array(
        [
            [same, None, nothing, -before, None],  # an uplink needs a group that waits
            [None, same, None, None, -before],  # and a downlink one that is stored
            [in_slot, in_slot, None, None, None],  # one hop in a slot
        ]
    )
    costs = 0, 0, traffic_of(config)[1], 1, 1 + config.delay_weight
    most = np.ones((5, size))
    most[2], most[3] = arrived.ravel(), config.declared.source_queue_size
    most[4] = config.depth * config.buffers // clusters
    linprog: Any = scipy.optimize.linprog
    solution = linprog(
        np.repeat(costs, size),
        allowed,
        np.concatenate([np.zeros(2 * size), np.ones(slots)]),
        conserved,
        np.concatenate([arrived.ravel(), np.zeros(size)]),
        np.column_stack([np.zeros(5 * size), most.ravel()]),
    )
    if not solution.success:
        raise RuntimeError(f"the bound's linear programme failed: {solution.message}")
    return float(solution.fun / slots)
