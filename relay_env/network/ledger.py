"""What a slot does besides the radio: deadlines, counts of groups, service and the penalty."""

from typing import Any

from relay_env.kernels.compiler import inlined
from relay_env.network.buffers import PRELOADED, Buffers, place_of, pop
from relay_env.network.constants import Network
from relay_env.support.arrays import FloatArray


@inlined
def _expire(network: Network, buffers: Buffers, row: int, slot: int, outcome: Any) -> None:
    """Drop the groups that would be past the deadline in the next slot, and count the rest."""
    for buffer in range(buffers.level.shape[1]):
        while buffers.level[row, buffer]:
            born = buffers.born[row, buffer, buffers.head[row, buffer]]
            if slot - born < network.deadline:
                break
            pop(buffers, row, buffer)
            outcome.dropped += born != PRELOADED
        outcome.stored += buffers.level[row, buffer]
        for rank in range(buffers.level[row, buffer]):
            if buffers.born[row, buffer, place_of(buffers, row, buffer, rank)] != PRELOADED:
                break
            outcome.preloaded += 1


@inlined
def _penalty(network: Network, service: FloatArray, outcome: Any) -> float:
    """The delay and fairness terms. An idle slot pays the most that a valid action could."""
    penalty = network.delay_weight * (outcome.stored + outcome.invalid_action)
    penalty += network.idle_cost * outcome.invalid_action
    if network.fairness_weight:
        total, squares = 0.0, 0.0
        for cluster in range(network.clusters):
            served = outcome.packets > 0 and cluster == outcome.cluster
            service[cluster] = max(service[cluster] * network.fairness_memory + served, 1e-9)
            total += service[cluster]
            squares += service[cluster] * service[cluster]
        jain = 0.0 if outcome.invalid_action else total * total / (network.clusters * squares)
        penalty += network.fairness_weight * (1 - jain)
    return float(penalty)


@inlined
def settle(network: Network, buffers: Buffers, row: int, slot: int, outcome: Any) -> None:
    _expire(network, buffers, row, slot, outcome)
    outcome.penalty = _penalty(network, buffers.service[row], outcome)
