"""`deadline` and `late`: a group that is too old is dropped, or stays and earns nothing."""

from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.simd import item, put
from relay_env.network.batch import Batch
from relay_env.network.buffers import PRELOADED, Buffers, pop
from relay_env.network.mechanism import ALL, Assumption, BuiltIn, refuse_without
from relay_env.network.rewards import REWARDS
from relay_env.support.arrays import Array


class Deadline(BuiltIn):
    field = "deadline"

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._drops = config.late == "drop"
        self.keeps = ALL - {
            Assumption.LEVELS,
            Assumption.HINDERS if self._drops else Assumption.PACKETS,
        }

    @classmethod
    def check_fields(cls, config: Config) -> None:
        refuse_without(config, "deadline", "late")

    def after(self, network: Batch, slot: Array) -> None:
        call = network.launch.calls[_drop if self._drops else _keep]
        for store in network.stores.values():
            call(self.config.deadline, store, network.slot, slot)

    def doubt(self) -> str | None:
        config = self.config
        if not self._drops or config.reward not in REWARDS or config.reward == "goodput":
            return None
        if config.loss_weight >= (config.deadline or 0):
            return None
        return (
            f"under reward={config.reward!r} a group that misses its deadline costs too little, so "
            "dropping groups can pay. Use reward='goodput' or late='keep', or watch drop_rate"
        )


@inlined
def expire(deadline: int, store: Buffers, row: int, slot: int, outcome: Any) -> None:
    """Drop the groups that would be past the deadline in the next slot."""
    for buffer in range(store.level.shape[1]):
        while store.level[row, buffer]:
            origin = store.origin[row, buffer, store.head[row, buffer]]
            if slot - origin < deadline:
                break
            pop(store, row, buffer)
            outcome.dropped += origin != PRELOADED


@BriefKernel
def _drop(start: int, stop: int, deadline: int, store: Buffers, slot: int, outcomes: Array) -> None:
    for row in range(start, stop):
        expire(deadline, store, row, slot, outcomes[row])


@BriefKernel
def _keep(start: int, stop: int, deadline: int, store: Buffers, slot: int, outcomes: Array) -> None:
    """A late group's packets are no longer `intact`, so previews expect nothing of them."""
    for row in range(start, stop):
        outcomes[row].late = outcomes[row].latency > deadline
    places, origin, error = store.origin.shape[1] * store.origin.shape[2], store.origin, store.error
    for at in range(start * places, stop * places):  # free places too: an MA writes its own error
        put(error, at, np.float32(1) if item(origin, at) <= slot - deadline else item(error, at))
