"""Random arrivals at the users."""

from typing import Annotated, Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism, field

Probability = Annotated[float, field(ge=0, le=1)]


class Traffic(Mechanism):
    """Random arrivals of groups (blocks of M packets), which queue at their cluster's users.

    A group that meets a full queue is lost.
    """

    arrival_rate: Probability | tuple[Probability, ...] = field(
        ..., "The probability of an arrival in a slot, or one for each cluster.", affects="queues"
    )
    queue_size: int = field(
        8, "The groups that can wait at a cluster.", affects="queues", ge=1, le=10_000
    )
    loss_weight: float = field(
        0.0, "The charge for each group that is lost or dropped.", affects="reward", ge=0, le=1e6
    )

    @property
    def keeps(self) -> tuple[str, ...]:  # type: ignore[override]
        """The assumptions that hold. "charges" is one of them only without a `loss_weight`."""
        return ("states", "bits") if self.loss_weight else ("states", "bits", "charges")

    def declare(self, config: Config) -> Declaration:
        return Declaration(source_queue_size=self.queue_size, only_charges=True, link_features=())

    def check(self, config: Config) -> None:
        if isinstance(self.arrival_rate, tuple) and len(self.arrival_rate) != config.clusters:
            raise ValueError(
                f"arrival_rate has {len(self.arrival_rate)} entries and needs "
                f"clusters={config.clusters}"
            )

    def check_reward(self, config: Config) -> None:
        if config.reward == "backlog" and self.loss_weight < 2:
            raise ValueError(
                "under reward='backlog' a lost group costs less than a delivered one, so losing "
                "groups pays. Set loss_weight above the latency that you expect"
            )

    def reset(self, network: Batch) -> None:
        self._rates = np.full((network.rows, network.config.clusters), self.arrival_rate, float)

    def arrivals(self, network: Batch) -> Any:
        return self._rates

    def reward(self, network: Batch, slot: Any) -> Any:
        return -self.loss_weight * (slot["lost"] + slot["dropped"])

    def state(self, network: Batch) -> dict[str, Any]:
        return {}
