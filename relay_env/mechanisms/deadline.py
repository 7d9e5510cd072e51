"""A limit on the age of a group."""

from typing import Any, Literal

from relay_env import Batch, Config, Declaration, Mechanism, field


class Deadline(Mechanism):
    """A limit on the age of a group, which is a block of M packets.

    A group that is too old is dropped wherever it waits. Under a soft deadline, `late="keep"`, it
    stays, must still be sent, and earns nothing.
    """

    deadline: int = field(
        ..., "The slots within which a group must be delivered.", affects="queues", ge=1, le=10**6
    )
    late: Literal["drop", "keep"] = field(
        "drop", "Whether a late group is dropped, or must still be sent.", affects="queues"
    )

    keeps = ("buffers", "bits")

    def declare(self, config: Config) -> Declaration:
        drops = self.late == "drop"
        return Declaration(
            age_limit=self.deadline,
            drops=drops,
            marks_late=not drops,
            headline=("delay_p99", "drop_rate" if drops else "late_rate"),
            link_features=(),
        )

    def check_reward(self, config: Config) -> None:
        punishes_losses = config.reward == "goodput" or config.loss_weight >= self.deadline
        if self.late == "drop" and not punishes_losses:
            raise ValueError(
                f"under reward={config.reward!r} a group that misses its deadline costs too "
                "little, so dropping groups can pay. Use reward='goodput' or late='keep', or with "
                f"arrivals a loss_weight of {self.deadline} or more"
            )

    def after(self, network: Batch, slot: Any) -> None:
        """Drop or mark each group that has waited `deadline` slots, as it cannot be on time."""
        if self.late == "drop":
            for queues in network.queues:
                queues.drop_aged(self.deadline)
        else:
            network.mark_late(self.deadline)
