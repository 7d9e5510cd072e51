"""`fairness_weight`: a charge of 1 − Jain's index of the clusters' recent service."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.network.batch import Batch
from relay_env.network.mechanism import ALL, Assumption, BuiltIn
from relay_env.support.arrays import Array, FloatArray


class Fairness(BuiltIn):
    field = "fairness_weight"
    keeps = ALL - {Assumption.LEVELS}
    shows = {"service": ("cluster", 0, 1)}  # noqa: RUF012

    def observe(self, network: Batch) -> Mapping[str, Array]:
        shares = np.empty(network.buffers.service.shape, np.float32)
        network.launch.calls[_shares](network.buffers.service, shares)
        return {"service": shares}

    def reward(self, network: Batch, slot: Array) -> Any:
        network.launch.calls[_charge](*terms_of(self.config), network.buffers.service, slot)


def terms_of(config: Config) -> tuple[float, float]:
    """The weight, and the share of the service that outlasts a slot."""
    return config.fairness_weight, 1 - 1 / config.fairness_window


@inlined
def serve(weight: float, memory: float, service: FloatArray, outcome: Any) -> None:
    """Count the slot's delivery, and charge for the unfairness. A masked action pays in full."""
    total, squares = 0.0, 0.0
    for cluster in range(len(service)):
        served = outcome.packets > 0 and cluster == outcome.cluster
        service[cluster] = max(service[cluster] * memory + served, 1e-9)
        total += service[cluster]
        squares += service[cluster] * service[cluster]
    jain = 0.0 if outcome.invalid_action else total * total / (len(service) * squares)
    outcome.penalty += weight * (1 - jain)


@BriefKernel
def _charge(
    start: int, stop: int, weight: float, memory: float, service: FloatArray, outcomes: Array
) -> None:
    for row in range(start, stop):
        serve(weight, memory, service[row], outcomes[row])


@BriefKernel
def _shares(start: int, stop: int, service: FloatArray, out: FloatArray) -> None:
    for row in range(start, stop):
        total = 0.0
        for own in service[row]:
            total += own
        for cluster in range(service.shape[1]):
            out[row, cluster] = service[row, cluster] / total
